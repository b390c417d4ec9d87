"""With few runs for its parameters, a model can fit them all and still be far off."""

import numpy as np
import torch
from scipy import stats

from botorch_qsi import CriticalRegion, QSIProblem, Study, fit_surrogate, laws


def pipe_margin(t, D, p, fy, c):
    return 2 * fy * (t - c) / D - p


def test_the_first_fits_are_not_surprised_by_new_runs():
    uncertain = {
        "p": laws.gumbel(mean=10, cov=0.08),
        "fy": laws.weibull(mean=450, cov=0.06),
        "c": laws.lognormal(mean=1, cov=0.4),
    }
    problem = QSIProblem.define(
        design={"t": (8, 25), "D": (300, 900)},
        uncertain=uncertain,
        specs={"margin": (0, None)},
        alpha=1e-4,
    )
    new, scores = Study(problem, seed=99, num_initial=100).ask(100), []
    for seed in range(12):
        X = Study(problem, seed=seed, num_initial=18).ask(18)
        latent, warp, _ = fit_surrogate(X, pipe_margin(*X.T), problem).outputs[0]
        mean, variance = latent.marginals(new)
        scores.append((warp.to_latent(pipe_margin(*new.T)) - mean).abs() / variance.sqrt())
    coverage = (torch.stack(scores) < stats.norm.isf(0.05)).double().mean(-1).numpy()
    assert np.quantile(coverage, 0.1) > 0.85


def test_a_structure_with_more_parameters_than_runs_is_not_taken():
    problem = QSIProblem([[1] * 4, [2] * 4], [stats.lognorm(0.1)] * 6, CriticalRegion(lower=9), 0.1)
    X = problem.initial_design(24, seed=0)
    y = X.log().sum(-1).mul(2).sin()  # a ridge indeed, but 24 runs cannot show that
    assert len(fit_surrogate(X, y, problem).selections[0].fits[0].parameters) <= 24
