"""Our surrogate: kernels, transforms, ReML and the choice of a structure."""

from botorch_qsi.models.fit import fit_surrogate
from botorch_qsi.models.surrogate import Surrogate

__all__ = ["Surrogate", "fit_surrogate"]
