"""QSI-SUR and the joint-space criteria, as BoTorch acquisition functions."""

from botorch_qsi.acquisition.base import SetAcquisition
from botorch_qsi.acquisition.eem import EEM
from botorch_qsi.acquisition.look_ahead import JointSUR, TargetedIMSE
from botorch_qsi.acquisition.pointwise import (
    Bichon,
    ContourEntropy,
    Misclassification,
    RandomSampling,
    Ranjan,
    Straddle,
)
from botorch_qsi.acquisition.qsi_sur import QSISUR
from botorch_qsi.integration.grid import IntegrationGrid

STRATEGIES: dict[str, type[SetAcquisition]] = {
    strategy.__name__: strategy
    for strategy in (
        QSISUR,
        EEM,
        JointSUR,
        TargetedIMSE,
        Ranjan,
        Bichon,
        Straddle,
        Misclassification,
        ContourEntropy,
        RandomSampling,
    )
}

__all__ = [
    "EEM",
    "QSISUR",
    "STRATEGIES",
    "Bichon",
    "ContourEntropy",
    "IntegrationGrid",
    "JointSUR",
    "Misclassification",
    "RandomSampling",
    "Ranjan",
    "SetAcquisition",
    "Straddle",
    "TargetedIMSE",
]
