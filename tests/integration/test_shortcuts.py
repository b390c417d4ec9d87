"""The ways in which the sums save work, each against the long way or a closed form."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from botorch_qsi import CriticalRegion, QSIProblem, QuantileSetEstimate, fit_surrogate, laws
from botorch_qsi.integration.over_designs.nodes import Nodes
from botorch_qsi.models.features.inputs import Scales


def bowl(slope):
    """τ(x) = P(χ²₃ > limit + slope (x - 1/2)), which is alpha at x = 1/2. No plane fits it."""
    region = CriticalRegion(lower=stats.chi2(3).isf(0.05))
    problem = QSIProblem([[0], [1]], [stats.norm()] * 3, region, 0.05)
    X = problem.initial_design(40, seed=0)
    Y = X[:, 1:].square().sum(-1) - slope * (X[:, 0] - 0.5)
    return QuantileSetEstimate(fit_surrogate(X, Y, problem), problem)


@pytest.mark.parametrize(("slope", "error"), [(12.0, 0.01), (0.5, 0.1)])
def test_strata_of_designs_give_the_volume(slope, error):
    """At the lower slope, τ changes by only a fifth over the whole box."""
    assert bowl(slope).volume() == pytest.approx(0.5, abs=error)


def test_the_drawn_weights_give_the_moments_of_the_law():
    sampler = bowl(1.0).tau_posterior.integrators[0].sampler
    centres = torch.from_numpy(np.random.default_rng(0).normal(0, 1.5, (2, 12, 3)))
    scores, weights = sampler.draw_scores(centres, 8192)
    for power, moment in enumerate([1, 0, 1, 0, 3]):
        np.testing.assert_allclose(
            weights[:, None] @ scores**power, moment, atol=0.02 * (power + 1)
        )


def test_pooling_keeps_the_doubtful_nodes_and_the_weight_on_each_side():
    rng = np.random.default_rng(0)
    scores, weights = torch.tensor(rng.normal(0, 20, (5, 64))), torch.tensor(rng.random((5, 64)))
    pooled = Nodes(scores[..., None], weights, torch.zeros(5, 1)).pooled(scores, 24)
    for is_counted in (lambda t: t > 0, lambda t: t <= 0, lambda t: t.abs() < 3.5):
        assert_close(
            (pooled.weights * is_counted(pooled.s[..., 0])).sum(-1),
            (weights * is_counted(scores)).sum(-1),
        )


def test_the_compiled_scales_equal_plain_torch():
    uncertain = [laws.lognormal(1e6, cov=2.0), stats.t(3), stats.norm()]
    problem = QSIProblem([[1e-4], [1e-3]], uncertain, CriticalRegion(lower=0), 0.05)
    scales, X = Scales(problem, by_mass=True), problem.initial_design(13, seed=0)
    X = torch.cat([X, -X, 1e5 * X])
    compiled, plain = scales(X), scales(X.clone().requires_grad_())
    assert_close(compiled.given, plain.given, rtol=1e-13, atol=1e-13)
    assert_close(compiled.bent, plain.bent, rtol=1e-13, atol=1e-13)
