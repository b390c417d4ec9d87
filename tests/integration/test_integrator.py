import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.regimes import rare, small_sets
from botorch_qsi import (
    EEM,
    QSISUR,
    CriticalRegion,
    QSIProblem,
    QuantileSetEstimate,
    Study,
    fit_surrogate,
    laws,
)
from botorch_qsi.integration.over_uncertain.integrator import merge
from botorch_qsi.test_functions import OTLCircuit, Piston
from tests.helpers import quick, small_grid, stock_gp, unit_problem, waves


def estimate_from(problem, simulator, size):
    X = problem.initial_design(size, seed=0)
    return QuantileSetEstimate(fit_surrogate(X, simulator(X), problem), problem)


@given(st.integers(0, 1000), st.integers(40, 400), st.floats(-3, 3))
def test_merging_keeps_the_weight_on_each_side(seed, size, shift):
    rng = np.random.default_rng(seed)
    depths, weights = (
        torch.tensor(rng.normal(shift, 2, (2, size))),
        torch.tensor(rng.random((2, size))),
    )
    kept, merged = merge(depths[..., None], weights, depths, 16)
    torch.testing.assert_close(merged.sum(-1), weights.sum(-1))
    torch.testing.assert_close(
        (merged * (kept[..., 0] > 0)).sum(-1), (weights * (depths > 0)).sum(-1)
    )


@pytest.mark.parametrize("name", ["Turning4-1e-07", "ThreeOutputs-1e-05"])
def test_rare_failures_match_their_closed_form(name):
    problem, simulator, true_tau = rare.CASES[name]()
    estimate, x = estimate_from(problem, simulator, 150), problem.design_points(512)
    tau = true_tau(x)
    near = (tau / problem.alpha).log().abs().argsort()[:20]
    np.testing.assert_allclose(estimate.critical_probability(x[near]), tau[near], rtol=0.1)
    assert (estimate.contains(x) != (tau <= problem.alpha)).double().mean() < 0.005


def test_alpha_near_one_mirrors_alpha_near_zero():
    problem = QSIProblem([[0], [8]], [stats.norm()] * 2, CriticalRegion(upper=0), 1 - 1e-7)
    estimate = estimate_from(problem, lambda X: 0.6 * X[:, 1] + 0.8 * X[:, 2] - X[:, 0], 30)
    assert estimate.volume() == pytest.approx(stats.norm.isf(1e-7) / 8, abs=0.002)


@pytest.mark.slow
def test_the_four_branch_system_matches_brute_force():
    """Waarts's series system with k = 7, for which Schöbi et al. (2017) give 2.23e-3."""

    def margin(X):
        k, along, across = X[:, 0], (X[:, 1] + X[:, 2]) / 2**0.5, X[:, 1] - X[:, 2]
        return torch.minimum(3 + 0.1 * across**2 - along.abs(), k / 2**0.5 - across.abs())

    problem = QSIProblem([[6.9], [7.1]], [stats.norm()] * 2, CriticalRegion(upper=0), 0.0022)
    s = problem.uncertain_points(2**20)
    truth = (margin(torch.cat([0 * s[:, :1] + 7, s], dim=-1)) <= 0).double().mean().item()
    assert truth == pytest.approx(2.23e-3, rel=0.02)
    estimate = estimate_from(problem, margin, 300)
    assert estimate.critical_probability([7.0]).item() == pytest.approx(truth, rel=0.1)


def test_the_error_of_the_sum_is_in_the_intervals_of_an_exact_model():
    problem = QSIProblem([[0], [1]], [laws.normal(0, std=1)] * 6, CriticalRegion(lower=12), 0.05)
    estimate = estimate_from(problem, lambda X: X[:, 1:].square().sum(-1) - X[:, 0], 90)
    x = torch.linspace(0.4, 0.8, 20, dtype=torch.double)
    (low, high), tau = estimate.credible_interval(x, 0.99), torch.tensor(stats.chi2(6).sf(12 + x))
    assert ((low < tau) & (tau < high)).double().mean() >= 0.85
    assert ((high - low > 0) & (high - low < 0.015)).all()


@pytest.mark.slow
def test_many_scenarios_are_subsampled_without_bias():
    scenarios = np.random.default_rng(0).standard_t(5, (30_000, 2))
    problem = QSIProblem([[0], [9]], scenarios, CriticalRegion(lower=0), 0.005)
    estimate = estimate_from(problem, lambda X: X[:, 1] + X[:, 2] - X[:, 0], 25)
    assert 9 - 9 * estimate.volume() == pytest.approx(
        np.quantile(scenarios.sum(1), 0.995), abs=0.02
    )


@pytest.mark.parametrize("volume", [1e-4, 1e-9])
def test_a_tiny_ball_has_its_volume_and_uniform_samples(volume):
    radius = (volume / (np.pi**2 / 2)) ** 0.25
    region = CriticalRegion(lower=radius**2 * 1.9)
    problem = QSIProblem([[0] * 4, [1] * 4], [stats.uniform()], region, 0.1)
    estimate = estimate_from(
        problem, lambda X: (X[:, :4] - 0.4).square().sum(-1) + X[:, 4] * radius**2, 60
    )
    distances = (estimate.sample(200, seed=0) - 0.4).norm(dim=-1)
    reach = distances.max().item()
    assert reach == pytest.approx(radius, rel=0.5)
    assert estimate.volume() == pytest.approx(np.pi**2 / 2 * reach**4, rel=0.12)
    assert stats.kstest((distances / reach) ** 4, "uniform").pvalue > 0.001


@pytest.mark.slow
def test_both_islands_are_sampled():
    case = small_sets.CASES["Islands"]()
    study = Study(case.problem, seed=0)
    study.run(case.simulator, 60, batch_size=2)
    x = study.estimate().sample(200, seed=0)
    assert (x[:, 0] < 0.5).double().mean() == pytest.approx(0.5, abs=0.15)
    assert case.is_safe(x).double().mean() > 0.85


@pytest.mark.parametrize(("kind", "volume"), [(Piston, 4.8e-6), (OTLCircuit, 7.9e-7)])
def test_the_sequels_cases_have_their_published_volumes(kind, volume):
    case = small_sets.CASES[kind.__name__]()
    unit = torch.lerp(
        *case.boxes[0],
        torch.tensor(stats.qmc.Sobol(kind().problem.design_dim, seed=0).random(4096)),
    )
    share = case.is_safe(torch.lerp(*case.problem.design_bounds, unit)).double().mean()
    assert share * case.boxes[0].diff(dim=0).prod() == pytest.approx(volume, rel=0.1)


def test_a_relative_tolerance_stops_on_a_small_set():
    problem = QSIProblem(
        [[0, 0], [1, 1]], [stats.uniform(0, 0.01)], CriticalRegion(lower=0.019), 0.1
    )
    study = Study(problem, seed=0, acquisition=quick)
    assert study.run(lambda X: X.sum(-1), 30, relative_tolerance=0.2).reason == "tolerance"
    assert study.estimate().volume() == pytest.approx(0.01**2 / 2, rel=0.2)


def test_an_empty_set_says_how_sure_that_is_and_runs_go_to_the_likeliest_design():
    problem = unit_problem(CriticalRegion(lower=0.5))
    estimate = estimate_from(problem, lambda X: X.sum(-1), 12)
    assert (estimate.volume(), estimate.relative_error()) == (0, np.inf)
    assert "empty" in estimate.summary()
    assert "under 1%" in estimate.summary()
    assert QSISUR(estimate.model, problem, seed=0).candidates()[0, 0] < 0.05


def test_eem_equals_the_flips_of_refitted_means():
    X, grid = unit_problem().initial_design(8, seed=0), small_grid()
    model, point = stock_gp(X, waves(X)[:, :1], outcome_transform=None), X.new_tensor([[0.6, 0.7]])
    blocks, observed = (
        grid.blocks()[0],
        model.posterior(point, observation_noise=True),
    )

    def members(source):
        return (source.posterior(blocks).mean[..., 0] >= 1).double() @ grid.s_weights <= 0.3

    expected = 0.0
    for node, weight in np.transpose(np.polynomial.hermite_e.hermegauss(10)).tolist():
        y = observed.mean + node * observed.variance.sqrt()
        after = model.condition_on_observations(point, y.detach(), noise=X.new_full((1, 1), 1e-4))
        expected += weight / (2 * np.pi) ** 0.5 * (members(after) != members(model)).numpy().mean()
    assert expected > 0.01
    assert EEM(model, unit_problem(), grid=grid)(point[None]).item() == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize("num_s", [3, 100, 999])
def test_any_number_of_scenarios_can_be_asked_for(num_s):
    scenarios = stats.norm.ppf(np.arange(0.5, 1000) / 1000)
    problem = QSIProblem([[0], [5]], scenarios, CriticalRegion(lower=0), 0.01)
    model = estimate_from(problem, lambda X: X[:, 1] - X[:, 0], 12).model
    estimate = QuantileSetEstimate(model, problem, num_s=num_s)
    low, high = estimate.credible_interval([2.0])
    assert low <= (scenarios >= 2).mean() <= high


def test_a_switch_that_is_seldom_on_may_decide():
    uncertain = [stats.bernoulli(0.002), *[stats.norm()] * 4]
    problem = QSIProblem([[0], [4]], uncertain, CriticalRegion(lower=4), 0.001)
    estimate = estimate_from(problem, lambda X: X[:, 0] + 2 * X[:, 1] + 0.05 * X[:, 2:].sum(-1), 40)
    assert estimate.volume() == pytest.approx(0.5, abs=0.02)  # at x = 2, half of those cases fail
