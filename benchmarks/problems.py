"""Problems of other kinds than the paper's, to check that the default surrogate generalises.

Use them as `botorch-qsi benchmark --problems benchmarks/problems.py:Rotated`.
"""

from __future__ import annotations

import math
from functools import partial

import torch
from scipy import stats
from torch import Tensor

from botorch_qsi import CriticalRegion, QSIProblem
from botorch_qsi.test_functions import ModifiedBranin, QSITestProblem


class Rotated(QSITestProblem):
    """Waves and a bump along oblique directions: no part is additive in the inputs."""

    def __init__(self) -> None:
        laws = [stats.beta(2, 2, loc=-1, scale=2), stats.uniform(-1, 2)]
        super().__init__(QSIProblem([[-1, -1], [1, 1]], laws, CriticalRegion(lower=0.8), 0.1))

    def _evaluate_true(self, X: Tensor) -> Tensor:
        rotation = X.new_tensor([[2, 2, 1, 0], [2, -2, 0, 1], [1, 0, -2, -2], [0, 1, -2, 2]]) / 3
        a, b, c, d = (X @ rotation.T).unbind(-1)
        return (
            torch.sin(2.5 * a) * torch.cos(1.5 * b) + 0.5 * c * b + torch.exp(-2 * (d - a) ** 2) / 2
        )


class Kinked(QSITestProblem):
    """The worst of three failure modes, one of them with an absolute value."""

    def __init__(self) -> None:
        laws = [stats.norm(0, 0.3)]
        super().__init__(QSIProblem([[-2, -2], [2, 2]], laws, CriticalRegion(lower=1.0), 0.1))

    def _evaluate_true(self, X: Tensor) -> Tensor:
        a, b, s = X.unbind(-1)
        modes = [(a + 0.5 * b + s).abs() - 0.4, 0.6 * b**2 - 0.5 * a * s, torch.sin(2 * a - b) - s]
        return torch.stack(modes).amax(0)


class HeavyTailed(QSITestProblem):
    """The response of a damped oscillator: a resonance far above its usual values."""

    def __init__(self) -> None:
        laws = [stats.uniform(0.8, 0.4), stats.lognorm(0.3)]
        super().__init__(
            QSIProblem([[0.4, 0.03], [2.0, 0.4]], laws, CriticalRegion(lower=2.5), 0.1)
        )

    def _evaluate_true(self, X: Tensor) -> Tensor:
        natural, damping, forcing, load = X.unbind(-1)
        return load / torch.hypot(natural**2 - forcing**2, 2 * damping * natural * forcing)


class Borehole(QSITestProblem):
    """Water flow through a borehole, in m³ a year: three design inputs, five uncertain ones."""

    def __init__(self) -> None:
        ranges = [(100, 50_000), (63_070, 115_600), (990, 1110), (63.1, 116), (700, 820)]
        problem = QSIProblem(
            [[0.05, 1120, 9855], [0.15, 1680, 12_045]],
            [stats.uniform(lower, upper - lower) for lower, upper in ranges],
            CriticalRegion(lower=90.0),
            alpha=0.1,
        )
        super().__init__(problem)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        radius, length, conductivity, reach, upper, head, lower, foot = X.unbind(-1)
        log_ratio = torch.log(reach / radius)
        resistance = 1 + 2 * length * upper / (log_ratio * radius**2 * conductivity) + upper / lower
        return 2 * math.pi * upper * (head - foot) / (log_ratio * resistance)


class Cantilever(QSITestProblem):
    """A beam's width and thickness (in), against limits on stress (psi) and deflection (in)."""

    def __init__(self, alpha: float = 0.05) -> None:
        problem = QSIProblem(
            [[2, 2], [4, 4]],
            [stats.norm(500, 100), stats.norm(1000, 100)],
            CriticalRegion.outside(upper=[40_000, 2.25]),
            alpha,
            design_names=["width", "thickness"],
            uncertain_names=["side_load", "top_load"],
        )
        super().__init__(problem)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        width, thickness, side, top = X.unbind(-1)
        stress = 600 * (top / thickness + side / width) / (width * thickness)
        bending = torch.hypot(top / thickness**2, side / width**2)
        return torch.stack([stress, 4e6 / 2.9e7 * bending / (width * thickness)], dim=-1)


class NoisyF1(ModifiedBranin):
    """f1 with noise of standard deviation 0.5, about a tenth of the output's."""

    def __init__(self) -> None:
        super().__init__(noise_std=0.5)


class Ball(QSITestProblem):
    """Rare failures with a closed form: given x, the output is normal with a known deviation."""

    def __init__(self, alpha: float) -> None:
        region = CriticalRegion(lower=0.0)
        super().__init__(QSIProblem([[-2, -2], [2, 2]], [stats.norm()] * 2, region, alpha))
        # Keeps the volume of Γ of the same order whatever alpha is.
        self.offset = 2 + 0.8 * stats.norm.isf(alpha)

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        loadings = torch.stack([0.6 + 0.2 * torch.sin(2 * x[..., 0]), 0.4 * x[..., 1]], dim=-1)
        return x.square().sum(-1) - self.offset, loadings

    def _evaluate_true(self, X: Tensor) -> Tensor:
        mean, loadings = self._moments(X[..., :2])
        return mean + (loadings * X[..., 2:]).sum(-1)

    def critical_probability(self, x: Tensor, num_s: int = 0) -> Tensor:
        mean, loadings = self._moments(x)
        return torch.special.ndtr(mean / loadings.norm(dim=-1))


Ball_1e2, Ball_1e3, Ball_999 = (partial(Ball, alpha) for alpha in (0.01, 0.001, 0.999))
