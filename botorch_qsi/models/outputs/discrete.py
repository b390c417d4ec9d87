"""Limits on an output that takes only certain values, such as a count or a rounded number.

A limit applies to what the simulator returns, so for a count the upper limits 4 and 4.99 are the
same event. A Gaussian process is continuous: it passes from 4 to 5 at 4.5, and that is the
threshold which it must be given for either limit (a continuity correction).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from botorch_qsi.models.outputs.rounding import FEWEST_VALUES, rounding_steps
from botorch_qsi.problem import CriticalRegion

_TOLERANCE = 1e-5  # in steps: floating-point error, including that of float32 training data
_MAX_STEPS = 1e4  # across the results. A correction on a finer grid of values changes nothing


@dataclass(frozen=True, eq=False)
class ObservedValues:
    """The `n` results `y` of one output at the `n x d` points `X`."""

    X: Tensor
    y: Tensor

    def threshold(self, limit: float, is_upper: bool, passes_within: bool) -> float:
        """The threshold on a continuous model that is equivalent to a limit on the results.

        Args:
            limit: One end of a closed interval of outputs.
            is_upper: Whether it is the upper end.
            passes_within: Whether the outputs in that interval pass, rather than fail.
        """
        if not math.isfinite(limit):
            return limit
        sign = 1 if is_upper else -1
        values, counts = np.unique(sign * self._at_distinct_points, return_counts=True)
        threshold = _midpoint_on_grid(values, counts, sign * limit)
        if threshold is not None and self._has_continuous_input:
            return sign * threshold
        # A continuous simulator that is run on a grid can also give few values, so there only whole
        # numbers count. On such weak evidence the limit may become stricter, never more lenient.
        if not self._has_continuous_input and (values % 1).any():
            return limit
        if threshold is None:
            threshold = _midpoint_between_ties(values, counts, sign * limit)
        stricter = min if passes_within else max
        return sign * stricter(threshold, sign * limit)

    @cached_property
    def _at_distinct_points(self) -> np.ndarray:
        return self.y.numpy()[np.unique(self.X.numpy(), axis=0, return_index=True)[1]]

    @cached_property
    def _has_continuous_input(self) -> bool:
        return any(
            len(values) >= FEWEST_VALUES and _grid_step(values, values[0]) is None
            for values in map(np.unique, self.X.numpy().T)
        )


def corrected_region(region: CriticalRegion, outputs: list[ObservedValues]) -> CriticalRegion:
    """The region with each limit replaced by its threshold."""
    lower, upper = (
        [
            output.threshold(limit, is_upper, region.is_complement)
            for output, limit in zip(outputs, limits.tolist(), strict=True)
        ]
        for limits, is_upper in ((region.lower, False), (region.upper, True))
    )
    if any(low >= high for low, high in zip(lower, upper, strict=True)):
        return region  # no possible result lies between the limits
    return CriticalRegion(lower, upper, is_complement=region.is_complement)


def _midpoint_on_grid(values: np.ndarray, counts: np.ndarray, limit: float) -> float | None:
    """Half a step above the last grid value within an upper limit; `None` if there is no grid."""
    step = _grid_step(values, limit)
    if step is None and len(values) > 1 and counts.max() > 1 and (values % 1 == 0).all():
        step = 1.0  # a count that has shown only a few of its values so far
    if step is None:
        return None
    origin = values[abs(values - limit).argmin()]
    return float(origin + step * (math.floor((limit - origin) / step + _TOLERANCE) + 0.5))


def _grid_step(values: np.ndarray, near: float) -> float | None:
    """The spacing, around `near`, of a grid on which sorted, distinct values lie; or `None`."""
    if len(values) < FEWEST_VALUES:
        return None
    smallest_gap = np.diff(values).min()
    multiples = (values - values[0]) / smallest_gap
    if multiples[-1] < _MAX_STEPS and _are_whole(multiples):
        return float(smallest_gap)
    steps = rounding_steps(values)
    if not steps.any():
        return None
    # With a fixed number of significant digits, the step grows tenfold with each decade. That is
    # believed only if several values show it: the counts 8, 9 and 10 also have one such digit.
    local = steps[abs(values - near).argmin()]
    return float(local if (steps == local).sum() >= FEWEST_VALUES else steps.min())


def _midpoint_between_ties(values: np.ndarray, counts: np.ndarray, limit: float) -> float:
    """Midway between the results on either side of an upper limit, if both recur; or the limit."""
    above = int(np.searchsorted(values, limit, side="right"))
    if 0 < above < len(values) and counts[above - 1 : above + 1].min() > 1:
        return float(values[above - 1 : above + 1].mean())
    return limit


def _are_whole(values: np.ndarray) -> bool:
    return bool((abs(values - values.round()) < _TOLERANCE).all())
