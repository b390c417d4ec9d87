"""A model of several members, against sums over those members that share no code with ours."""

import io

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Normalize
from scipy import special, stats
from torch.testing import assert_close

from botorch_qsi import EEM, QSISUR, JointSUR, QuantileSetEstimate, Ranjan, fit_surrogate
from botorch_qsi.utils.points import product_points
from tests.helpers import small_grid, unit_problem, waves

PROBLEM, GRID = unit_problem(), small_grid()
X = PROBLEM.initial_design(9, seed=0)
Y = waves(X)[:, :1]
LENGTHS = torch.tensor([[0.15, 0.2], [0.5, 2.0], [1.5, 0.6]], dtype=torch.double)


def map_ensemble():
    taus = torch.tensor([0.05, 0.1, 1.0], dtype=torch.double)
    model = EnsembleMapSaasSingleTaskGP(X, Y, 0 * Y + 1e-4, 3, taus, input_transform=Normalize(2))
    model.covar_module.base_kernel.lengthscale = LENGTHS[:, None]
    model.covar_module.outputscale = torch.tensor([1.0, 2.0, 4.0], dtype=torch.double)
    return model.eval()


def fully_bayesian():
    model = SaasFullyBayesianSingleTaskGP(X, Y, 0 * Y + 1e-4)
    scales = torch.tensor([1.0, 2.0, 4.0], dtype=torch.double)
    model.load_mcmc_samples(
        {"lengthscale": LENGTHS[:, None], "outputscale": scales, "mean": scales / 9}
    )
    return model.eval()


def membership(mean, covariance, rng):
    """π of one design, from the `... x n_s` means and one covariance of its block."""
    values, vectors = np.linalg.eigh(covariance)
    paths = (
        special.ndtri(stats.qmc.Sobol(len(values), rng=rng).random(1024))
        @ (vectors * values.clip(0) ** 0.5).T
    )
    return (((mean[..., None, :] + paths >= 1) @ GRID.s_weights.numpy()) <= 0.3).mean(-1)


@torch.no_grad()
def by_bayes_rule(model, point):
    """Each design's π, and J after a run at `point`, with each outcome reweighting the members."""
    rng, now, later = np.random.default_rng(0), [], 0.0
    outcome = model.posterior(point[None])
    centres, widths = outcome.mean.flatten().numpy(), outcome.variance.flatten().sqrt().numpy()
    levels = special.ndtri((np.arange(20) + 0.5) / 20)
    y = (centres[:, None] + widths[:, None] * levels).ravel()  # equally likely outcomes
    weights = special.softmax(stats.norm.logpdf(y[:, None], centres, widths), axis=1)
    for block in product_points(GRID.x, GRID.s):
        joint = model.posterior(torch.cat([point[None], block])).distribution
        before, after = [], []
        for mean, C in zip(joint.mean.numpy(), joint.covariance_matrix.numpy(), strict=True):
            gain = C[0, 1:] / C[0, 0]
            before.append(membership(mean[1:], C[1:, 1:], rng))
            moved = mean[1:] + (y - mean[0])[:, None] * gain
            after.append(membership(moved, C[1:, 1:] - np.outer(gain, C[0, 1:]), rng))
        pi = (np.stack(after, axis=1) * weights).sum(1)
        later += np.minimum(pi, 1 - pi).mean() / len(GRID.x)
        now.append(np.mean(before))
    return np.array(now), later


@pytest.mark.parametrize("build", [map_ensemble, fully_bayesian])
def test_an_ensemble_is_read_as_a_mixture(build):
    model, point = build(), torch.tensor([0.57, 0.05], dtype=torch.double)
    pi, later = by_bayes_rule(model, point)
    estimate = QuantileSetEstimate(model, PROBLEM, grid=GRID, num_paths=3072)
    assert estimate.membership_probability(GRID.x).numpy() == pytest.approx(pi, abs=0.04)
    posterior = model.posterior(product_points(GRID.x, GRID.s).flatten(0, 1))
    chances = torch.special.ndtr((posterior.mean - 1) / posterior.variance.sqrt()).mean(0)
    expected = chances.view(len(GRID.x), -1).detach() @ GRID.s_weights
    assert_close(estimate.critical_probability(GRID.x), expected, atol=2e-3, rtol=0)

    acqf = QSISUR(model, PROBLEM, grid=GRID, num_paths=1536, num_nodes=21, seed=0)
    now = np.minimum(pi, 1 - pi).mean()
    assert acqf.uncertainty.item() == pytest.approx(now, abs=0.01)
    assert acqf.expected_uncertainty(point[None]).item() == pytest.approx(later, abs=0.01)
    assert later < now - 0.015  # more than the tolerance, so no gain at all would fail


@pytest.mark.parametrize("kind", [QSISUR, EEM, JointSUR, Ranjan])
def test_every_criterion_takes_an_ensemble_with_pending_points(kind):
    acqf = kind(map_ensemble(), PROBLEM, seed=0, num_candidates=30, X_pending=[[0.4, 0.6]])
    values = acqf(torch.cat([acqf.candidates(), X[:1]])[:, None])
    assert values[:-1].max() > values[-1]  # a point that was run already is worth less


def test_a_saved_state_restores_a_surrogate_without_unpickling_a_class():
    points = PROBLEM.initial_design(20, seed=0)
    y = (3 * waves(points)[:, 0]).exp()
    saved = fit_surrogate(points, y, PROBLEM, crashed_X=[[0.5, 0.5]])
    saved = saved.condition_on_observations(X[:1], Y[:1].exp())
    torch.save(saved.state_dict(), file := io.BytesIO())
    other = fit_surrogate(X, Y, PROBLEM, family="paper")
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for moment in ("mean", "variance"):
        assert_close(*(getattr(model.posterior(X), moment) for model in (other, saved)))
    assert_close(other.weights, saved.weights)
    with pytest.raises(UnsupportedError, match="fit_surrogate"):
        type(saved)(saved.outputs).state_dict()
