"""Which runs of a check have failed, if their results carry measurement noise."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from scipy import special
from torch import Tensor

from botorch_qsi.problem import CriticalRegion

_RISK = 0.025  # that noise moves any result of a check by more than its margin, towards one side


class Failures(NamedTuple):
    """For each of `n` runs, whether it failed. Without noise, the three tensors are equal.

    Attributes:
        certain: It crashed, or it fails by more than noise can explain.
        measured: It fails as it was measured.
        possible: It fails, or passes by less than noise can explain.
        is_half_space: Whether the critical region is a half-space, or a union of them.
    """

    certain: Tensor
    measured: Tensor
    possible: Tensor
    is_half_space: bool

    def upper_bound(self, bound: Callable[[Tensor], float]) -> float:
        """An upper bound on τ, from a function that bounds the probability of the marked runs."""
        high = bound(self.possible)
        if not self.is_half_space:
            return high
        # With symmetric noise, at least half of the true failures are also measured as failures.
        return min(high, 2 * bound(self.measured))


def read_failures(region: CriticalRegion, Y: Tensor, variances: Tensor) -> Failures:
    """From `n x m` results, in which NaN is a crash, and the variances of their Gaussian noise."""
    crashed = ~Y.isfinite().all(-1)
    measured = region.contains(Y) | crashed
    margins = -float(special.ndtri(_RISK / Y.numel())) * variances.sqrt()
    low, high = Y - margins, Y + margins
    is_within = ((region.lower <= low) & (high <= region.upper)).all(-1)
    is_beyond = ((high < region.lower) | (region.upper < low)).any(-1)
    is_clear = is_within | is_beyond | crashed
    num_limits = int(region.lower.isfinite().sum() + region.upper.isfinite().sum())
    is_half_space = region.is_complement or num_limits == 1
    return Failures(measured & is_clear, measured, measured | ~is_clear, is_half_space)
