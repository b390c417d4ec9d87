"""What a model says about Γ."""

from botorch_qsi.estimate.estimate import QuantileSetEstimate

__all__ = ["QuantileSetEstimate"]
