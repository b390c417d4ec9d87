"""A hurdle model: an output that stays at a floor, such as 0, except where a gate is open.

A spill or a leak is often such an output. It differs from a clipped one in that it leaves the floor
with a jump, so no smooth function explains both its values and where it has any. Two independent
Gaussian processes do: one for the value, and a classifier that is above 0 where the gate is open.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_qsi.models.gp.kriging import Kriging
from botorch_qsi.models.gp.latent import GridPosterior, Latent
from botorch_qsi.models.gp.reml import IGNORED

Moments = tuple[Tensor, Tensor]  # means and variances
_FAR = 5.0  # standard deviations, within which products of normal tails stay accurate


class _Combination(NamedTuple):
    """At each point, the output is `mean` plus these multiples of the two processes' errors."""

    mean: Tensor
    of_value: Tensor
    of_gate: Tensor

    def variance(self, value: Tensor, gate: Tensor) -> Tensor:
        return self.of_value.square() * value + self.of_gate.square() * gate


@dataclass(frozen=True, eq=False)
class Hurdle(Latent):
    """A Gaussian approximation of the output, in the latent units of `value`.

    Attributes:
        value: The output where the gate is open. It ignores the runs at the floor.
        gate: The classifier.
        floor: The output where the gate is closed.
        direction: 1 if the other results are above the floor, and -1 if they are below.
        limit: Without one, the Gaussian has the output's mean and variance. With one, a run exceeds
            it only if the value does and the gate is open. At each point, the Gaussian then copies
            the process whose event is the less likely, and its mean is shifted until it exceeds
            the limit with the probability that both events happen.
    """

    value: Kriging
    gate: Kriging
    floor: float
    direction: float
    limit: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "train_X", self.value.train_X)
        object.__setattr__(self, "scatter", self.value.scatter)

    @property
    def train_y(self) -> Tensor:
        return self.value.train_y

    @property
    def train_noise(self) -> Tensor:
        return self.value.train_noise

    @property
    def new_noise(self) -> float:
        return self.value.new_noise

    def aimed_at(self, limits: Tensor) -> Latent:
        is_past_floor = len(limits) == 1 and self.direction * (limits.item() - self.floor) >= 0
        limit = limits.item() if is_past_floor else None
        return replace(self, value=self.value.aimed_at(limits), limit=limit)  # type: ignore[arg-type]

    def conditioned(self, X: Tensor, y: Tensor, noise: Tensor) -> Hurdle:
        """As `Kriging.conditioned`. A batch of fantasies leaves the gate as it is."""
        is_open = self.direction * (y - self.floor) > 0
        value, gate = self.value.conditioned(X, y, noise + IGNORED * ~is_open), self.gate
        if y.dim() == 1:
            gate = gate.conditioned(X, 2 * is_open.double() - 1, gate.noise(X))
        return replace(self, value=value, gate=gate)

    def _combine(self, value: Moments, gate: Moments) -> _Combination:
        (mean, variance), (gate_mean, gate_variance) = value, gate
        gate_score = gate_mean / gate_variance.sqrt()
        if self.limit is not None:
            score = self.direction * (mean - self.limit) / variance.sqrt()
            by_gate = gate_score < score
            mean = (self.limit + self.direction * gate_mean).where(by_gate, mean)
            deviation = gate_variance.where(by_gate, variance).sqrt()
            mean = mean + self.direction * deviation * _shift_to_product(score, gate_score)
            return _Combination(mean, (~by_gate).double(), self.direction * by_gate.double())
        chance, height = torch.special.ndtr(gate_score).clamp(1e-12, 1 - 1e-12), mean - self.floor
        of_gate = height * (chance * (1 - chance) / gate_variance).sqrt()
        return _Combination(self.floor + chance * height, chance.sqrt(), of_gate)

    def _at(self, X: Tensor) -> _Combination:
        return self._combine(self.value.marginals(X), self.gate.marginals(X))

    def mean(self, X: Tensor) -> Tensor:
        return self._at(X).mean

    def marginals(self, X: Tensor) -> Moments:
        value, gate = self.value.marginals(X), self.gate.marginals(X)
        parts = self._combine(value, gate)
        return parts.mean, parts.variance(value[1], gate[1])

    def leave_one_out(self) -> Moments:
        """Those of the value, as in `Kriging`."""
        return self.value.leave_one_out()

    def joint(self, X: Tensor) -> Moments:
        (mean, value), (gate_mean, gate) = self.value.joint(X), self.gate.joint(X)
        parts = self._combine(
            (mean, value.diagonal(dim1=-2, dim2=-1)), (gate_mean, gate.diagonal(dim1=-2, dim2=-1))
        )
        return parts.mean, _covariance(parts, parts, value, gate)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        value, gate = self.value.covariance(A, B), self.gate.covariance(A, B)
        return _covariance(self._at(A), self._at(B), value, gate)

    def noise(self, X: Tensor) -> Tensor:
        return self.value.noise(X)

    def on_grid(self, points: Tensor) -> GridPosterior:
        value, gate = self.value.on_grid(points), self.gate.on_grid(points)
        parts = self._combine((value.mean, value.variance), (gate.mean, gate.variance))

        def blocks(rows: slice) -> Tensor:
            own = _Combination(*(part[rows] for part in parts))
            return _covariance(own, own, value.blocks(rows), gate.blocks(rows))

        def covariance(X: Tensor) -> Tensor:
            flat = _Combination(*(part.flatten() for part in parts))
            between = value.covariance(X).flatten(1), gate.covariance(X).flatten(1)
            return _covariance(self._at(X), flat, *between).view(-1, *parts.mean.shape)

        variance = parts.variance(value.variance, gate.variance)
        rounding = max(value.rounding, gate.rounding)
        return GridPosterior(parts.mean, variance, blocks, covariance, rounding)


def _shift_to_product(first: Tensor, second: Tensor) -> Tensor:
    """What the lower of two normal scores must gain for its probability to be their product."""
    lower = torch.special.ndtr(first.minimum(second).clamp(-_FAR, _FAR))
    product = lower * torch.special.ndtr(first.maximum(second).clamp_min(-_FAR))
    return torch.special.ndtri(product) - torch.special.ndtri(lower)


def _covariance(rows: _Combination, columns: _Combination, value: Tensor, gate: Tensor) -> Tensor:
    """The output's `... x a x b` covariance, from those of the two processes."""
    return (
        rows.of_value[..., :, None] * value * columns.of_value[..., None, :]
        + rows.of_gate[..., :, None] * gate * columns.of_gate[..., None, :]
    )
