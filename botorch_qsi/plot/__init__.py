"""Pictures, with matplotlib. Each takes a study or its parts, and returns its axes."""

from botorch_qsi.plot.design_space import pairwise
from botorch_qsi.plot.history import predictions, progress
from botorch_qsi.plot.joint_space import boundary, criterion, design, law
from botorch_qsi.plot.slices import critical_probability, limiting_spec, membership, yield_contours

__all__ = [
    "boundary",
    "criterion",
    "critical_probability",
    "design",
    "law",
    "limiting_spec",
    "membership",
    "pairwise",
    "predictions",
    "progress",
    "yield_contours",
]
