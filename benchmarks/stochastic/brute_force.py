"""The true τ of a stochastic problem: the share of plain draws that fail.

Only the designs whose τ may be near alpha get many draws.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from benchmarks.truth import refine
from botorch_qsi.benchmark.measures import nearest

if TYPE_CHECKING:
    from benchmarks.stochastic.problems import Stochastic

# Each stage's number of designs nearest alpha, and the failures that one at alpha would show.
# 640 failures give a relative error of 4%. The last stage is for designs on either side of alpha.
_STAGES = ((1024, 10), (400, 40), (200, 160), (100, 640), (32, 10_000))
_MAX_DRAWS = 2**17  # bounds the time


def compute(function: Stochastic) -> tuple[np.ndarray, float]:
    x, alpha, rng = function.scored_designs(), function.alpha, np.random.default_rng(7)
    failures, draws = np.zeros(len(x)), np.zeros(len(x), dtype=int)

    def probability(i: int, size: int) -> float:
        Y = draws_at(function, np.tile(x[i], (size - draws[i], 1)), rng)
        failures[i] += (function.limits < Y).any(-1).sum()
        draws[i] = size
        return failures[i] / size

    stages = [(count, min(round(expected / alpha), _MAX_DRAWS)) for count, expected in _STAGES]
    tau = refine(probability, len(x), alpha, stages)
    near = nearest(tau, alpha, function.num_nearest)
    return tau, float(np.sqrt((1 - tau[near]) / failures[near]).mean())


def draws_at(function: Stochastic, x: np.ndarray, rng: Generator) -> np.ndarray:
    """The `n x m` results of one run at each of `n x d_x` designs, each with its own draw of S."""
    s = [law.rvs(len(x), random_state=rng) for law in function.laws.values()]
    return function.draw_compiled(np.column_stack([x, *s]), rng)


def fingerprint(function: Stochastic) -> list[float]:
    x = function.scored_designs()
    means = draws_at(function, x, np.random.default_rng(0)).mean(0)
    return [float(number) for number in (*x[-1], *function.limits, function.alpha, *means)]
