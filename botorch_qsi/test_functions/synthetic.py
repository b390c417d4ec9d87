"""The paper's synthetic cases f1, f2 and f3."""

from __future__ import annotations

import torch
from botorch.test_functions import Branin, Hartmann, SixHumpCamel
from scipy import stats
from torch import Tensor

from botorch_qsi.problem import CriticalRegion, QSIProblem
from botorch_qsi.test_functions.base import QSITestProblem


class ModifiedBranin(QSITestProblem):
    """The paper's f1: one design input and one uncertain input. Γ is two intervals."""

    def __init__(self, noise_std: float | None = None) -> None:
        law = [stats.beta(7.5, 1.9, scale=15)]
        problem = QSIProblem([[0.0], [10.0]], law, CriticalRegion(upper=7.5), alpha=0.05)
        super().__init__(problem, noise_std)
        self.branin = Branin()

    def _evaluate_true(self, X: Tensor) -> Tensor:
        waves = torch.sin(X**1.25)
        return self.branin._evaluate_true(X) / 12 + 3 * waves[..., 0] + waves[..., 1]


class DoubleCamel(QSITestProblem):
    """The paper's f2: the mean of two six-hump camels, in (x1, s1) and (x2, s2)."""

    def __init__(self, noise_std: float | None = None) -> None:
        laws = [stats.uniform(-1, 2)] * 2
        problem = QSIProblem([[-2, -2], [2, 2]], laws, CriticalRegion(upper=1.2), alpha=0.15)
        super().__init__(problem, noise_std)
        self.camel = SixHumpCamel()

    def _evaluate_true(self, X: Tensor) -> Tensor:
        camel = self.camel._evaluate_true
        return (camel(X[..., 0::2]) + camel(X[..., 1::2])) / 2


class Hartmann4(QSITestProblem):
    """The paper's f3: the rescaled Hartmann function of four inputs."""

    def __init__(self, noise_std: float | None = None) -> None:
        laws = [stats.uniform()] * 2
        problem = QSIProblem([[0, 0], [1, 1]], laws, CriticalRegion(lower=-1.1), alpha=0.6)
        super().__init__(problem, noise_std)
        self.hartmann = Hartmann(dim=4)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self.hartmann._evaluate_true(X.double()).to(X)
