"""Quantile set inversion for BoTorch: which designs fail with probability at most alpha?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

# As in BoTorch, a name loads its module at first use, so that the import itself is instant.
_MODULES = {
    "problem": ["CriticalRegion", "Design", "QSIProblem", "laws"],
    "tables.scenarios": ["read_scenarios"],
    "models": ["Surrogate", "fit_surrogate"],
    "fantasies": ["GaussHermiteSampler"],
    "acquisition": [
        "EEM",
        "QSISUR",
        "Bichon",
        "ContourEntropy",
        "IntegrationGrid",
        "JointSUR",
        "Misclassification",
        "RandomSampling",
        "Ranjan",
        "Straddle",
        "TargetedIMSE",
    ],
    "estimate": ["QuantileSetEstimate"],
    "simulators": ["ExternalSimulator"],
    "study": ["RunReport", "Study", "StudyConflictError"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

if TYPE_CHECKING:
    from botorch_qsi.acquisition import *  # noqa: F403
    from botorch_qsi.estimate import QuantileSetEstimate as QuantileSetEstimate
    from botorch_qsi.fantasies import *  # noqa: F403
    from botorch_qsi.models import *  # noqa: F403
    from botorch_qsi.problem import *  # noqa: F403
    from botorch_qsi.simulators import *  # noqa: F403
    from botorch_qsi.study import *  # noqa: F403
    from botorch_qsi.tables.scenarios import read_scenarios as read_scenarios
else:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name in ("ax", "plot", "test_functions"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
