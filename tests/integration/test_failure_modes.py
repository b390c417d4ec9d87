"""Failure modes that the runs show, in forms that the random problems do not take."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_qsi import QSIProblem, QuantileSetEstimate, fit_surrogate, laws
from botorch_qsi.estimate.membership import Membership
from botorch_qsi.estimate.reference import sample_tau
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.integration.over_uncertain.requirements import integrator_for
from botorch_qsi.integration.over_uncertain.strata import Strata
from botorch_qsi.predictive.predictive import Predictive

X_GRID = torch.linspace(0, 1, 11, dtype=torch.double)[:, None]


def problem_with(uncertain, alpha=0.01, correlation=None):
    return QSIProblem.define({"x": (0, 1)}, uncertain, correlation, {"y": (None, 0)}, alpha)


def peak(speed, centre, width):
    return torch.exp(-((speed - centre) / width).square())


def swept_runs(problem, centre, width, size=100):
    """An initial design, half of whose runs sweep the last input across a resonance."""
    X, rng = problem.initial_design(size, seed=0), np.random.default_rng(0)
    offsets = torch.from_numpy(rng.uniform(-2.5, 2.5, size // 2))
    X[::2, -1] = centre(X[::2, 0]) + width * offsets
    return X


def assert_agrees(tau, alpha, num_s=2**15):
    """In E[τ]; and no design is accepted or ruled out against the reference."""
    draws = sample_tau(tau.predictive, X_GRID, num_s, num_paths=400)[:, 0]
    assert draws.mean(-1).max() > 1.5 * alpha > 3 * draws.median(-1).values.min()
    np.testing.assert_allclose(tau.mean(X_GRID)[:, 0], draws.mean(-1), rtol=0.2, atol=0.2 * alpha)
    probabilities = Membership(tau, X_GRID).probability()
    assert (probabilities <= (draws <= 1.2 * alpha).double().mean(-1) + 0.1).all()
    assert (probabilities >= (draws <= 0.8 * alpha).double().mean(-1) - 0.1).all()


def tau_of(problem, X, Y):
    return QuantileSetEstimate(fit_surrogate(X, Y, problem), problem).tau_posterior


def test_a_linear_response_has_no_further_modes():
    problem = problem_with(dict.fromkeys("uvw", stats.norm()))
    X = problem.initial_design(30, seed=0)
    assert len(tau_of(problem, X, X[:, 1:].sum(-1) - 8 * X[:, 0]).integrators[0].modes) == 0


def test_a_resonance_that_moves_with_the_design():
    problem = problem_with({"load": stats.norm(), "speed": stats.uniform()})
    X = swept_runs(problem, lambda x: 0.3 + 0.2 * x, 0.025, size=140)
    Y = 0.3 * X[:, 1] + 3 * peak(X[:, 2], 0.3 + 0.2 * X[:, 0], 0.025) - 1.2 - 3 * X[:, 0]
    assert_agrees(tau_of(problem, X, Y), 0.01)


@pytest.mark.slow
def test_a_rare_failure_needs_both_the_resonance_and_a_high_load():
    uncertain = {"load": laws.lognormal(1, 0.15), **dict.fromkeys("abcd", stats.norm())}
    problem = problem_with(uncertain | {"speed": stats.uniform()}, alpha=1e-4)
    X = swept_runs(problem, lambda x: 0.62, 0.01, size=120)
    Y = X[:, 1].log() + peak(X[:, -1], 0.62, 0.01) + 0.02 * X[:, 2:6].sum(-1) - 1 - X[:, 0]
    assert_agrees(tau_of(problem, X, Y), 1e-4, num_s=2**19)


def test_a_resonance_in_scenarios_beside_a_continuous_input():
    rng = np.random.default_rng(0)
    rows = {"wind": rng.normal(size=3000), "speed": rng.random(3000)}
    problem = problem_with({"load": stats.norm()} | rows)
    X = swept_runs(problem, lambda x: 0.37, 0.015)
    Y = 0.3 * X[:, 1] + 0.1 * X[:, 2] + 3 * peak(X[:, 3], 0.37, 0.015) - 1.2 - 3 * X[:, 0]
    assert_agrees(tau_of(problem, X, Y), 0.01)


def test_a_mode_of_a_lower_weight_component_counts_by_that_weight():
    problem = problem_with({"load": stats.norm(), "speed": stats.uniform()}, alpha=0.005)
    X = swept_runs(problem, lambda x: 0.37, 0.02)
    smooth = 0.3 * X[:, 1] - 1.2 - 3 * X[:, 0]
    first, second = (
        Predictive.of(fit_surrogate(X, Y, problem), problem)
        for Y in (smooth, smooth + 3 * peak(X[:, 2], 0.37, 0.02))
    )
    weights = torch.tensor([0.7, 0.3], dtype=torch.double)
    mixture = replace(first, members=[first.lead, second.lead], weights=weights)
    tau = TauPosterior(mixture, [integrator_for(mixture)])
    assert_agrees(tau, 0.005)
    assert Membership(tau, X_GRID[2:3]).probability().item() == pytest.approx(0.7, abs=0.02)


def test_favouring_bands_keeps_a_correlated_distribution():
    problem = problem_with(dict.fromkeys("uv", stats.norm()), correlation={("u", "v"): 0.6})
    X = problem.initial_design(10, seed=0)
    law = Predictive.of(fit_surrogate(X, X.sum(-1), problem), problem).law
    bands = {0: X.new_tensor([[0.1, 0.11]]), 1: X.new_tensor([[0.5, 0.52], [0.51, 0.53]])}
    normals = torch.from_numpy(stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random(2**16)))
    scores, weights = Strata(law, bands).favour(normals, X.new_full((2**16,), 2.0**-16))
    s = law.from_scores(scores)
    np.testing.assert_allclose(s.T * weights @ s, [[1, 0.6], [0.6, 1]], atol=0.02)
    in_band = (torch.special.ndtr(s[:, 1]) - 0.515).abs() < 0.015
    assert in_band.double().mean() > 0.4
    assert weights[in_band].sum().item() == pytest.approx(0.03, rel=0.05)
