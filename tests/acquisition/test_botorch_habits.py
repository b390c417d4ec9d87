"""What BoTorch users do with their own acquisition functions also works with ours."""

import copy
import io
import pickle

import pytest
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.models import GenericDeterministicModel, SingleTaskGP, SingleTaskVariationalGP
from botorch.optim import optimize_acqf_discrete, optimize_acqf_mixed
from gpytorch.kernels import RQKernel
from scipy import stats
from torch.testing import assert_close

from botorch_qsi import QSISUR, Design, QSIProblem, QuantileSetEstimate, Ranjan, fit_surrogate
from botorch_qsi.acquisition import STRATEGIES
from botorch_qsi.fantasies.sampler import normal_rule
from tests.helpers import stock_gp, unit_problem, waves

SMALL = {"seed": 0, "num_x": 4, "num_screened": 32, "num_s": 16, "num_candidates": 12}


def define(design=None, **options):
    design = {"x": (-2, 2)} if design is None else design
    return QSIProblem.define(
        design, {"s": stats.norm(0, 0.5)}, specs={"y": (None, 2)}, alpha=0.1, **options
    )


def fitted(kind):
    """A problem and its model."""
    if kind in ("stock", "own kernel", "subclass", "variational"):
        problem = unit_problem()
        X = problem.initial_design(10, seed=0)
        Y = waves(X)[:, :1]
        if kind == "variational":
            return problem, SingleTaskVariationalGP(X, Y, inducing_points=6)
        if kind == "subclass":
            return problem, OwnGP(X, Y)
        return problem, stock_gp(X, Y, covar_module=RQKernel() if kind == "own kernel" else None)
    problem = {
        "plain": define,
        "fixed design": lambda: define({}),
        "crashes": lambda: define(crash_fails=True),
        "stochastic": lambda: define(stochastic=True),
        "fidelity": lambda: define(fidelity={"z": {1: 1, 2: 10}}),
        "catalogue": lambda: define({"x": Design(values=[-2, -1, 0.5, 2])}),
    }[kind]()
    X = problem.initial_design(20 if problem.has_weak_runs else 9, seed=0)
    Y = (X[:, :2].sum(-1) + 0.3 * (5 * X[:, 0]).sin()).exp()
    Y += problem.stochastic * torch.arange(len(X)).mul(100).sin()
    crashed = problem.bounds[:1] if problem.crash_fails else None
    return problem, fit_surrogate(X, Y, problem, crashed_X=crashed)


class OwnGP(SingleTaskGP):
    pass


KINDS = ["plain", "fixed design", "crashes", "stochastic", "fidelity", "catalogue"]
KINDS += ["stock", "own kernel", "subclass", "variational"]


def build(name, model, problem):
    options = SMALL if name in ("QSISUR", "EEM") else {"seed": 0, "num_candidates": 12}
    if name in ("JointSUR", "TargetedIMSE"):
        options = options | {"num_points": 50}
    return STRATEGIES[name](model, problem, **options)


def copies(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    saved = torch.load(file, weights_only=False)
    return pickle.loads(pickle.dumps(value)), copy.deepcopy(value), saved


def gradient(acqf, X):
    X = X.clone().requires_grad_()
    return torch.autograd.grad(acqf(X).sum(), X)[0]


@pytest.mark.filterwarnings("ignore:This answer cannot be trusted")
@pytest.mark.parametrize("kind", KINDS)
def test_copies_of_a_criterion_and_an_estimate_give_the_same_values(kind):
    problem, model = fitted(kind)
    acqf = build("QSISUR", model, problem)
    X = acqf.candidates()[:, None]
    acqf.set_X_pending(X[0])
    slopes, values = gradient(acqf, X[1:3]), acqf(X)
    for other in copies(acqf):
        assert other(X).equal(values)
        assert_close(gradient(other, X[1:3]), slopes)
    estimate, x = QuantileSetEstimate(model, problem, num_paths=16), problem.design_points(2)
    tau, membership = estimate.critical_probability(x), estimate.membership_probability(x)
    if kind == "plain":
        estimate.summary()
    for other in copies(estimate):
        assert other.critical_probability(x).equal(tau)
        assert other.membership_probability(x).equal(membership)


@pytest.mark.parametrize("name", STRATEGIES)
def test_every_criterion_can_be_copied(name):
    problem, model = fitted("stock")
    acqf = build(name, model, problem)
    X = acqf.candidates()[:, None]
    assert all(other(X).equal(acqf(X)) for other in copies(acqf))


@pytest.mark.parametrize("kind", KINDS)
def test_inference_mode_spoils_no_later_gradient(kind):
    normal_rule.cache_clear()
    is_ours = kind in KINDS[:6]
    with torch.inference_mode(is_ours):
        problem, model = fitted(kind)
    with torch.inference_mode():
        model.posterior(problem.bounds)
        acqf = build("QSISUR", model, problem)
        X = acqf.candidates()[:3, None]
        acqf.set_X_pending(X[0])
        values = acqf(X[1:])
    fresh = build("QSISUR", model, problem)
    fresh.set_X_pending(X[0])
    assert fresh(X[1:]).equal(values)
    assert_close(gradient(acqf, X[1:]), gradient(fresh, X[1:]))


def test_a_gradient_search_for_candidates_works_in_inference_mode():
    problem, model = fitted("stock")
    expected = build("ContourEntropy", model, problem).candidates()
    with torch.inference_mode():
        assert build("ContourEntropy", model, problem).candidates().equal(expected)


@pytest.mark.parametrize("is_training", [True, False])
def test_a_float32_model_with_cached_gradients_is_read_as_in_float64(is_training):
    problem = unit_problem()
    X = problem.initial_design(10, seed=0).float()
    model = SingleTaskVariationalGP(X, X.sum(-1, keepdim=True), inducing_points=6)
    model.train(is_training)(X)
    values = Ranjan(model, problem)(X[:, None].double())
    assert next(model.parameters()).dtype == torch.float32
    assert_close(values, Ranjan(model.double(), problem)(X[:, None].double()))


@pytest.mark.parametrize("options", [{"log": True}, {"use_mean": False}])
def test_cost_utilities_give_the_gain_over_the_cost(options):
    problem, model = fitted("fidelity")
    cost = GenericDeterministicModel(lambda X: 0.9 * X[..., 2:] - 0.8)  # the stated costs
    if "use_mean" in options:
        X = problem.initial_design(20, seed=0)
        cost = stock_gp(X, cost(X), 1e-6, covar_module=RQKernel(active_dims=[2]))
    utility = InverseCostWeightedUtility(cost, **options)
    plain = QSISUR(model, problem, **SMALL)
    X = plain.candidates()[:, None]
    values = QSISUR(model, problem, cost_aware_utility=utility, **SMALL)(X)
    assert plain(X).max() > 0
    assert_close(values, plain(X), rtol=1e-2 if "use_mean" in options else 1e-9, atol=1e-12)


@pytest.mark.parametrize("name", STRATEGIES)
def test_no_criterion_chooses_a_forbidden_design(name):
    model = fitted("stock")[1]
    problem = unit_problem(constraint=lambda x: 0.9 - x[:, 0])
    acqf, choices = build(name, model, problem), unit_problem().initial_design(30, seed=1)
    values, is_allowed = acqf(choices[:, None]), choices[:, 0] >= 0.9
    assert values[is_allowed].min() > values[~is_allowed].max()
    assert (optimize_acqf_discrete(acqf, 2, choices)[0][:, 0] >= 0.9).all()


def test_the_pointwise_baselines_have_candidates_for_one_fixed_design():
    problem, model = fitted("fixed design")
    assert Ranjan(model, problem, seed=0).candidates().shape == (50_000, 1)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.BadInitialCandidatesWarning")
@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("catalogue", [{0: -2}, {0: -1}, {0: 0.5}, {0: 2}]),
        ("fidelity", [{2: 1}, {2: 2}]),
        ("stock", [{}]),
    ],
)
def test_optimize_acqf_mixed_keeps_to_the_listed_values(kind, expected):
    problem, model = fitted(kind)
    acqf = build("QSISUR", model, problem)
    features = acqf.fixed_features_list()
    assert features == expected
    options = {"maxiter": 2, "seed": 0}
    point, _ = optimize_acqf_mixed(acqf, problem.bounds, 1, 1, features, 8, options)
    assert {column: point[0, column].item() for column in expected[0]} in expected
    best = optimize_acqf_discrete(acqf, 1, acqf.candidates())[0][0]
    assert acqf.fixed_features_list(1) == [{column: best[column] for column in expected[0]}]
