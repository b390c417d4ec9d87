"""Pictures, with matplotlib. Each takes a study or its parts, and returns its axes.

A picture has a panel for each category that is not on one of its axes, and then returns an array.
Its `ax` may be one `Axes`, for one panel; a figure to fill; or the panels of another picture.
"""

from botorch_qsi.plot.checks import fidelities, predictions
from botorch_qsi.plot.curves import critical_probability
from botorch_qsi.plot.design_space import pairwise
from botorch_qsi.plot.history import progress
from botorch_qsi.plot.inputs import design, law
from botorch_qsi.plot.joint_space import boundary, criterion
from botorch_qsi.plot.maps import limiting_spec, membership, yield_contours
from botorch_qsi.plot.one_design import breakdown, sensitivity

__all__ = [
    "boundary",
    "breakdown",
    "criterion",
    "critical_probability",
    "design",
    "fidelities",
    "law",
    "limiting_spec",
    "membership",
    "pairwise",
    "predictions",
    "progress",
    "sensitivity",
    "yield_contours",
]
