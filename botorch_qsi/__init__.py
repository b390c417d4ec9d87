"""Quantile set inversion for BoTorch: which designs fail with probability at most alpha?"""

from botorch_qsi.acquisition import (
    QSISUR,
    Bichon,
    ContourEntropy,
    IntegrationGrid,
    JointSUR,
    Misclassification,
    RandomSampling,
    Ranjan,
    Straddle,
    TargetedIMSE,
)
from botorch_qsi.estimate import QuantileSetEstimate
from botorch_qsi.fantasies import GaussHermiteSampler
from botorch_qsi.models import fit_surrogate
from botorch_qsi.problem import CriticalRegion, QSIProblem
