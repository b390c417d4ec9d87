"""The fitted splines as tables, which torch can read and differentiate in both directions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.outputs.warp import Warp
from botorch_qsi.models.scatter.intervals import Intervals

_NODES, _WEIGHTS = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(16))


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Straight lines through the rows of `values` at increasing `knots`, and on past the ends."""
    left = torch.bucketize(x.detach().contiguous(), knots[1:-1])
    share = (x - knots[left]) / (knots[left + 1] - knots[left]).clamp_min(1e-300)
    return values[left].lerp(values[left + 1], share if values.dim() == 1 else share[..., None])


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedWarp(Warp):
    """h, through its `heights` at some `positions` on the intervals' scale."""

    intervals: Intervals
    positions: Tensor
    heights: Tensor

    @classmethod
    def of(cls, intervals: Intervals, positions: Tensor, heights: Tensor) -> FittedWarp:
        table = {"positions": positions, "heights": heights}
        return cls(intervals.origin, intervals.width, False, intervals=intervals, **table)  # type: ignore[arg-type]

    def to_latent(self, y: Tensor) -> Tensor:
        v = torch.from_numpy(np.asarray(self.intervals.position(y.detach().numpy())))
        low, high = self.intervals.walls
        z = interpolate(v, self.positions, self.heights)
        return z.where(y >= low, -torch.inf).where(y <= high, torch.inf)

    def from_latent(self, z: Tensor) -> Tensor:
        return super().from_latent(interpolate(z, self.heights, self.positions))

    def log_slope(self, y: Tensor) -> Tensor:
        cell = torch.bucketize(super().to_latent(y).detach().contiguous(), self.positions[1:-1])
        return super().log_slope(y) + (self.heights.diff() / self.positions.diff())[cell].log()

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        y = self.from_latent(mean[..., None] + variance.sqrt()[..., None] * _NODES)
        centre = y @ _WEIGHTS / _WEIGHTS.sum()
        return centre, (y - centre[..., None]).square() @ _WEIGHTS / _WEIGHTS.sum()
