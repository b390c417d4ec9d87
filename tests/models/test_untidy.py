"""Results as real solvers give them: rounded, scattered or clipped."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from botorch_qsi import QSISUR, CriticalRegion, QSIProblem, QuantileSetEstimate, fit_surrogate
from botorch_qsi.models.outputs.rounding import rounding_steps
from tests.helpers import ramp, unit_problem

PROBLEM = unit_problem()
X, NEW = PROBLEM.initial_design(50, seed=0), PROBLEM.initial_design(200, seed=1)


def smooth(points):
    return 2 + points.sum(-1) + 0.3 * (3 * points[:, 0]).sin()


def errors(model, truth):
    posterior = model.posterior(NEW[:, None])
    return posterior.mean.flatten() - truth(NEW), posterior.variance.flatten().sqrt()


@given(st.integers(1, 4), st.integers(-6, 6), st.integers(0, 99))
def test_each_printed_value_is_within_half_a_step_of_the_true_one(digits, decade, seed):
    y = np.random.default_rng(seed).lognormal(size=30) * 10.0**decade
    printed = np.char.mod(f"%.{digits - 1}e", y).astype(float)
    steps = rounding_steps(printed)
    assert (abs(printed - y) <= steps * 0.5001).all()
    assert np.median(steps / printed) <= 10.0 ** (1 - digits) * 1.001
    assert not rounding_steps(y).any()


def test_rounding_is_averaged_out():
    miss, deviation = errors(fit_surrogate(X, smooth(X).round(decimals=1), PROBLEM), smooth)
    assert miss.std() < 0.6 * 0.1 / 12**0.5  # an interpolant would keep the whole rounding error
    assert (miss.abs() < 2 * deviation).double().mean() > 0.8


def test_scatter_from_remeshing_counts_in_the_risk():
    points = PROBLEM.initial_design(150, seed=0)
    noise = 0.15 * torch.from_numpy(np.random.default_rng(0).standard_normal(150))
    estimate = QuantileSetEstimate(fit_surrogate(points, ramp(points) + noise, PROBLEM), PROBLEM)
    truth = stats.norm.sf(1 - np.linspace(0, 1, 999), scale=0.15).mean()  # 0 without the scatter
    low, high = estimate.credible_interval([0.0])
    assert truth / 3 < low < truth < high < 2 * truth


@pytest.mark.parametrize(
    ("options", "is_clipped"),
    [({}, True), ({"clipping": False}, False), ({"family": "paper"}, False)],
)
def test_clipping_can_be_switched_off(options, is_clipped):
    model = fit_surrogate(X, ramp(X).clamp_max(1.0), PROBLEM, **options)
    highest = model.posterior(X[ramp(X).argmax()][None]).mean.item()
    assert highest > 1.3 if is_clipped else highest == pytest.approx(1.0, abs=0.01)


def test_a_design_that_fails_by_scatter_alone_is_not_called_safe():
    problem = QSIProblem([[0], [1]], [stats.norm()], CriticalRegion(lower=1), 0.01)
    points = problem.initial_design(200, seed=0)
    noise = 0.1 * torch.from_numpy(np.random.default_rng(0).standard_normal(200))
    model = fit_surrogate(points, points[:, 0] + 0.02 * points[:, 1] + noise, problem)
    estimate, edge = (
        QuantileSetEstimate(model, problem),
        1 - np.hypot(0.1, 0.02) * stats.norm.isf(0.01),
    )
    assert estimate.membership_probability([0.85]) < 0.05  # its true τ is 0.07
    assert estimate.volume() == pytest.approx(edge, abs=0.04)
    acqf = QSISUR(model, problem, seed=0)
    assert acqf.grid.x.median() == pytest.approx(edge, abs=0.1)
