"""The surrogate, and the Gaussian view that the rest of the library takes of any model."""

from botorch_qsi.models.fit import fit_surrogate
from botorch_qsi.models.surrogate import Surrogate

__all__ = ["Surrogate", "fit_surrogate"]
