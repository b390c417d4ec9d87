"""Results that only say on which side of a value the output lies: clipped ones, and penalties.

A smooth output never returns one value at two points. So a tie at either end of the results, or at
a limit, is clipping. A failing value that is tied, or far beyond all the others, is a penalty.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.outputs.rounding import rounding_steps
from botorch_qsi.problem import CriticalRegion

_PENALTY_GAP = 20  # times the range of all the other results: no smooth output leaves such a gap
# Ties among the results mean rounding, unless single values outnumber them by this factor, or one
# value takes over this share of the runs.
_SINGLES_PER_TIE, _CLIPPED_SHARE = 4, 0.25
_MAX_TAIL_RATIO = 1e4  # between one result and the next, in even the heaviest tail


class Censoring(NamedTuple):
    """For each result: 0 if it is exact, or the side (±1) of `bounds` on which the output is."""

    sides: Tensor
    bounds: Tensor
    is_flag: Tensor  # whether the value may only mean "this run fails"

    @property
    def at_floor(self) -> Tensor:
        """Which results are clipped, if that is at one value beyond all the exact ones."""
        is_clipped = (self.sides != 0) & ~self.is_flag
        if len(floor := self.bounds[is_clipped].unique()) != 1:
            return torch.zeros_like(is_clipped)
        overshoots = self.sides[is_clipped][0] * (self.bounds[self.sides == 0] - floor)
        return is_clipped & (overshoots < 0).all()


def no_censoring(y: Tensor) -> Censoring:
    """Every result is exact."""
    return Censoring(torch.zeros_like(y), y, torch.zeros_like(y, dtype=torch.bool))


def find_censoring(X: Tensor, y: Tensor, region: CriticalRegion, index: int) -> Censoring:
    """Tell the clipped values and the penalties among one output's results."""
    values, lower, upper = y.numpy(), region.lower[index].item(), region.upper[index].item()
    limits = np.array([limit for limit in (lower, upper) if np.isfinite(limit)])
    sides, bounds, is_flag = np.zeros(len(y)), values.copy(), np.zeros(len(y), dtype=bool)
    distinct = values[np.unique(X.numpy(), axis=0, return_index=True)[1]]
    levels, counts = np.unique(distinct, return_counts=True)
    if len(levels) == 1:  # equal results show no other value that they could be clipped from
        return no_censoring(y)
    # One tied level may be the clip itself. Further ties suggest an output of few values.
    is_rarely_tied = (counts == 1).sum() >= _SINGLES_PER_TIE * ((counts > 1).sum() - 1)
    is_rarely_tied &= not rounding_steps(values).any()
    for level, count in zip(levels[counts > 1], counts[counts > 1], strict=True):
        side = 1 if level == levels[-1] else -1 if level == levels[0] else 0
        if level in limits and (is_rarely_tied or side):
            side = 1 if level == lower else -1  # a limit itself belongs to the box
        elif (side * (limits - level) > 0).any() or not (
            is_rarely_tied or count > _CLIPPED_SHARE * len(y)
        ):
            side = 0  # a tie short of a limit, or one of many, is taken as it is
        sides[values == level] = side
    is_tied = np.isin(values, levels[counts > 1])
    for side, limit in _failing_ends(lower, upper, region.is_complement):
        beyond = side * (values - limit)
        is_penalty = is_tied & (beyond > 0) & (is_rarely_tied | (sides == side))
        is_penalty |= _far_out(beyond, side * values)
        sides[is_penalty], bounds[is_penalty], is_flag[is_penalty] = side, limit, True
        if not region.is_complement:  # the limit itself fails
            is_flag |= (values == limit) & (sides == side)
    return Censoring(*map(torch.from_numpy, (sides, bounds, is_flag)))


def _failing_ends(lower: float, upper: float, is_complement: bool) -> list[tuple[int, float]]:
    """Each direction in which the critical region goes on for ever, with the limit it starts at."""
    if is_complement:
        return [(side, limit) for side, limit in ((1, upper), (-1, lower)) if np.isfinite(limit)]
    ends = (1, lower, upper), (-1, upper, lower)
    return [(side, start) for side, start, end in ends if np.isfinite(start) and np.isinf(end)]


def _far_out(beyond: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The failing results that lie beyond a gap far wider than the range of the rest."""
    order = np.argsort(beyond)
    ranked, sizes = beyond[order], values[order]
    gaps = np.diff(ranked)
    # A few values, such as a clipped one and the next, say little about the output's scale. So
    # with 2 values before a gap and 6 beyond, the gap must be (6 / 2)² times as wide as usual.
    num_near = np.cumsum(np.append(True, gaps > 0))
    shortage = np.maximum((num_near[-1] - num_near[:-1]) / num_near[:-1], 1)
    ranges = np.maximum(ranked[:-1], 0) - min(ranked[0], 0)
    is_wide = gaps > _PENALTY_GAP * shortage**2 * ranges
    is_wide &= ranked[:-1] > ranked[0]
    if sizes[0] > 0:  # a heavy tail is no penalty, and its gaps are ordinary on a log scale
        is_wide &= sizes[1:] / sizes[:-1] > np.minimum(sizes[:-1] / sizes[0], _MAX_TAIL_RATIO)
    # A range takes three results before the gap; or two, if those are a third of all.
    is_wide[: 1 if len(ranked) < 6 else 2] = False
    return beyond > ranked[is_wide.argmax()] if is_wide.any() else np.zeros(len(ranked), bool)
