"""The two engineering cases of the paper's sequel, arXiv 2506.13211, whose sets are tiny."""

from __future__ import annotations

import math

from scipy import stats
from torch import Tensor

from botorch_qsi.problem import CriticalRegion, QSIProblem
from botorch_qsi.test_functions.base import QSITestProblem


class Piston(QSITestProblem):
    """A piston's cycle must take at least 1.148 s. Γ is about 4.8e-6 of the box."""

    def __init__(self, noise_std: float | None = None) -> None:
        problem = QSIProblem(
            [[30, 0.005, 0.002, 340], [60, 0.02, 0.01, 360]],
            [stats.beta(0.5, 0.5, 9e4, 2e4), stats.beta(0.5, 0.5, 290, 6)],
            CriticalRegion(upper=1.148),
            alpha=0.05,
            design_names=["M", "S", "V0", "T0"],
            uncertain_names=["P0", "Ta"],
        )
        super().__init__(problem, noise_std)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        mass, area, start, filling, pressure, ambient = X.unbind(-1)
        spring, gas = 1000, pressure * start * ambient / filling
        force = pressure * area + 19.62 * mass - spring * start / area
        volume = area * ((force**2 + 4 * spring * gas).sqrt() - force) / (2 * spring)
        return 2 * math.pi * (mass / (spring + gas * (area / volume) ** 2)).sqrt()


class OTLCircuit(QSITestProblem):
    """A push-pull circuit's midpoint must stay under 2.65 V. Γ is about 7.9e-7 of the box."""

    def __init__(self, noise_std: float | None = None) -> None:
        problem = QSIProblem(
            [[50, 25, 0.5, 1.2, 0.25], [150, 70, 3, 2.5, 1.2]],
            [stats.truncnorm(-2.5, 2.5, 175, 50)],
            CriticalRegion(lower=2.65),
            alpha=0.05,
            design_names=["Rb1", "Rb2", "Rf", "Rc1", "Rc2"],
            uncertain_names=["beta"],
        )
        super().__init__(problem, noise_std)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        upper, lower, feedback, first, second, gain = X.unbind(-1)
        load, base = gain * (second + 9), 12 * lower / (upper + lower)
        return (load * (base + 0.74 + 0.74 * feedback / first) + 11.35 * feedback) / (
            load + feedback
        )
