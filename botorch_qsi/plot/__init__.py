"""Pictures, with matplotlib. Each takes axes, or makes its own, and returns them."""

from botorch_qsi.plot.design_space import critical_probability, membership, pairwise
from botorch_qsi.plot.history import progress
from botorch_qsi.plot.joint_space import boundary, criterion, design, law

__all__ = [
    "boundary",
    "criterion",
    "critical_probability",
    "design",
    "law",
    "membership",
    "pairwise",
    "progress",
]
