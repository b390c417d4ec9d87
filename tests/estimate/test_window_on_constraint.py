"""A rounded design often lies exactly on the constraint. A window can still hold it."""

import pytest
from scipy import stats

from botorch_qsi import QSIProblem, QuantileSetEstimate, fit_surrogate


@pytest.mark.parametrize("wall", [4.5, 5.0, 5.5])
def test_the_design_becomes_a_corner_of_the_window(wall):
    problem = QSIProblem.define(
        {"diameter": (120, 300), "wall": (2.5, 10)},
        {"load": stats.norm(1, 0.1)},
        specs={"usage": (None, 1)},
        alpha=0.05,
        constraint=lambda diameter, wall: diameter - 50 * wall,
    )
    X = problem.initial_design(30, seed=0)
    model = fit_surrogate(X, X[:, 2] * (210 / X[:, 0]) ** 3 * 4.5 / X[:, 1], problem)
    design = {"diameter": 50 * wall, "wall": wall}
    window = QuantileSetEstimate(model, problem).window(0.9, containing=design)
    (narrowest, widest), (thinnest, _) = window.ranges.values()
    assert window.contains(design) and window.volume > 0 and widest <= 50 * thinnest
    assert stats.norm(1, 0.1).sf((narrowest / 210) ** 3 * thinnest / 4.5) <= 0.05
