"""Failure modes that few runs have met, or none: exploring for them, and explaining them."""

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_qsi import QSISUR, QSIProblem, QuantileSetEstimate, Study, fit_surrogate
from botorch_qsi.acquisition.exploration import UnknownModes

FORCE, SPEED = stats.norm(10, 1), stats.uniform(0, 1)
PROBLEM = QSIProblem.define(
    {"size": (1, 4)}, {"force": FORCE, "speed": SPEED}, specs={"sway": (None, 7)}, alpha=0.02
)


def gain(speed):
    return 1 + np.exp(-(((speed - 0.4) / 0.04) ** 2))


def sway(size, force, speed):
    return force / size * gain(speed)


def true_risk(size):
    return FORCE.sf(7 * size / gain(np.linspace(0, 1, 4001))).mean()


def runs_that_miss_the_peak():
    X = PROBLEM.initial_design(40, seed=0)
    return X[(X[:, 2] - 0.4).abs() > 0.12][:24]


def test_exploring_runs_go_where_no_run_has_been():
    modes = UnknownModes(PROBLEM, np.random.default_rng(0))
    taken = PROBLEM.uncertain_points(256)
    rows, chances = modes.best_draws(taken[(taken[:, 1] - 0.4).abs() > 0.1], 3)
    assert abs(modes.draws[rows[0], 1] - 0.4) < 0.1
    assert chances == sorted(chances, reverse=True)
    assert modes.best_draws(taken, 1)[1][0] < chances[0] / 3


@pytest.mark.parametrize(("family", "explores"), [("auto", True), ("paper", False)])
def test_only_the_exploring_points_get_a_bonus(family, explores):
    X = runs_that_miss_the_peak()
    acqf = QSISUR(
        fit_surrogate(X, PROBLEM.evaluate(sway, X), PROBLEM, family=family), PROBLEM, seed=0
    )
    points = acqf.candidates()[:, None]
    bonuses = acqf(points) - (1 - acqf.expected_uncertainty(points) / acqf.uncertainty)
    assert (bonuses[:-4].abs() < 1e-6).all()
    assert (bonuses > 0.1).any() == explores


def test_one_run_in_a_resonance_is_not_explained_away():
    X = torch.cat([runs_that_miss_the_peak(), torch.tensor([[1.5, 9.7, 0.4]]).double()])
    model = fit_surrogate(X, PROBLEM.evaluate(sway, X), PROBLEM)
    sizes = np.linspace(1, 4, 31)
    admitted = sizes[QuantileSetEstimate(model, PROBLEM).contains(sizes, confidence=0.95).numpy()]
    assert len(admitted) and true_risk(admitted.min()) < 1.5 * 0.02


@pytest.mark.slow
def test_a_study_finds_and_maps_a_resonance_that_its_first_runs_missed():
    study, X = Study(PROBLEM, seed=0), runs_that_miss_the_peak()
    study.tell(X, PROBLEM.evaluate(sway, X))
    study.run(sway, budget=50)
    size = study.estimate().best_design(lambda size: size, confidence=0.95).values["size"]
    assert 0.5 * 0.02 < true_risk(size) < 1.2 * 0.02


def test_results_that_never_vary_get_a_warning_until_they_are_enough():
    for count, is_warned in ((20, True), (160, False)):  # 0.98 ** 149 is 5%
        X = PROBLEM.initial_design(count, seed=0)
        model = fit_surrogate(X, torch.zeros(count), PROBLEM)
        assert any("in all" in warning for warning in model.doubts) == is_warned
