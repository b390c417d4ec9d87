"""A surprising result is believed until a run at a nearby point contradicts it."""

import pytest
import torch
from botorch.optim import optimize_acqf_discrete
from scipy import stats

from botorch_qsi import (
    EEM,
    QSISUR,
    CriticalRegion,
    Design,
    QSIProblem,
    QuantileSetEstimate,
    fit_surrogate,
)
from botorch_qsi.models.outputs.outliers import NEARBY, follow_up_points
from tests.helpers import unit_problem, waves

PROBLEM = unit_problem(CriticalRegion(lower=3.2))
X, NEW = PROBLEM.initial_design(50, seed=0), PROBLEM.initial_design(200, seed=1)
ROWS = [7, 30]


def smooth(points):
    return 2 + points.sum(-1) + 0.3 * (3 * points[:, 0]).sin()


Y = smooth(X)
Y[ROWS] *= Y.new_tensor([1.4, 0.7])


@pytest.fixture(scope="module")
def model():
    return fit_surrogate(X, Y, PROBLEM)


def next_two(model, kind=QSISUR):
    acqf = kind(model, PROBLEM, seed=0)
    return optimize_acqf_discrete(acqf, q=2, choices=acqf.candidates())[0]


def test_untested_results_are_named_and_believed(model):
    assert model.suspects.equal(X[ROWS]) and "outlier" not in model.describe()
    with pytest.warns(UserWarning, match="hardly predicted"):
        assert f"{Y[7]:.5g}, {Y[30]:.5g}" in QuantileSetEstimate(model, PROBLEM).summary()
    assert not fit_surrogate(X, waves(X)[:, 0], PROBLEM).remarks


@pytest.mark.parametrize("kind", [QSISUR, EEM])
def test_the_next_runs_test_each_suspect_once(model, kind):
    distances = PROBLEM.space.distances(next_two(model, kind), X[ROWS]).amin(0)
    assert ((distances > 0) & (distances <= NEARBY)).all()


def test_contradicted_results_become_outliers(model):
    new = next_two(model)
    points, results = torch.cat([X, new]), torch.cat([Y, smooth(new)])
    refitted = fit_surrogate(points, results, PROBLEM, warm_start=model)
    assert (refitted.posterior(NEW[:, None]).mean.flatten() - smooth(NEW)).abs().max() < 0.01
    assert f"contradict them: {Y[7]:.5g}, {Y[30]:.5g}" in refitted.remarks[0]
    assert not len(refitted.suspects)


def test_confirmed_results_stay(model):
    new = follow_up_points(PROBLEM.space, model.suspects, X)
    points, results = torch.cat([X, new]), torch.cat([Y, Y[ROWS] + smooth(new) - smooth(X[ROWS])])
    refitted = fit_surrogate(points, results, PROBLEM, warm_start=model)
    assert refitted.posterior(X[ROWS]).mean[:, 0].tolist() == pytest.approx(Y[ROWS], abs=0.02)
    assert not refitted.remarks


def test_a_follow_up_keeps_listed_values_and_needs_a_continuous_input():
    def space(load):
        sizes, specs = {"size": Design(values=[1, 2, 4])}, {"y": (None, 1)}
        return QSIProblem.define(sizes, {"load": load}, specs=specs, alpha=0.1).space

    suspect = torch.tensor([[2.0, 1.0]], dtype=torch.double)
    ((size, load),) = follow_up_points(space(stats.norm()), suspect, suspect).tolist()
    assert size == 2 and 0.9 < load < 1
    assert not len(follow_up_points(space(stats.bernoulli(0.3)), suspect, suspect))


def test_a_warm_start_from_other_results_names_no_stale_suspect(model):
    refitted = fit_surrogate(X, smooth(X), PROBLEM, warm_start=model)
    assert not len(refitted.suspects)
