"""The cases of the paper and of its sequel, as BoTorch test problems with a `.problem`."""

from botorch_qsi.test_functions.base import QSITestProblem
from botorch_qsi.test_functions.small_sets import OTLCircuit, Piston
from botorch_qsi.test_functions.synthetic import DoubleCamel, Hartmann4, ModifiedBranin
from botorch_qsi.test_functions.volcano import Volcano

__all__ = [
    "DoubleCamel",
    "Hartmann4",
    "ModifiedBranin",
    "OTLCircuit",
    "Piston",
    "QSITestProblem",
    "Volcano",
]
