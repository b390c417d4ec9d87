"""The question: design inputs, the law of the uncertain inputs, the critical region and alpha."""

from botorch_qsi.problem import laws
from botorch_qsi.problem.design import Design
from botorch_qsi.problem.problem import QSIProblem
from botorch_qsi.problem.region import CriticalRegion

__all__ = ["CriticalRegion", "Design", "QSIProblem", "laws"]
