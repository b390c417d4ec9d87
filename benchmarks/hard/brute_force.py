"""The true τ of a hard problem, by brute force that shares no code with the library's sums.

The last uncertain input is integrated exactly, and the others over scrambled Sobol' points, with
more of them for the designs nearest the boundary.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from benchmarks.truth import refine_mean

if TYPE_CHECKING:
    from benchmarks.hard.base import Hard

_CHUNK = 2**13  # runs in one call, to bound the memory


def compute(function: Hard) -> tuple[np.ndarray, float]:
    x, s = function.scored_designs(), _uncertain_points(function, function.refinement[-1][1])

    def terms_at(i: int, part: slice) -> np.ndarray:
        return _given(function, x[i], s[part])

    return refine_mean(terms_at, function.alpha, function.refinement, function.num_nearest)


def _uncertain_points(function: Hard, size: int) -> np.ndarray:
    unit = stats.qmc.Sobol(len(function.laws) - 1, seed=7).random(size)
    s = np.column_stack([law.ppf(u) for law, u in zip(function.laws[:-1], unit.T, strict=True)])
    return s.clip(*function.problem.uncertain_bounds[:, :-1].numpy())


def _given(function: Hard, design: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The design's probability of failure, given each of `n` values of all inputs but the last."""
    points = np.hstack([np.tile(design, (len(s), 1)), s])
    parts = np.split(points, range(_CHUNK, len(s), _CHUNK))
    unit = np.concatenate([function.response(*part.T) for part in parts]).reshape(len(s), -1)
    usage, law = (unit / function.limits).max(-1), function.laws[-1]
    return law.sf(1 / usage) if function.exponent == 1 else law.cdf(usage)


def fingerprint(function: Hard) -> list[float]:
    x = function.scored_designs()
    s = _uncertain_points(function, 64)
    response = function.response(*np.hstack([x[-64:], s]).T)
    last = function.laws[-1]
    numbers = [*x[-1], *function.limits, function.alpha, last.mean(), last.std()]
    # The mean of many runs, as another platform's rounding may give any one of them another mesh.
    return [float(number) for number in (*numbers, np.mean(response))]
