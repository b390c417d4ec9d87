"""Random problems with a failure mode that no slope leads to, and runs that have mapped it.

The output is `base(s) + mode(s) - x` and its limit is 0, so a larger design input x is safer.
"""

import numpy as np
import pandas as pd
import torch
from scipy import stats

from botorch_qsi import QSIProblem, QuantileSetEstimate, fit_surrogate

MODES = ("none", "resonance", "load case", "jump", "island")
FORMS = ("independent", "correlated", "scenarios", "fixed")


def random_estimate(mode, form, seed, dim=3, alpha=0.01, num_runs=45):
    """An estimate from a fitted surrogate. The mode has a probability of 2 to 4 times alpha."""
    rng = np.random.default_rng([seed, MODES.index(mode), FORMS.index(form)])
    mass = alpha * rng.uniform(2, 4)
    shape, centre, spread = _shape(mode, mass, dim, rng)
    slopes = np.r_[0.5, rng.normal(0, 0.1, dim - 1)]

    names = [f"s{j}" for j in range(dim)]
    correlation = {("s0", "s1"): rng.uniform(-0.5, 0.5)} if form == "correlated" else None
    uncertain = dict.fromkeys(names, stats.norm())
    if form == "scenarios":
        uncertain = pd.DataFrame(rng.standard_normal((20_000, dim)), columns=names)
    s = rng.standard_normal((2 * num_runs, dim))
    s[:num_runs] *= 1.4
    is_pinned = np.isfinite(spread)
    s[num_runs:, is_pinned] = rng.normal(centre, spread, (num_runs, dim))[:, is_pinned]
    x = np.full(len(s), 2.5) if form == "fixed" else rng.uniform(0, 6, len(s))
    Y = torch.from_numpy(s @ slopes + shape(s) - x)

    design = {} if form == "fixed" else {"x": (0.0, 6.0)}
    specs = {"y": (None, 0.0)}
    problem = QSIProblem.define(design, uncertain, correlation, specs, alpha)
    X = torch.from_numpy(s if form == "fixed" else np.column_stack([x, s]))
    X = X.clamp(*problem.bounds)
    return QuantileSetEstimate(fit_surrogate(X, Y, problem), problem)


def _shape(mode, mass, dim, rng):
    """The mode's term, and the means and standard deviations of the runs that map it."""
    centre, spread = np.zeros(dim), np.full(dim, np.inf)
    edge, side = stats.norm.isf(mass), rng.choice([-1, 1])
    if mode in ("resonance", "island"):
        columns = [1] if mode == "resonance" else [1, 2]
        centre[columns] = rng.uniform(-1.2, 1.2, len(columns))
        density = stats.norm.pdf(centre[columns]).prod()
        width = mass / density / 1.7 if mode == "resonance" else np.sqrt(mass / density / 2.2)
        spread[columns] = 1.5 * width

        def peak(s):
            return 4 * np.exp(-np.square((s - centre)[:, columns] / width).sum(-1))

        return peak, centre, spread
    centre[1], spread[1] = side * edge, 0.5
    if mode == "load case":
        return lambda s: 6 * np.logaddexp(0, 8 * (side * s[:, 1] - edge + 0.3)) / 8, centre, spread
    return lambda s: 3.0 * (mode == "jump") * (side * s[:, 1] > edge), centre, spread
