"""Score the peer, hetgpy, on 100 spread points with 4 runs each.

    python -m benchmarks peer benchmarks/results/stochastic-hetgpy.csv

There is a row for each kernel and each way to read τ from the fit. The summary takes, for each
problem, the pair that errs least. That needs the truth, so it favours the peer.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from hetgpy import hetGP
from scipy.special import ndtr

from benchmarks.stochastic.problems import SUITE, Stochastic
from botorch_qsi.utils.points import maximin_lhs, product_points, sobol

NUM_REPEATS, NUM_UNCERTAIN_POINTS = 4, 31
_CHUNK = 256
_TAIL = 0.001  # of each unbounded law, left out of the box that the points fill


def _input_box(function: Stochastic) -> np.ndarray:
    ends = [law.ppf([_TAIL, 1 - _TAIL]) for law in function.laws.values()]
    return np.column_stack([function.bounds, *ends])


def _scored_points(function: Stochastic) -> np.ndarray:
    """The `1024 x n_s x d` pairs of a scored design and an equally likely value of S."""
    x, laws = function.scored_designs(), function.laws.values()
    if not laws:
        return x[:, None]
    unit = sobol(NUM_UNCERTAIN_POINTS, len(laws))
    s = np.column_stack([law.ppf(u) for law, u in zip(laws, unit.T, strict=True)])
    return product_points(unit.new_tensor(x), unit.new_tensor(s)).numpy()


def _readings(
    X: np.ndarray, y: np.ndarray, limit: float, points: np.ndarray, kernel: str
) -> dict[str, np.ndarray]:
    """The probability that a run at each of `points` exceeds the limit, read in several ways."""
    model = hetGP()
    model.mle(X, (y - y.mean()) / y.std(), covtype=kernel)
    # In parts, as hetgpy's memory grows with the square of the number of points.
    parts = [model.predict(part) for part in np.split(points, range(_CHUNK, len(points), _CHUNK))]
    fit = {name: np.concatenate([part[name] for part in parts]) for name in ("mean", "nugs", "sd2")}
    margin = fit["mean"] - (limit - y.mean()) / y.std()
    readings = {
        "scatter": ndtr(margin / np.sqrt(fit["nugs"])),
        "scatter and doubt": ndtr(margin / np.sqrt(fit["nugs"] + fit["sd2"])),
    }
    if set(y) <= {0, 1}:  # the mean of a pass or fail is itself the probability
        readings["mean"] = y.mean() + y.std() * fit["mean"]
    return readings


def run_peer(problem: str, seed: int) -> pd.DataFrame:
    """A row for each kernel and reading, all from the same runs."""
    function, rng = SUITE[problem](), np.random.default_rng(seed)
    (low, high), rows = _input_box(function), []
    unit = maximin_lhs(function.budget // NUM_REPEATS, len(low), rng).numpy().repeat(NUM_REPEATS, 0)
    Y = function.peer_scale(function.draw(low + (high - low) * unit, rng))
    limits = function.peer_scale(function.limits)
    points = ((_scored_points(function) - low) / (high - low)).reshape(-1, len(low))
    is_safe = function.truth()[1].numpy() <= function.alpha
    for kernel in ("Gaussian", "Matern5_2"):
        fits = [_readings(unit, y, top, points, kernel) for y, top in zip(Y.T, limits, strict=True)]
        for reading in fits[0]:
            # Outputs that scatter closely together fail about as often as the worst of them.
            failing = np.max([fit[reading] for fit in fits], axis=0)
            tau = failing.reshape(len(is_safe), -1).mean(-1)
            error = np.mean((tau <= function.alpha) != is_safe)
            rows.append({"kernel": kernel, "reading": reading, "error": error})
    return pd.DataFrame({"problem": problem, "seed": seed} | row for row in rows)


def run_suite(seeds: list[int]) -> pd.DataFrame:
    return pd.concat([run_peer(problem, seed) for problem in SUITE for seed in seeds])
