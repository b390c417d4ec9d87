"""A coarse model beside the fine one, in a plain BoTorch loop."""

import numpy as np
import pytest
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf_discrete
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

from botorch_qsi import (
    EEM,
    QSISUR,
    Design,
    JointSUR,
    QSIProblem,
    QuantileSetEstimate,
    fit_surrogate,
    laws,
)

LEVELS = {"mesh": {"coarse": 1, "fine": 20}}


def define(fidelity=LEVELS, **options):
    design, uncertain = {"a": (0, 1), "b": (0, 1)}, {"s": stats.norm()}
    return QSIProblem.define(
        design, uncertain, specs={"y": (None, 3)}, alpha=0.05, fidelity=fidelity, **options
    )


def fine(X):
    a, b, s = X.T[:3]
    return (0.4 * torch.sin(7 * a) * torch.cos(5 * b) + 0.6 * b + 0.3 * s).exp()


COARSE = {
    "a factor": lambda X: 0.6 * fine(X),
    "other units": lambda X: 50 - 1e3 * fine(X),
    "a drifting factor": lambda X: fine(X) * (0.7 + 0.2 * X[:, 0]),
    "useless": lambda X: 2 + torch.sin(9 * X[:, 1] + 2 * X[:, 2]),
}


def simulate(X, coarse="a drifting factor"):
    return torch.where(X[:, -1] == 1, fine(X), COARSE[coarse](X))


def runs(num_coarse, num_fine):
    """Not nested."""
    alone = define().without_fidelity
    X = torch.cat([alone.initial_design(num_coarse, 0), alone.initial_design(num_fine, 1)])
    return torch.cat([X, (torch.arange(len(X)) >= num_coarse).double()[:, None]], dim=-1)


def error(model, problem):
    x = problem.design_points(512)
    truth = fine(torch.cat([x, torch.full_like(x[:, :1], stats.norm.isf(0.05))], dim=-1)) <= 3
    return (QuantileSetEstimate(model, problem).contains(x) != truth).double().mean()


@pytest.fixture(scope="module")
def fitted():
    X = runs(70, 7)
    return define(), X, fit_surrogate(X, simulate(X), define())


@pytest.mark.parametrize("coarse", ["a factor", "other units"])
def test_a_few_fine_runs_correct_many_coarse_ones(coarse):
    problem, X = define(), runs(70, 7)
    model = fit_surrogate(X, simulate(X, coarse), problem)
    alone = fit_surrogate(X[70:, :-1], fine(X[70:]), problem.without_fidelity)
    assert error(model, problem) < 0.03 < 0.12 < error(alone, problem.without_fidelity)


def test_the_model_passes_through_the_runs_of_both_levels_and_can_be_saved(fitted):
    problem, X, model = fitted
    posterior = model.posterior(X[:, None])
    assert posterior.mean.flatten().allclose(simulate(X), rtol=2e-3)
    assert posterior.variance.sqrt().max() < 0.02
    assert (
        model.outputs[0]
        .latent.mean(X / 2)
        .allclose(model.outputs[0].latent.marginals(X / 2)[0], atol=1e-5)
    )
    other = fit_surrogate(X[60:], simulate(X[60:]), problem)
    other.load_state_dict(model.state_dict())
    new = problem.initial_design(8, seed=3)
    assert other.posterior(new).mean.allclose(model.posterior(new).mean)
    told = model.condition_on_observations(new, simulate(new)[:, None])
    assert told.posterior(new).mean.flatten().allclose(simulate(new), rtol=2e-3)
    assert "the level below" in model.describe()


def test_the_value_is_the_gain_for_each_fine_runs_cost(fitted):
    problem, _, model = fitted
    acqf = QSISUR(model, problem, seed=0)
    X = acqf.candidates()[:20, None]
    gains = 1 - acqf.expected_uncertainty(X) / acqf.uncertainty
    assert X[:, 0, -1].tolist() == [1, 0] * 10
    assert acqf(X).allclose(gains * torch.tensor([1.0, 20.0]).repeat(10))
    costs = AffineFidelityCostModel({3: 0.5}, fixed_cost=0.5)
    other = QSISUR(model, problem, seed=0, cost_aware_utility=InverseCostWeightedUtility(costs))
    assert other(X).allclose(gains * torch.tensor([1.0, 2.0]).repeat(10))
    acqf.set_X_pending(X[0])
    assert acqf(X[:1]) < 1e-3 * gains[0]


@pytest.mark.parametrize(("coarse", "num_fine", "level"), [("a factor", 8, 0), ("useless", 20, 1)])
def test_runs_go_to_the_coarse_level_only_if_it_helps(coarse, num_fine, level):
    problem, X = define(), runs(20, num_fine)
    model = fit_surrogate(X, simulate(X, coarse), problem)
    for kind in (QSISUR, EEM)[: 2 - level]:
        acqf = kind(model, problem, seed=0)
        assert optimize_acqf_discrete(acqf, 1, acqf.candidates())[0][0, -1] == level
    baseline = JointSUR(model, problem, num_points=50, seed=0)
    assert (baseline.candidates()[:, -1] == 1).all()


def test_botorchs_multi_fidelity_gp_is_read_at_the_last_level():
    problem, X = define({"share": {0.5: 1, 1.0: 20}}), runs(60, 25)
    Y = simulate(X)[:, None]
    X[:, -1] = 0.5 + X[:, -1] / 2
    scaling = Normalize(4, indices=[0, 1, 2])
    model = SingleTaskMultiFidelityGP(
        X, Y, 1e-5 + 0 * Y, data_fidelities=[3], input_transform=scaling
    )
    fit_gpytorch_mll(
        ExactMarginalLogLikelihood(model.likelihood, model),
        optimizer_kwargs={"options": {"maxiter": 25}},
    )
    x = torch.tensor([[0.3, 0.9]], dtype=torch.double)
    with torch.no_grad():
        at_last = model.posterior(
            problem.space.rows(x, problem.uncertain_points(511)).transpose(0, 1)
        )
    expected = stats.norm.sf(3, at_last.mean, at_last.variance.sqrt()).mean()
    assert QuantileSetEstimate(model, problem).critical_probability(x) == pytest.approx(
        expected, rel=0.06
    )
    acqf = QSISUR(model, problem, seed=0, num_x=8, num_screened=64, num_candidates=20)
    assert optimize_acqf_discrete(acqf, 2, acqf.candidates())[1].min() > 0
    blind = SingleTaskMultiFidelityGP(X[:60], Y[:60], data_fidelities=[3])
    assert "No run is of the last level" in " ".join(QuantileSetEstimate(blind, problem).doubts)


def test_only_a_crash_at_the_last_level_fails_a_design():
    problem, X = define(crash_fails=True), runs(40, 30)
    for level, is_safe in ((0, True), (1, False)):
        crashed = (X[:, 0] > 0.7) & (X[:, -1] == level)
        model = fit_surrogate(
            X[~crashed], 0.1 * simulate(X[~crashed]), problem, crashed_X=X[crashed]
        )
        assert QuantileSetEstimate(model, problem).contains([[0.95, 0.2]]).item() is is_safe
    acqf = QSISUR(model, problem, seed=0)
    assert optimize_acqf_discrete(acqf, 1, acqf.candidates())[0][0, -1] == 1


def test_three_numbered_levels_go_with_categories_tolerances_and_two_risks():
    problem = QSIProblem.define(
        {"t": Design(1, 2, factor=stats.norm(1, 0.05)), "kind": Design(values=["a", "b"])},
        {"load": laws.lognormal(1, 0.1)},
        specs={"stress": (None, 1), "sag": (None, 0.7)},
        alpha={"stress": 0.01, "sag": 0.1},
        constraint=lambda t: t - 1.9,
        fidelity={"step": {0.1: 1, 0.03: 4, 0.001: 20}},
    )

    def rod(t, kind, load, step):
        return {
            "stress": load / t * (1.3 if kind == "b" else 1) * (1 - 2 * step),
            "sag": load / t**2 + step,
        }

    X = problem.initial_design(seed=0)
    for _ in range(3):
        acqf = QSISUR(
            model := fit_surrogate(X, problem.evaluate(rod, X), problem), problem, seed=0, num_x=10
        )
        X = torch.cat([X, optimize_acqf_discrete(acqf, 3, acqf.candidates())[0]])
    risk = QuantileSetEstimate(model, problem).critical_probability({"t": 1.5, "kind": "b"})[0, 0]
    truth = stats.norm(1, 0.05).expect(lambda f: laws.lognormal(1, 0.1).sf(1.5 * f / 1.3 / 0.998))
    assert risk == pytest.approx(truth, rel=0.25)


@pytest.mark.parametrize("stochastic", [False, True])
def test_one_fixed_design_is_about_the_last_level(stochastic):
    uncertain = {"s": stats.norm(), "u": stats.norm()}
    problem = QSIProblem.define(
        None, uncertain, specs={"y": (None, 3)}, fidelity=LEVELS, stochastic=stochastic
    )
    X, rng = problem.initial_design(300 if stochastic else None, seed=0), np.random.default_rng(0)
    for _ in range(2):
        Y = (X[:, 0] + X[:, 1] + 2 * X[:, 2] - 2).numpy() + stochastic * rng.normal(0, 0.3, len(X))
        acqf = QSISUR(model := fit_surrogate(X, Y, problem), problem, seed=0)
        X = torch.cat([X, optimize_acqf_discrete(acqf, 4, acqf.candidates())[0]])
    truth = stats.norm.sf(3, 0, np.sqrt(2 + 0.09 * stochastic))
    assert QuantileSetEstimate(model, problem).critical_probability() == pytest.approx(
        truth, rel=0.3
    )


@pytest.mark.parametrize("offset", [0.0, 0.05])
def test_results_that_are_clipped_at_both_levels_give_only_their_side(offset):
    problem = QSIProblem.define(
        {"x": (0, 1)}, {"s": stats.uniform()}, specs={"y": (None, 0)}, alpha=0.05, fidelity=LEVELS
    )
    unit = stats.qmc.Sobol(2, seed=0).random(64)
    X = np.vstack([np.column_stack([unit[:n], np.full(n, i)]) for i, n in enumerate((40, 12))])
    y = np.maximum(X[:, 0] + X[:, 1] - 1.3 + offset * (1 - X[:, 2]), 0)
    risks = QuantileSetEstimate(fit_surrogate(X, y, problem), problem).critical_probability(
        [[0.1], [0.6]]
    )
    assert risks.numpy() == pytest.approx([0, 0.3], abs=0.03)


@pytest.mark.parametrize("costs", [(1, 2), (1, 20), (1, 3, 9, 27, 81)])
@pytest.mark.parametrize("n", [2, 3, 7, 200])
def test_a_start_of_any_size_has_two_fine_runs_and_keeps_its_proportions(costs, n):
    problem = define({"level": dict(enumerate(costs))})
    shares = [problem.space.is_last_level(problem.initial_design(size, 0)) for size in (n, None)]
    assert len(shares[0]) == n
    assert shares[0].sum() >= max(2, int(n * shares[1].double().mean()))


def test_no_fine_run_gives_no_answer(fitted):
    problem, X, _ = fitted
    with pytest.raises(ValueError, match="0 runs are of the last level"):
        fit_surrogate(X[:30], simulate(X[:30]), problem)
    few = fit_surrogate(X[50:73], simulate(X[50:73]), problem)
    with pytest.warns(UserWarning, match="Only 3 of the runs"):
        QuantileSetEstimate(few, problem).contains([[0.5, 0.5]])


@pytest.mark.parametrize(
    ("fidelity", "cause"),
    [
        ({"mesh": {"fine": 1}}, "2 to 5 levels"),
        ({"mesh": {i: i + 1 for i in range(6)}}, "2 to 5 levels"),
        ({"mesh": {"coarse": 0, "fine": 1}}, "cost of 'coarse'"),
        ({"mesh": {"coarse": 1, "fine": float("nan")}}, "cost of 'fine'"),
        ({"mesh": {"fine": 20, "coarse": 1}}, "cheapest level to the dearest"),
        ({"mesh": {"coarse": 1, 64: 20}}, "all names or all numbers"),
        ({"mesh": ["coarse", "fine"]}, "each level's cost"),
        ({"coarse": 1, "fine": 20}, "one input"),
        ({"a": {"coarse": 1, "fine": 20}}, "repeat a name"),
    ],
)
def test_bad_levels_and_costs_are_refused_by_name(fidelity, cause):
    with pytest.raises(ValueError, match=cause):
        define(fidelity)


def test_a_value_that_is_no_level_is_refused():
    with pytest.raises(ValueError, match="'cells' as 16"):
        define({"cells": {8: 1, 64: 20}}).read_points([[0.5, 0.5, 0, 16]], "X")
