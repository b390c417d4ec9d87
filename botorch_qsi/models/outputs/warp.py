"""The increasing map from a simulator's output to the Gaussian latent."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

TAILS = ("none", "upper", "lower", "both", "log")
# asinh(y / w) is log(y) plus a constant once y >> w, yet is defined for every y. These are w, as
# shares of the gap between the data and the pole, for a shifted logarithm and for the plain one.
_LOG_WIDTH, _PLAIN_LOG_WIDTH = 0.02, 1e-3
_MAX_LOG_GAP = 50  # deviations from 0, beyond which a logarithm is as good as a line


@dataclass(frozen=True)
class Warp:
    """z = (g((y - origin) / width) - mean) / deviation, where g is asinh or the identity.

    It maps the whole real line onto itself, so any threshold and any sample can pass through.
    """

    origin: float
    width: float
    is_linear: bool = True
    mean: float = 0.0
    deviation: float = 1.0

    def to_latent(self, y: Tensor) -> Tensor:
        scaled = (y - self.origin) / self.width
        return ((scaled if self.is_linear else scaled.asinh()) - self.mean) / self.deviation

    def from_latent(self, z: Tensor) -> Tensor:
        bent = self.mean + self.deviation * z
        return self.origin + self.width * (bent if self.is_linear else bent.clamp(-300, 300).sinh())

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy."""
        bend = (
            0 * y
            if self.is_linear
            else ((y - self.origin) / self.width).hypot(y.new_ones(())).log()
        )
        return -bend - math.log(self.width * self.deviation)

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of y, from those of the Gaussian z."""
        mean, variance = self.mean + self.deviation * mean, self.deviation**2 * variance
        if not self.is_linear:
            growth = variance.clamp_max(200.0).expm1()  # its square must not overflow
            variance = growth * ((growth + 1) * torch.cosh(2 * mean) + 1) / 2
            mean = mean.sinh() * (growth + 1).sqrt()
        return self.origin + self.width * mean, self.width**2 * variance


def convert(z: Tensor, old: Warp, new: Warp) -> tuple[Tensor, Tensor]:
    """Latent values on another scale, and the slope of that map."""
    if old == new:
        return z, torch.ones_like(z)
    y = old.from_latent(z)
    return new.to_latent(y), (new.log_slope(y) - old.log_slope(y)).exp()


@dataclass(frozen=True, eq=False)
class WarpFamily:
    """The warps that compress one tail of the data, or both, by a strength to be fitted.

    "log" has no strength: it is the plain logarithm, under which a power law is linear.

    Attributes:
        centre: The results' median.
        scale: Their standard deviation.
        values: The results, standardised by those two.
        ends: The least and the greatest of `values` and of the standardised limits. A logarithm's
            pole is kept beyond them, so that the warp never rules out that an output reaches one.
    """

    centre: float
    scale: float
    values: np.ndarray
    ends: tuple[float, float]

    @classmethod
    def of(cls, y: np.ndarray, limits: np.ndarray) -> WarpFamily:
        """The family for these results, and these finite limits of the critical region."""
        centre = float(np.median(y))
        # A constant output has no scale of its own: use its distance to the limits, or its size.
        deviation = y.std() if np.ptp(y) > 1e-14 * abs(centre) else 0.0
        scale = float(next(s for s in [deviation, *abs(limits - centre), abs(centre), 1] if s > 0))
        reach = (np.concatenate([y, limits]) - centre) / scale
        return cls(centre, scale, reach[: len(y)], (reach.min(), reach.max()))

    @property
    def tails(self) -> tuple[str, ...]:
        """Those of `TAILS` that suit the results. A logarithm needs them all of one sign."""
        return TAILS if 1e-12 < self._gap_to_zero < _MAX_LOG_GAP else TAILS[:-1]

    @property
    def _gap_to_zero(self) -> float:
        zero = -self.centre / self.scale
        return max(self.ends[0] - zero, zero - self.ends[1])

    @cached_property
    def _spread(self) -> float:
        """The unit of the gap from the data to the pole. A heavy tail does not inflate it."""
        return max(float(np.median(abs(self.values))), 1e-6)

    def _origin_and_width(self, tail: str, log_gap: complex) -> tuple[complex, complex]:
        gap = self._spread * np.exp(log_gap)
        if tail == "log":
            return -self.centre / self.scale, _PLAIN_LOG_WIDTH * max(self._gap_to_zero, 1e-12)
        if tail == "both":
            return 0.0, gap
        return (self.ends[0] - gap if tail == "upper" else self.ends[1] + gap), _LOG_WIDTH * gap

    def apply(self, tail: str, log_gap: complex) -> tuple[np.ndarray, np.ndarray]:
        """The standardised latent values and the log of their slopes; analytic in `log_gap`."""
        if tail == "none":
            return self.values, 0 * self.values
        origin, width = self._origin_and_width(tail, log_gap)
        scaled = (self.values - origin) / width
        centred = np.arcsinh(scaled)
        centred -= centred.mean()
        deviation = np.sqrt(np.mean(centred**2))
        return centred / deviation, -np.log1p(scaled**2) / 2 - np.log(width * deviation)

    def member(self, tail: str, log_gap: float) -> Warp:
        """The warp that `apply` applies, from the user's units."""
        if tail == "none":
            return Warp(self.centre, self.scale)
        origin, width = (part.real for part in self._origin_and_width(tail, log_gap))
        bent = np.arcsinh((self.values - origin) / width)
        origin, width = float(self.centre + self.scale * origin), float(self.scale * width)
        return Warp(origin, width, False, float(bent.mean()), float(bent.std()))
