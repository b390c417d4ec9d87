"""The true τ of a stochastic problem: the share of plain draws that fail.

Only the designs whose τ may be near alpha get many draws. To compute and store a truth:

    python -m benchmarks.stochastic.brute_force Depot Pond
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks.hard.brute_force import NUM_DESIGNS, nearest
from benchmarks.stochastic.problems import SUITE, Stochastic
from benchmarks.stochastic.records import store_truth, stored_truth
from botorch_qsi.utils.points import sobol

NUM_NEAREST = 100
FOLDER = Path(__file__).parent / "truth"
# Each stage's number of designs nearest alpha, and the failures that one at alpha would show.
# 640 failures give a relative error of 4%.
_STAGES = ((NUM_DESIGNS, 10), (400, 40), (200, 160), (NUM_NEAREST, 640))
# A last stage for those that may still be on either side of alpha, and a cap to bound the time.
_CLOSEST, _MAX_DRAWS = (32, 10_000), 2**17


def scored_designs(function: Stochastic) -> np.ndarray:
    """`problem.design_points(1024)`, made without the problem."""
    low, high = function.bounds
    return low + (high - low) * sobol(NUM_DESIGNS, len(low)).numpy()


def true_probabilities(function: Stochastic) -> np.ndarray:
    """The stored τ at the scored designs. A truth of another problem is refused."""
    path = FOLDER / f"{type(function).__name__}.json"
    return stored_truth(path, _fingerprint(function))


def compute(function: Stochastic, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """τ at the scored designs, and the number of draws behind each."""
    x, alpha = scored_designs(function), function.alpha
    failures, draws, tau = np.zeros(len(x)), np.zeros(len(x), dtype=int), np.full(len(x), alpha)
    for count, expected in (*_STAGES, _CLOSEST):
        size = min(round(expected / alpha), _MAX_DRAWS)
        # Refining changes which designs are nearest, so go on until all of those are refined.
        while coarse := [i for i in nearest(tau, alpha, count) if draws[i] < size]:
            for i in coarse:
                Y = draws_at(function, np.tile(x[i], (size - draws[i], 1)), rng)
                failures[i] += (function.limits < Y).any(-1).sum()
                draws[i], tau[i] = size, failures[i] / size
    return tau, draws


def draws_at(function: Stochastic, x: np.ndarray, rng: Generator) -> np.ndarray:
    """The `n x m` results of one run at each of `n x d_x` designs, each with its own draw of S."""
    s = [law.rvs(len(x), random_state=rng) for law in function.laws.values()]
    return function.draw_compiled(np.column_stack([x, *s]), rng)


def _fingerprint(function: Stochastic) -> list[float]:
    """A few numbers that move with the scored designs, the laws, the limits and the dynamics."""
    x = scored_designs(function)
    means = draws_at(function, x, np.random.default_rng(0)).mean(0)
    return [float(number) for number in (*x[-1], *function.limits, function.alpha, *means)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", choices=SUITE)
    for name in parser.parse_args().problems:
        function, started = SUITE[name](), time.process_time()
        tau, draws = compute(function, np.random.default_rng(7))
        near, variance = nearest(tau, function.alpha, NUM_NEAREST), tau * (1 - tau) / draws
        errors = np.sqrt(variance[near]) / tau[near]
        store_truth(
            FOLDER / f"{name}.json",
            tau,
            _fingerprint(function),
            command=f"python -m benchmarks.stochastic.brute_force {name}",
            cpu_seconds=round(time.process_time() - started),
            volume=round(float(np.mean(tau <= function.alpha)), 4),
            relative_error_near_boundary=round(float(errors.mean()), 4),
        )
