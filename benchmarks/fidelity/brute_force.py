"""The true τ of a problem with levels, by brute force on its last level.

Bisection finds the load at which a run fails. The other uncertain inputs are summed over scrambled
Sobol' points, with more of them for the designs nearest the boundary.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from benchmarks.truth import refine_mean

if TYPE_CHECKING:
    from benchmarks.fidelity.base import Levelled

_STAGES = ((2048, 32), (320, 256), (96, 2048))  # designs nearest alpha, values of S for each
_TAIL, _NUM_HALVINGS = 1e-6, 6  # the load's mass beyond the bracket; a secant ends the search


def compute(function: Levelled) -> tuple[np.ndarray, float]:
    x, s = function.scored_designs(), _uncertain_points(function, _STAGES[-1][1])[:, :-1]

    def terms_at(i: int, part: slice) -> np.ndarray:
        return _given(function, x[i], s[part])

    return refine_mean(terms_at, function.alpha, _STAGES, function.num_nearest)


def _uncertain_points(function: Levelled, size: int) -> np.ndarray:
    laws = function.laws.values()
    unit = stats.qmc.Sobol(len(laws), seed=7).random(size)
    return np.column_stack([law.ppf(u) for law, u in zip(laws, unit.T, strict=True)])


def _given(function: Levelled, design: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The design's probability of failure, given each of `n` values of all inputs but the load."""
    *_, law = function.laws.values()
    ends = law.ppf([_TAIL, 1 - _TAIL])
    loads, rows = np.tile(ends[:, None], len(s)), np.arange(len(s))
    excess = np.array([function.reference(design, *s.T, load) for load in loads]) - function.limit
    for _ in range(_NUM_HALVINGS):
        middle = loads.mean(0)
        found = function.reference(design, *s.T, middle) - function.limit
        side = (found > 0).astype(int)
        loads[side, rows], excess[side, rows] = middle, found
    share = -excess[0] / np.maximum(excess[1] - excess[0], 1e-300)
    return law.sf(loads[0] + share.clip(0, 1) * (loads[1] - loads[0]))


def fingerprint(function: Levelled) -> list[float]:
    x = function.scored_designs()[-4:]
    rows = np.hstack([x, _uncertain_points(function, len(x))]).tolist()
    results = [function.response("fine", *row) for row in rows]
    return [float(number) for number in (*rows[-1], function.limit, function.alpha, *results)]
