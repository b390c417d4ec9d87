"""Limits apply to what the simulator returns: counts, rounded numbers and mostly zero outputs."""

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from botorch_qsi import QSISUR, CriticalRegion, QSIProblem, QuantileSetEstimate, fit_surrogate
from botorch_qsi.models.gp.hurdle import Hurdle
from botorch_qsi.models.gp.propagation import _truncate
from botorch_qsi.models.outputs.discrete import ObservedValues

RNG = np.random.default_rng(0)
POINTS = torch.from_numpy(RNG.random((60, 2)))
DEMAND = stats.norm(5, 1)


def queue_problem(region):
    return QSIProblem([[0], [6]], [DEMAND], region, 0.05)


def backlog(X):
    return (X[:, 0] + X[:, 1] - 3).floor()


@given(st.sampled_from([1, 0.25, 5, 1 / 12]), st.integers(1, 7), st.floats(0, 0.99))
def test_all_limits_between_two_possible_values_have_one_threshold(step, count, fraction):
    observed = ObservedValues(POINTS, step * (9 * POINTS[:, 0]).floor())
    upper = observed.threshold(step * (count + fraction), is_upper=True, passes_within=True)
    lower = observed.threshold(step * (count - fraction), is_upper=False, passes_within=True)
    assert (lower, upper) == pytest.approx((step * (count - 0.5), step * (count + 0.5)))


@pytest.mark.parametrize("limit", [0, 0.5, 0.99])
def test_a_count_that_has_shown_only_two_values(limit):
    observed = ObservedValues(POINTS, (POINTS[:, 0] > 0.9).double())
    assert observed.threshold(limit, is_upper=True, passes_within=True) == 0.5


def test_a_continuous_output_keeps_its_limit_and_is_not_relaxed_on_a_grid_of_runs():
    assert ObservedValues(POINTS, POINTS.sum(-1)).threshold(1.0, True, True) == 1.0
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 7, dtype=torch.double)] * 2)
    assert ObservedValues(grid, grid.sum(-1)).threshold(1.0, True, True) == 1.0


@pytest.mark.parametrize(
    "region",
    [
        CriticalRegion.outside(upper=6),
        CriticalRegion.outside(upper=6.99),
        CriticalRegion(lower=7),
        CriticalRegion(lower=6.01),
    ],
)
def test_every_way_to_state_a_limit_on_a_count_gives_the_true_set(region):
    problem = queue_problem(region)
    X = problem.initial_design(80, seed=0)
    estimate = QuantileSetEstimate(fit_surrogate(X, backlog(X), problem), problem)
    edge = 10 - DEMAND.isf(0.05)
    assert estimate.volume() == pytest.approx(edge / 6, abs=0.02)  # half a step is 0.083


def test_a_stock_model_of_a_count_gets_the_same_correction():
    X = queue_problem(CriticalRegion(lower=7)).initial_design(40, seed=0)
    model = SingleTaskGP(X, backlog(X)[:, None], input_transform=Normalize(2))
    problems = [queue_problem(CriticalRegion.outside(upper=limit)) for limit in (6, 6.99)]
    first, second = (QuantileSetEstimate(model, p).critical_probability([3.3]) for p in problems)
    assert first.item() == pytest.approx(second.item()) and 0.01 < first < 0.5


@given(st.floats(-6, 4), st.floats(0.01, 8))
def test_the_moments_of_an_interval_are_those_of_a_truncated_normal(score, width):
    log_probability, mean, share = _truncate(np.array([score]), np.array([width]))
    exact = stats.truncnorm(-score, width - score)
    mass = stats.norm.sf(-score) - stats.norm.sf(width - score)
    assert np.r_[log_probability, mean, 1 - share] == pytest.approx(
        [np.log(mass), exact.mean(), exact.var()], abs=1e-6
    )


def leak(X):
    """Zero until a seal gives way, and then at once of a size that the design sets."""
    return (X[:, 1] > 0.8) * (2 * X[:, 0] + X[:, 2]).exp()


LEAK = QSIProblem([[0], [1]], [stats.uniform()] * 2, CriticalRegion.outside(upper=4), 0.05)


@pytest.fixture(scope="module")
def leak_model():
    X = LEAK.initial_design(100, seed=0)
    return fit_surrogate(X, leak(X), LEAK)


def test_a_mostly_zero_output_has_the_right_risk(leak_model):
    x = np.linspace(0, 1, 11)
    truth = 0.2 * (1 - np.log(4) + 2 * x).clip(0, 1)
    estimate = QuantileSetEstimate(leak_model, LEAK)
    assert estimate.critical_probability(x).numpy() == pytest.approx(truth, abs=0.025)
    assert not estimate.contains(x[truth > 0.06], confidence=0.95).any()


def test_a_hurdle_model_works_as_a_botorch_model(leak_model):
    X = torch.tensor([[0.5, 0.3, 0.5], [0.5, 0.95, 0.5]], dtype=torch.double)
    mean = leak_model.posterior(X).mean[:, 0]
    assert mean.tolist() == pytest.approx(leak(X).tolist(), abs=0.1)
    edge = X.new_tensor([[0.5, 0.79, 0.5]])
    updated = leak_model.condition_on_observations(edge, leak(edge)[:, None])
    assert updated.posterior(edge).mean < leak_model.posterior(edge).mean
    acqf = QSISUR(leak_model, LEAK, seed=0)
    points = acqf.candidates()[:20, None].requires_grad_()
    acqf(points).sum().backward()
    assert points.grad.isfinite().all() and points.grad.any()


def test_an_output_that_is_merely_clipped_gets_no_gate():
    X = LEAK.initial_design(60, seed=0)
    model = fit_surrogate(X, (4 * X.sum(-1) - 6).relu(), LEAK)
    assert not isinstance(model.outputs[0].latent, Hurdle)


def test_a_lower_limit_at_the_floor_is_not_taken_for_a_ceiling():
    problem = LEAK.replace(critical_region=CriticalRegion.outside(lower=0, upper=4))
    X = problem.initial_design(15, seed=0)
    assert not isinstance(fit_surrogate(X, leak(X), problem).outputs[0].latent, Hurdle)
