"""What a model says about Γ: membership, volume, decisions and their reasons."""

from botorch_qsi.estimate.chosen_design import ChosenDesign
from botorch_qsi.estimate.estimate import QuantileSetEstimate
from botorch_qsi.estimate.verification import Verification
from botorch_qsi.estimate.verification_result import VerificationResult
from botorch_qsi.estimate.window import Window

__all__ = ["ChosenDesign", "QuantileSetEstimate", "Verification", "VerificationResult", "Window"]
