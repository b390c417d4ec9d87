import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf_discrete
from scipy import integrate, special, stats
from torch.testing import assert_close

from botorch_qsi import (
    Bichon,
    ContourEntropy,
    CriticalRegion,
    JointSUR,
    Misclassification,
    Ranjan,
    Straddle,
    Study,
    TargetedIMSE,
)
from botorch_qsi.acquisition import STRATEGIES
from botorch_qsi.acquisition.closed_forms import log_feasibility, misclassification_drop
from tests.helpers import MEASURES, ramp, ramp_error, stock_gp, unit_problem, waves

PROBLEM = unit_problem()
X = PROBLEM.initial_design(8, seed=0)
MODEL = stock_gp(X, waves(X)[:, :1], outcome_transform=None)
POINTS = PROBLEM.initial_design(6, seed=1)
BASELINES = [JointSUR, TargetedIMSE, Ranjan, Bichon, Straddle, Misclassification, ContourEntropy]


@torch.no_grad()
def laws(points):
    posterior = MODEL.posterior(points)
    return stats.norm(posterior.mean[:, 0].numpy(), posterior.variance[:, 0].sqrt().numpy())


@pytest.mark.parametrize(("kind", "power"), [(Ranjan, 2), (Bichon, 1)])
def test_feasibility_criteria_match_quadrature(kind, power):
    law = laws(POINTS)
    band = 1.96 * law.std()
    y = 1 + np.linspace(-band, band, 20001)
    expected = integrate.trapezoid((band**power - abs(y - 1) ** power) * law.pdf(y), y, axis=0)
    np.testing.assert_allclose(kind(MODEL, PROBLEM)(POINTS[:, None]).exp(), expected, rtol=1e-4)


def test_the_other_pointwise_criteria_match_their_definitions():
    law, interval = laws(POINTS), unit_problem(CriticalRegion(0.2, 1.0))
    straddle = Straddle(MODEL, PROBLEM)(POINTS[:, None])
    np.testing.assert_allclose(straddle, 1.96 * law.std() - abs(law.mean() - 1), rtol=1e-5)
    for problem, p in ((PROBLEM, law.sf(1)), (interval, law.cdf(1) - law.cdf(0.2))):
        for kind, measure in (
            (Misclassification, "misclassification"),
            (ContourEntropy, "entropy"),
        ):
            values = kind(MODEL, problem)(POINTS[:, None]).exp()
            np.testing.assert_allclose(values, MEASURES[measure](p), rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("kind", [JointSUR, TargetedIMSE])
@pytest.mark.parametrize(("q", "num_pending"), [(1, 0), (2, 0), (1, 1)])
@torch.no_grad()
def test_look_ahead_criteria_match_monte_carlo(kind, q, num_pending):
    new = POINTS[: q + num_pending]
    acqf = kind(MODEL, PROBLEM, num_points=60, X_pending=new[q:], seed=0)
    law = laws(acqf.points)
    joint = MODEL.posterior(torch.cat([new, acqf.points])).distribution.covariance_matrix
    observed = MODEL.posterior(new, observation_noise=True).distribution.covariance_matrix
    cross = joint[: len(new), len(new) :].numpy()
    loadings = np.linalg.solve(np.linalg.cholesky(observed), cross)
    variance = law.var() - (loadings**2).sum(0)
    expected = (variance * law.pdf(1)).mean()
    if kind is JointSUR:
        outcomes = special.ndtri(stats.qmc.Sobol(len(new), rng=0).random(2**14))
        expected = special.ndtr(-abs(law.mean() + outcomes @ loadings - 1) / variance**0.5).mean()
    assert acqf.expected_uncertainty(new[None, :q]).item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("power", [1, 2])
def test_closed_forms_stay_finite_and_ordered_in_the_tails(power):
    distance = torch.logspace(-1, 6, 3000, dtype=torch.double, requires_grad=True)
    values = log_feasibility(distance, 1.96, power)
    assert (values.diff() < 0).all()
    assert torch.autograd.grad(values.sum(), distance)[0].isfinite().all()
    explained = torch.linspace(0.75, 1, 500, dtype=torch.double)
    for far in (1.0, 10.0, 40.0):
        assert (misclassification_drop(torch.tensor(far).double(), explained).diff() > 0).all()


@pytest.mark.parametrize("kind", BASELINES)
@pytest.mark.parametrize("threshold", [1.0, 300.0])
def test_gradients_match_finite_differences(kind, threshold):
    acqf = kind(MODEL, unit_problem(CriticalRegion(lower=threshold)), seed=0)
    points = POINTS[:2, None].clone().requires_grad_()
    assert torch.autograd.gradcheck(acqf, points, atol=1e-4, rtol=1e-2)


@pytest.mark.parametrize("kind", BASELINES)
def test_a_batch_spreads_out(kind):
    acqf = kind(MODEL, PROBLEM, num_candidates=200, seed=0)
    batch, _ = optimize_acqf_discrete(acqf, q=3, choices=acqf.candidates())
    assert torch.pdist(batch).min() > 0.03
    assert_close(kind(MODEL, PROBLEM, num_candidates=200, seed=0).candidates(), acqf.candidates())


@pytest.mark.parametrize("kind", BASELINES[:5])
def test_those_that_need_one_threshold_say_so(kind):
    with pytest.raises(ValueError, match="single threshold"):
        kind(MODEL, unit_problem(CriticalRegion(0, 1)))


@pytest.mark.parametrize("kind", STRATEGIES.values())
def test_swapping_one_name_swaps_the_strategy(kind):
    study = Study(PROBLEM, seed=0, acquisition=kind, num_initial=8, family="paper")
    study.run(ramp, 11)
    assert len(study.train_X.unique(dim=0)) == 11
    assert ramp_error(study.estimate()) < 0.02
