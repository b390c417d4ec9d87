"""Inputs that would give a wrong set with a small expected error, if they were taken naively."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement, qMaxValueEntropy
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskVariationalGP
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_qsi import (
    CriticalRegion,
    QSIProblem,
    QuantileSetEstimate,
    RandomSampling,
    Study,
    fit_surrogate,
)
from tests.helpers import quick, ramp, unit_problem

GRID = np.linspace(0, 6, 500)
IS_SAFE = np.sin(GRID) <= 0.8 - 0.3 * stats.norm.isf(0.05)


def excess(X):
    return X[:, 0].sin() + 0.3 * X[:, 1] - 0.8


def wave_problem(region=None, **options):
    return QSIProblem(
        [[0], [6]], [stats.norm()], region or CriticalRegion(lower=0), 0.05, **options
    )


def share_wrong(problem, simulator, truth, size=60):
    X = problem.initial_design(size, seed=0)
    study = Study(problem, seed=0, acquisition=quick)
    study.tell(X, simulator(X))
    return (study.estimate().contains(GRID).numpy() != truth).mean()


def test_an_output_clipped_at_its_limit():
    problem = wave_problem(CriticalRegion.outside(upper=0))
    assert share_wrong(problem, lambda X: excess(X).relu(), IS_SAFE) < 0.02


@pytest.mark.parametrize("penalty", [0.0, 5.0, 1e30])
def test_the_size_of_a_penalty_does_not_matter(penalty):
    def simulator(X):
        return excess(X).where(excess(X) < 0, penalty)

    assert share_wrong(wave_problem(), simulator, IS_SAFE) < 0.02


@pytest.mark.parametrize(("value", "crash_fails"), [(1e9, False), (math.nan, True)])
def test_crashes_that_count_as_failures_shrink_the_set(value, crash_fails):
    def simulator(X):
        return excess(X).where(X[:, 0] < 5, value)

    problem = wave_problem(crash_fails=crash_fails)
    assert share_wrong(problem, simulator, IS_SAFE & (GRID < 5)) < 0.05


def test_runs_stay_where_a_lognormal_law_has_mass():
    law = stats.lognorm(0.05, scale=2e11)
    study = Study(QSIProblem([[1], [2]], [law], CriticalRegion(lower=8e-12), 0.05), seed=0)
    study.run(lambda X: X[:, 0] / X[:, 1], 12)
    assert study.train_X[:, 1].min() > law.ppf(1e-6)
    assert study.estimate().volume() == pytest.approx(8e-12 * law.ppf(0.05) - 1, abs=0.003)


@settings(max_examples=6)
@given(st.floats(2, 12), st.floats(-9, 9), st.floats(-100, 100), st.floats(-9, 9))
def test_neither_units_nor_a_far_cut_change_the_answer(cut, log_width, origin, log_scale):
    width, scale = 10**log_width, 10**log_scale
    law = stats.truncnorm(-5, 10**cut, 10 * scale, 2 * scale)
    box = [[(origin + 2) * width], [(origin + 5) * width]]
    problem = QSIProblem(box, [law], CriticalRegion(upper=0), 0.05)
    X = problem.initial_design(30, seed=0)
    model = fit_surrogate(X, X[:, 0] / width - origin - (X[:, 1] / scale).sqrt(), problem)
    truth = (5 - stats.norm(10, 2).isf(0.05) ** 0.5) / 3
    assert QuantileSetEstimate(model, problem).volume() == pytest.approx(truth, abs=0.003)


@given(st.permutations(["w", "t", "load", "a", "b"]))
def test_the_order_of_labelled_columns_does_not_matter(order):
    names = {"design_names": ["w", "t"], "uncertain_names": ["load"], "output_names": ["a", "b"]}
    region = CriticalRegion.outside(upper=[1, 1])
    study = Study(QSIProblem([[0, 0], [1, 1]], [stats.uniform()], region, 0.1, **names))
    table = pd.DataFrame([{"w": 0.1, "t": 0.2, "load": 0.3, "a": 4.0, "b": 5.0}])[order]
    for told in (table, table.iloc[0], table.iloc[0].to_dict()):
        study.tell(told, told)
    assert torch.cat([study.train_X, study.train_Y], 1).tolist() == [[0.1, 0.2, 0.3, 4, 5]] * 3
    with pytest.raises(ValueError, match="Did you mean 'load'"):
        study.tell(table.rename(columns={"load": "Load"}), table)


def test_a_masked_result_is_a_missing_one_and_a_complex_one_is_refused():
    study = Study(unit_problem())
    study.tell([[0.1, 0.5], [0.3, 0.5]], np.ma.masked_values([1.0, -9999.0], -9999.0))
    assert (study.train_Y.tolist(), len(study.failures)) == ([[1.0]], 1)
    with pytest.raises(ValueError, match="complex"):
        study.tell([[0.6, 0.5]], torch.tensor([1 + 1j]))


def test_an_input_that_the_runs_never_vary_is_named():
    study = Study(wave_problem(uncertain_names=["gust"]))
    X = torch.stack([torch.linspace(0, 6, 20), torch.zeros(20)], dim=-1)
    study.tell(X, excess(X))
    with pytest.warns(UserWarning, match="hardly vary 'gust'"):
        study.estimate().volume()


def test_wrong_units_are_named_in_tell_and_in_queries():
    study = Study(unit_problem(design_names=["thickness"]), seed=0)
    study.run(ramp, 8)
    for call in (lambda: study.estimate().contains([300.0]), lambda: study.tell([[300, 0]], [1])):
        with pytest.warns(UserWarning, match="'thickness' = 300"):
            call()


def test_undeclared_noise_is_warned_of():
    X = unit_problem().initial_design(80, seed=0)
    model = fit_surrogate(X, np.random.default_rng(0).normal(1, 1, 80), unit_problem())
    with pytest.warns(UserWarning, match="noisy=True"):
        QuantileSetEstimate(model, unit_problem()).contains([0.5])


def test_stock_acquisition_functions_work_under_a_warp():
    problem, flip = unit_problem(), ScalarizedPosteriorTransform(-torch.ones(1).double())
    X = problem.initial_design(25, seed=0)
    model = fit_surrogate(X, (4 * torch.sin(3 * X[:, 0] + 2 * X[:, 1])).exp(), problem)
    assert "tail" in model.describe()
    flipped = model.posterior(X[:3], posterior_transform=flip).mean
    torch.testing.assert_close(flipped, -model.posterior(X[:3]).mean)
    for acqf in (
        qLogExpectedImprovement(model, 0.0, posterior_transform=flip),
        qMaxValueEntropy(model, X),
    ):
        assert acqf(0.9 * X[:2, None]).isfinite().all()


def test_one_seed_serves_a_loop_with_a_variational_model():
    X = unit_problem().initial_design(8, seed=0)
    for _ in range(3):
        model = SingleTaskVariationalGP(X, ramp(X)[:, None]).eval()
        X = torch.cat([X, RandomSampling(model, unit_problem(), seed=0).candidates()[:1]])
    assert len(X.unique(dim=0)) == 11


@pytest.mark.parametrize(
    ("simulator", "words"),
    [
        (lambda X: X[:, 0] + 2 * (X[:, 0] + X[:, 1] > 1), "a jump"),
        (
            lambda X: torch.maximum(3 * X[:, 0] - X[:, 1], 2 * X[:, 1]).clamp_min(1.2 - X[:, 0]),
            "modes",
        ),
    ],
)
def test_a_jump_or_a_fold_is_found_and_followed(simulator, words):
    X, elsewhere = (unit_problem().initial_design(n, seed=n) for n in (50, 200))
    model = fit_surrogate(X, simulator(X), unit_problem())
    assert words in model.describe()
    errors = model.posterior(elsewhere[:, None]).mean.flatten() - simulator(elsewhere)
    assert errors.abs().quantile(0.8) < 0.01
