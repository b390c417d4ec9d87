"""Simulators with randomness of their own, in a plain BoTorch loop, against known laws."""

import copy

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from botorch_qsi import (
    EEM,
    QSISUR,
    CriticalRegion,
    Design,
    IntegrationGrid,
    Misclassification,
    QSIProblem,
    QuantileSetEstimate,
    fit_surrogate,
    laws,
)
from botorch_qsi.models.features.inputs import Scales
from botorch_qsi.models.scatter import fit as fitting
from botorch_qsi.models.scatter.fields import Pools
from botorch_qsi.models.scatter.intervals import Intervals
from botorch_qsi.models.scatter.likelihood import Density

ALPHA = 0.05


def line(limits, alpha=ALPHA, **options):
    return QSIProblem.define(
        {"x": (0, 1)}, specs={"y": limits}, alpha=alpha, stochastic=True, **options
    )


def spread(n):
    return torch.linspace(0, 1, n, dtype=torch.double)[:, None]


def two_humps(x, rng):
    return np.where(
        rng.random(x.shape) < 0.3 * x**2, rng.normal(400, 40, x.shape), rng.geometric(0.4, x.shape)
    )


# For each shape: a run, its limits, and the true probability of breaking them.
SHAPES = {
    "skewed": (
        lambda x, rng: rng.lognormal(2 * x, 0.6),
        (None, 8),
        lambda x: stats.lognorm.sf(8, 0.6, scale=np.exp(2 * x)),
    ),
    "extreme": (
        lambda x, rng: rng.gumbel(5 * x - 20),
        (None, -14),
        lambda x: stats.gumbel_r.sf(6 - 5 * x),
    ),
    "widening": (
        lambda x, rng: rng.normal(0, 1 + 2 * x),
        (-3.3, None),
        lambda x: stats.norm.cdf(-3.3, 0, 1 + 2 * x),
    ),
    "two limits": (
        lambda x, rng: rng.normal(2 * x),
        (-3, 2.6),
        lambda x: stats.norm.cdf(-3, 2 * x) + stats.norm.sf(2.6, 2 * x),
    ),
    "counts": (
        lambda x, rng: rng.poisson(0.5 + 4 * x),
        (None, 5),
        lambda x: stats.poisson.sf(5, 0.5 + 4 * x),
    ),
    "a lump": (
        lambda x, rng: np.maximum(rng.normal(4 * x - 3.5), 0),
        (None, 0),
        lambda x: stats.norm.cdf(4 * x - 3.5),
    ),
    "two humps": (two_humps, (None, 100), lambda x: 0.3 * x**2),
    "pass or fail": (
        lambda x, rng: rng.logistic(8 * x - 7) < 0,
        (1, None),
        lambda x: stats.logistic.cdf(8 * x - 7),
    ),
    "hardly any scatter": (
        lambda x, rng: rng.normal(np.exp(x), 0.003),
        (None, 2),
        lambda x: stats.norm.sf(2, np.exp(x), 0.003),
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_of_scatter_gives_its_own_tail(shape):
    run, limits, truth = SHAPES[shape]
    problem, X = line(limits), spread(1500)
    model = fit_surrogate(X, run(X.numpy(), np.random.default_rng(0)).astype(float), problem)
    estimate, edge = (
        QuantileSetEstimate(model, problem),
        optimize.brentq(lambda x: truth(x) - ALPHA, 0, 1),
    )
    low, high = estimate.credible_interval([[edge]], 0.99)
    assert low < ALPHA < high < 3 * ALPHA
    assert estimate.contains(spread(200)).double().mean() == pytest.approx(edge, abs=0.08)


def test_the_gradient_of_the_density_is_that_of_its_value(monkeypatch):
    found = []
    monkeypatch.setattr(fitting, "QuantileLatent", lambda *parts: found.append(parts[3]))
    X, rng = spread(60), np.random.default_rng(0)
    pools = Pools.of(Scales(line((None, 3)), by_mass=True), X)
    y = np.maximum(rng.gumbel(3 * X.numpy()[:, 0]), 1)
    fitting.fit_output(pools, X, y, (False, True), np.array([-np.inf, 3]))
    model, weights = found[0].model, found[0].weights + rng.normal(0, 0.1, len(found[0].weights))
    steps = 1e-6 * np.eye(len(weights))
    slopes = [Density(model, weights + h).value - Density(model, weights - h).value for h in steps]
    assert Density(model, weights).gradient == pytest.approx(np.array(slopes) / 2e-6, abs=1e-3)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.sampled_from([-7.0, 0.0, 1.0, 2.0, 2.5, 1e9]), min_size=2, max_size=30),
    st.sampled_from([0.0, 2.0, 5.0]),
)
def test_no_result_moves_across_its_limit(values, limit):
    y, beyond = np.array(values), np.nextafter([limit], np.inf)
    intervals = Intervals.of(y, np.array([-np.inf, limit]), (False, True))
    middles = (intervals.edges[intervals.ends[0]] + intervals.edges[intervals.ends[1]]) / 2
    assert (np.diff(intervals.edges) > 0).all()
    assert (intervals.edges[intervals.ends[1]][y > limit] > intervals.position(beyond)).all()
    assert (intervals.edges[intervals.ends[0]][y <= limit] < intervals.position(beyond)).all()
    assert (np.diff(middles[np.argsort(y)]) >= 0).all()


@pytest.mark.parametrize("correlation", [0.0, 0.97])
def test_outputs_of_one_run_scatter_together(correlation):
    specs = {"a": (None, 2), "b": (None, np.exp(2))}
    problem = QSIProblem.define({"x": (0, 1)}, specs=specs, alpha=0.2, stochastic=True)
    law, X = stats.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]]), spread(2000)
    Y = X.numpy() + law.rvs(2000, random_state=0)
    Y[:, 1] = np.exp(Y[:, 1])
    estimate = QuantileSetEstimate(fit_surrogate(X, Y, problem), problem)
    assert estimate.critical_probability([[0.7]]) == pytest.approx(
        1 - law.cdf([1.3, 1.3]), rel=0.15
    )
    assert estimate.breakdown([0.7])["b"] == pytest.approx(stats.norm.sf(1.3), rel=0.2)


@pytest.fixture(scope="module")
def mixed():
    """y = x + s + ε / 2, with both S and ε standard normal."""
    problem = QSIProblem.define(
        {"x": (0, 2)}, {"s": stats.norm()}, specs={"y": (None, 3)}, alpha=ALPHA, stochastic=True
    )
    X = problem.initial_design(400, seed=0)
    Y = X.sum(-1, keepdim=True) + torch.from_numpy(
        np.random.default_rng(0).normal(0, 0.5, (400, 1))
    )
    return problem, X, Y, fit_surrogate(X, Y, problem)


def test_own_randomness_adds_to_the_uncertain_inputs_and_has_its_share(mixed):
    problem, _, _, model = mixed
    estimate, spread_ = QuantileSetEstimate(model, problem), np.hypot(1, 0.5)
    edge = 3 - stats.norm.isf(ALPHA) * spread_
    assert estimate.volume() == pytest.approx(edge / 2, abs=0.05)
    assert estimate.best_design(lambda x: -x).values["x"] == pytest.approx(edge - 0.05, abs=0.1)

    def total_index(kept):
        both = stats.multivariate_normal([0, 0], [[1, kept], [kept, 1]]).cdf(
            [stats.norm.ppf(ALPHA)] * 2
        )
        return (ALPHA - both) / (ALPHA * (1 - ALPHA))

    expected = {"s": total_index(0.2), "own randomness": total_index(0.8)}
    assert estimate.sensitivity([edge]) == pytest.approx(expected, abs=0.06)


def test_other_limits_a_users_grid_and_a_saved_model_agree(mixed):
    problem, X, Y, model = mixed
    lower = QuantileSetEstimate(model, problem.replace(specs={"y": (-1.5, None)}))
    assert lower.critical_probability([[0.3]]) == pytest.approx(
        stats.norm.cdf(-1.8, 0, 1.118), rel=0.25
    )
    grid = IntegrationGrid(2 * spread(30), [[-1.0], [1.5]])
    low, high = QuantileSetEstimate(model, problem, grid=grid).credible_interval([[1.0]], 0.99)
    assert 0 < low < stats.norm.sf(1) / 2 < high < 0.15
    assert QSISUR(model, problem, grid=grid, seed=0)(torch.tensor([[[1.0, 1.5]]])) > 0
    other = copy.deepcopy(fit_surrogate(X[:50], Y[:50], problem))
    assert (
        other.condition_on_observations(X[50:], Y[50:])
        .posterior(X[:3])
        .mean.allclose(model.posterior(X[:3]).mean)
    )
    other.load_state_dict(model.state_dict())
    assert other.posterior(X[:3]).mean.allclose(X[:3].sum(-1, keepdim=True), atol=0.25)


def test_a_users_gp_scatters_by_its_noise_and_its_gain_is_that_of_real_fantasies():
    problem, X = line((None, 1.5)), spread(25)
    Y = 2 * X + torch.from_numpy(np.random.default_rng(0).normal(0, 0.3, (25, 1)))
    model = SingleTaskGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    x = spread(101)
    with torch.no_grad():
        run, latent = (model.posterior(x, observation_noise=noisy) for noisy in (True, False))
    mean, covariance = (
        latent.mean[:, 0].numpy(),
        latent.distribution.covariance_matrix.detach().numpy(),
    )
    noise, variance = (run.variance - latent.variance)[0].item(), covariance.diagonal()
    tau = QuantileSetEstimate(model, problem).critical_probability(x[50:70])
    assert tau.numpy() == pytest.approx(
        stats.norm.sf(1.5, mean, np.sqrt(variance + noise))[50:70], rel=0.08
    )

    def uncertainty(mean, variance):
        inside = stats.norm.cdf(1.5 - stats.norm.isf(ALPHA) * noise**0.5, mean, np.sqrt(variance))
        return np.minimum(inside, 1 - inside).mean()

    outcomes, acqf = (
        stats.norm.ppf((np.arange(400) + 0.5) / 400)[:, None],
        QSISUR(model, problem, seed=0),
    )
    for i in (30, 50, 70):
        moves = covariance[i] / np.sqrt(variance[i] + noise)
        gain = 1 - uncertainty(mean + outcomes * moves, variance - moves**2) / uncertainty(
            mean, variance
        )
        assert acqf(x[i, None, None]).item() == pytest.approx(gain, rel=0.2, abs=0.001)
    # A repeat is worth something, and a batch is worth the same with part of it pending.
    pair = acqf(x[[50, 50]][None])
    assert acqf(x[50, None, None]) < pair < 2 * acqf(x[50, None, None])
    acqf.set_X_pending(x[50, None])
    assert acqf(x[50, None, None]).item() == pytest.approx(pair.item(), rel=1e-4)


def pass_or_fail_loop(seed):
    """The last criterion, and the true risks of the 60 designs that were chosen."""
    run, limits, truth = SHAPES["pass or fail"]
    problem, rng, X = line(limits), np.random.default_rng(seed), spread(30)
    Y = run(X.numpy(), rng).astype(float)
    for _ in range(6):
        acqf = QSISUR(fit_surrogate(X, Y, problem), problem, seed=seed)
        new = optimize_acqf_discrete(acqf, 10, acqf.candidates())[0]
        X, Y = torch.cat([X, new]), np.vstack([Y, run(new.numpy(), rng)])
    return acqf, truth(X[30:, 0].numpy())


@pytest.mark.slow
def test_the_loop_spends_its_runs_near_the_edge():
    # One loop's share varies from 0.5 to 1, so the mean of eight has a standard error of 0.06.
    risks = np.concatenate([pass_or_fail_loop(seed)[1] for seed in range(8)])
    assert np.mean((risks > 0.01) & (risks < 0.5)) > 0.75  # which is 57% of the box


def test_the_criteria_serve_a_pass_or_fail_output_and_have_gradients():
    acqf, _ = pass_or_fail_loop(0)
    model, problem = acqf.model, acqf.problem
    value = optimize_acqf(acqf, problem.bounds, 1, 2, 16, options={"seed": 0, "maxiter": 5})[1]
    assert value > 0.9 * acqf(spread(50)[:, None]).max()
    for kind in (EEM, Misclassification):
        other = kind(model, problem, seed=0, num_candidates=50)
        assert optimize_acqf_discrete(other, 2, other.candidates())[0].min() > 0.3


def test_catalogues_categories_crashes_and_a_risk_for_each_spec_go_together():
    problem = QSIProblem.define(
        {"n": Design(values=[1, 2, 3]), "kind": Design(values=["a", "b"])},
        {"day": laws.categorical({"calm": 0.8, "busy": 0.2})},
        specs={"wait": (None, 6), "stock": (-1, None)},
        alpha={"wait": 0.15, "stock": 0.3},
        crash_fails=True,
        stochastic=True,
    )
    X, rng = problem.initial_design(12, seed=0).repeat(100, 1), np.random.default_rng(0)
    n, kind, day = X.T.numpy()
    Y = np.column_stack([rng.normal(n + 2 * day + kind), rng.normal(0.5 * n)])
    crashed = rng.random(len(X)) < 0.1
    model = fit_surrogate(X[~crashed], Y[~crashed], problem, crashed_X=X[crashed])
    risks = QuantileSetEstimate(model, problem).critical_probability({"n": 3, "kind": "b"})[0]
    passing = 1 - np.array([0.8 * stats.norm.sf(2) + 0.1, stats.norm.sf(2.5)])
    assert risks.numpy() == pytest.approx(1 - 0.9 * passing, abs=0.045)
    acqf = QSISUR(model, problem, seed=0, num_candidates=40)
    assert problem.space.contains(optimize_acqf_discrete(acqf, 3, acqf.candidates())[0]).all()


def test_one_fixed_design_and_a_tail_that_the_runs_cannot_show():
    problem = QSIProblem(None, [stats.norm()], CriticalRegion(lower=5.5), stochastic=True)
    X, rng = problem.initial_design(200, seed=0), np.random.default_rng(0)
    model = fit_surrogate(X, rng.normal(X.numpy()), problem)
    estimate = QuantileSetEstimate(model, problem)
    low, high = estimate.credible_interval(level=0.99)
    assert low < stats.norm.sf(5.5 / 2**0.5) < high < 3e-3
    assert "assumed shape" in estimate.summary()
    assert (
        "assumed shape"
        not in QuantileSetEstimate(model, problem.replace(specs={"y1": (None, 2)})).summary()
    )
    acqf = QSISUR(model, problem, seed=0)
    assert optimize_acqf_discrete(acqf, 3, acqf.candidates())[0].min() > 1


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_runs_that_all_pass_or_all_fail_are_worth_only_their_number(value):
    problem = line((None, 0.5), alpha=0.001)
    estimate = QuantileSetEstimate(fit_surrogate(spread(40), [value] * 40, problem), problem)
    assert not estimate.contains(spread(5), confidence=0.95).any()
    assert estimate.critical_probability([[0.5]]) == pytest.approx(value, abs=0.08)


def test_a_lump_at_a_limit_and_a_constant_output_do_not_fail():
    specs = {"wait": (0, 1.2), "open": (0, 2), "spare": (None, None)}
    problem, X = (
        QSIProblem.define({"x": (0, 1)}, specs=specs, alpha=ALPHA, stochastic=True),
        spread(500),
    )
    waits = np.maximum(np.random.default_rng(0).normal(X.numpy(), 0.3), 0)
    model = fit_surrogate(X, np.hstack([waits, 1 + 0 * waits, 0 * waits]), problem)
    risks = QuantileSetEstimate(model, problem).critical_probability([[0.1], [0.9]])
    assert risks.numpy() == pytest.approx(stats.norm.sf(1.2, [0.1, 0.9], 0.3), rel=0.25, abs=0.01)
    assert "'wait' pile up at 0" in model.remarks[0]
    assert "too few" in fit_surrogate(X[::100], waits[::100], line((None, 1))).doubts[0]
    never = line((0, None))
    acqf = QSISUR(model := fit_surrogate(X, waits, never), never, seed=0)
    assert QuantileSetEstimate(model, never).volume() == 1
    assert acqf(acqf.candidates()[:, None]).isfinite().all()


def test_repeats_that_disagree_name_both_readings():
    problem = QSIProblem([[0], [1]], [stats.norm()], CriticalRegion(lower=3), ALPHA)
    X = problem.initial_design(10, seed=0).repeat(2, 1)
    Y = np.random.default_rng(0).normal(X.sum(-1).numpy(), 0.1)
    (remark,) = fit_surrogate(X, Y, problem).remarks
    assert "noisy=True" in remark and "stochastic=True" in remark
    assert not fit_surrogate(X, Y, problem, noisy=True).remarks


def test_what_cannot_be_served_is_refused_by_name(mixed):
    problem, X, Y, model = mixed
    with pytest.raises(ValueError, match="leave out `noisy`"):
        fit_surrogate(X, Y, problem, noisy=True)
    with pytest.raises(ValueError, match="say `stochastic=True`"):
        QSIProblem([[0], [1]], None, CriticalRegion(lower=1), ALPHA)
    with pytest.raises(ValueError, match="no run to choose"):
        QSIProblem.define(specs={"y": (None, 1)}, stochastic=True)
    with pytest.raises(ValueError, match="fitted with `stochastic=True`"):
        QuantileSetEstimate(model, QSIProblem([[0], [2]], [stats.norm()], CriticalRegion(3), ALPHA))
