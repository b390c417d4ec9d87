"""The true τ of a problem with levels, by brute force on its last level.

Bisection finds the load at which a run fails. The other uncertain inputs are summed over scrambled
Sobol' points, with more of them for the designs nearest the boundary. To compute and store a truth:

    python -m benchmarks.fidelity.brute_force Plate River
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks.fidelity.base import Levelled
from benchmarks.fidelity.problems import SUITE
from benchmarks.hard.brute_force import nearest
from benchmarks.stochastic.records import store_truth, stored_truth

NUM_DESIGNS, NUM_NEAREST = 2048, 64
FOLDER = Path(__file__).parent / "truth"
_STAGES = ((NUM_DESIGNS, 32), (320, 256), (96, 2048))  # designs nearest alpha, values of S for each
_TAIL, _NUM_HALVINGS = 1e-6, 6  # the load's mass beyond the bracket; a secant ends the search


def true_probabilities(function: Levelled) -> np.ndarray:
    """The stored τ at `design_points(2048)`. A truth of another problem is refused."""
    return stored_truth(FOLDER / f"{type(function).__name__}.json", _fingerprint(function))


def compute(function: Levelled) -> tuple[np.ndarray, float]:
    """τ at the scored designs, and its relative error at those nearest the boundary.

    The error is the root mean square of half the gap between the two halves of the sample.
    """
    x, alpha = function.fine_problem.design_points(NUM_DESIGNS).numpy(), function.alpha
    s = _uncertain_points(function, _STAGES[-1][1])[:, :-1]
    terms, tau = [np.empty(0)] * NUM_DESIGNS, np.full(NUM_DESIGNS, alpha)
    for count, size in _STAGES:
        # Refining changes which designs are nearest, so go on until all of those are refined.
        while coarse := [i for i in nearest(tau, alpha, count) if len(terms[i]) < size]:
            for i in coarse:
                terms[i] = np.append(terms[i], _given(function, x[i], s[len(terms[i]) : size]))
                tau[i] = terms[i].mean()
    halves = np.array([terms[i].reshape(2, -1).mean(1) for i in nearest(tau, alpha, NUM_NEAREST)])
    gaps = (halves[:, 0] - halves[:, 1]) / halves.sum(1)
    return tau, float(np.sqrt(np.mean(gaps**2)))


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


def _fingerprint(function: Levelled) -> list[float]:
    """A few numbers that move with the scored designs, the laws, the limit and the last level."""
    x = function.fine_problem.design_points(NUM_DESIGNS).numpy()[-4:]
    rows = np.hstack([x, _uncertain_points(function, len(x))]).tolist()
    results = [function.response("fine", *row) for row in rows]
    return [float(number) for number in (*rows[-1], function.limit, function.alpha, *results)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", choices=SUITE)
    for name in parser.parse_args().problems:
        function, started = SUITE[name](), time.process_time()
        tau, error = compute(function)
        store_truth(
            FOLDER / f"{name}.json",
            tau,
            _fingerprint(function),
            command=f"python -m benchmarks.fidelity.brute_force {name}",
            cpu_seconds=round(time.process_time() - started),
            volume=round(float(np.mean(tau <= function.alpha)), 4),
            relative_error_near_boundary=round(error, 4),
        )
