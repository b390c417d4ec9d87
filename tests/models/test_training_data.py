"""A model's training data is checked against the problem, and users' names stay apart from ours."""

import warnings

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Normalize
from botorch.utils.transforms import normalize, standardize
from scipy import stats

from botorch_qsi import (
    CriticalRegion,
    Design,
    QSIProblem,
    QuantileSetEstimate,
    Ranjan,
    fit_surrogate,
)
from botorch_qsi.problem.diagnostics import rescaled_data

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

PROBLEM = QSIProblem([[-2.0], [2.0]], [stats.norm(5, 0.5)], CriticalRegion(lower=6.0), alpha=0.05)
X = PROBLEM.initial_design(12, seed=0)
Y = X.sum(-1, keepdim=True)
UNIT = normalize(X, PROBLEM.bounds)
RESCALED = {
    "normalised inputs": (UNIT, Y, "look normalised to .0, 1"),
    "one normalised input": (torch.stack([UNIT[:, 0], X[:, 1]], -1), Y, "of 'x1' look norm"),
    "centred inputs": (2 * UNIT - 1, Y, "look normalised to .-1, 1"),
    "standardised inputs": (standardize(X), Y, "look standardised"),
    "swapped inputs": (X.flip(-1), Y, "outside the problem's bounds"),
    "standardised outputs": (X, standardize(Y), "'y1' look standardised"),
    "in float32": (X.float(), standardize(Y.float()), "'y1' look standardised"),
    "as scikit-learn does": (X, (Y - Y.mean()) / Y.std(correction=0), "'y1' look standardised"),
    "normalised outputs": (X, (Y - Y.min()) / (Y.max() - Y.min()), "'y1' look normalised"),
}
MODELS = {
    "exact": lambda X, Y: SingleTaskGP(X, Y, input_transform=Normalize(2)),
    "list": lambda X, Y: ModelListGP(SingleTaskGP(X, Y)),
    "variational": lambda X, Y: SingleTaskVariationalGP(X, Y, inducing_points=4),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("habit", RESCALED)
def test_rescaled_data_is_noticed_by_criteria_and_estimates(habit, kind):
    train_X, train_Y, message = RESCALED[habit]
    model = MODELS[kind](train_X, train_Y)
    with pytest.warns(UserWarning, match=message) as seen:
        Ranjan(model, PROBLEM)
    assert QuantileSetEstimate(model, PROBLEM).doubts[0] in [str(each.message) for each in seen]


@pytest.mark.parametrize("kind", MODELS)
def test_data_in_the_problems_units_gets_no_warning(kind):
    model = MODELS[kind](X, Y)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        Ranjan(model, PROBLEM)
    assert not QuantileSetEstimate(model, PROBLEM).doubts


def test_fit_surrogate_notices_it_too():
    with pytest.warns(UserWarning, match="look standardised"):
        model = fit_surrogate(X, standardize(Y), PROBLEM, family="paper")
    assert "look standardised" in QuantileSetEstimate(model, PROBLEM).doubts[0]


@pytest.mark.parametrize(
    ("design", "distribution"),
    [
        ((0, 1), stats.uniform()),
        ((0, 1.1), stats.norm(0.5, 0.15)),
        ((-1, 1), stats.norm(0, 0.3)),
        ((0.2, 0.6), stats.beta(2, 5)),
        (Design(1e-4, 2, log=True), stats.expon(scale=0.2)),
        (Design(values=[0, 1, 2]), stats.bernoulli(0.3)),
    ],
)
def test_problems_near_the_unit_cube_get_no_warning(design, distribution):
    problem = QSIProblem.define(
        {"x": design}, {"s": distribution}, specs={"y": (None, 2)}, alpha=0.01
    )
    for seed in range(5):
        points = problem.initial_design(6, seed=seed)
        assert not rescaled_data(problem, points, points.sum(-1, keepdim=True))


def test_a_stochastic_problem_refuses_fixed_noise_that_varies():
    problem = QSIProblem.define({"x": (0, 1)}, specs={"y": (None, 3)}, alpha=0.05, stochastic=True)
    x = torch.linspace(0, 1, 10, dtype=torch.double)[:, None]
    with pytest.raises(UnsupportedError, match="fit_surrogate"):
        QuantileSetEstimate(SingleTaskGP(x, 2 * x, 0.1 + x), problem)
    assert not QuantileSetEstimate(SingleTaskGP(x, 2 * x, 0.1 + 0 * x), problem).doubts


@pytest.mark.filterwarnings("ignore:This answer cannot be trusted")
def test_an_output_called_crash_changes_no_answer():
    def breakdown(*names):
        specs = {names[0]: (None, 1.0), names[1]: (None, 0.9)}
        problem = QSIProblem.define(
            {"x": (0, 1)}, {"s": stats.uniform()}, specs=specs, alpha=0.1, crash_fails=True
        )
        points = problem.initial_design(14, seed=0)
        ran, crashed = points[points[:, 0] < 0.8], points[points[:, 0] >= 0.8]
        results = torch.stack([ran.sum(-1), ran[:, 1]], dim=-1)
        model = fit_surrogate(ran, results, problem, crashed_X=crashed, family="paper")
        return QuantileSetEstimate(model, problem).breakdown([0.4])

    plain, awkward = breakdown("a", "b"), breakdown("crash", "crash 2")
    assert list(plain) == ["a", "b", "crash"]
    assert list(awkward) == ["crash", "crash 2", "simulator crash"]
    assert list(awkward.values()) == list(plain.values())
    assert awkward["crash"] == pytest.approx(0.4, abs=0.02)
