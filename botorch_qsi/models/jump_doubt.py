"""The doubt about where a jump lies, which a kernel with one fitted plane leaves out."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from botorch_qsi.models.kriging import Kriging
from botorch_qsi.models.latent import GridPosterior


class JumpKriging(Kriging):
    """Kriging with a further low-rank covariance along its jump, of about half the jump's size.

    The plane could move as far as the runs beside it allow, and further away from them. A run
    only tells its own side, so the term is not conditioned on the runs: they narrow its band.
    """

    inputs: Any

    def _place(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's coordinates with a 1 added, and its height over the plane."""
        regime = self.inputs.regime
        U = self.inputs.scales.both(X)[regime.is_bent]
        sides = torch.cat([U, torch.ones_like(U[..., :1])], dim=-1)
        return sides, sides @ regime.planes[0]

    @cached_property
    def _band(self) -> tuple[Tensor, Tensor, Tensor]:
        """A whitener of the runs beside the plane, their distance from it, and the jump's size."""
        sides, heights = self._place(self.train_X)
        size = sides.shape[1]
        near = heights.abs().argsort()[: 2 * size]
        moments = sides[near].T @ sides[near] / len(near) + 0.005 * torch.eye(size)
        whitener = torch.linalg.inv(torch.linalg.cholesky(moments)).T / size**0.5
        width = heights[near[:size]].abs().mean().clamp_min(1 / self.inputs.regime.sharpness)
        below, above = self._U[near].clone(), self._U[near].clone()
        below[:, -1], above[:, -1] = -0.5, 0.5
        gaps = self._weights[:, 0] @ (self.kernel(self._U, above) - self.kernel(self._U, below))
        return whitener, width, gaps.abs().median()

    def _doubt(self, X: Tensor) -> Tensor:
        """`... x k` features, whose products are the further covariance."""
        (sides, heights), (whitener, width, jump) = self._place(X), self._band
        whitened = sides @ whitener
        reach = whitened.norm(dim=-1, keepdim=True)
        window = torch.exp(-((heights[..., None] / (width * reach)).square() / 4).clamp_max(60))
        return jump / 2 * window * whitened / reach

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = super().marginals(X)
        return mean, variance + self._doubt(X).square().sum(-1)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        (mean, covariance), doubt = super().joint(X), self._doubt(X)
        return mean, covariance + doubt @ doubt.mT

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return super().covariance(A, B) + self._doubt(A) @ self._doubt(B).T

    def on_grid(self, points: Tensor) -> GridPosterior:
        plain, doubt = super().on_grid(points), self._doubt(points)
        return replace(
            plain,
            variance=plain.variance + doubt.square().sum(-1),
            blocks=lambda part: plain.blocks(part).baddbmm_(doubt[part], doubt[part].mT),
            covariance=lambda X: (
                plain.covariance(X) + torch.einsum("bk,xsk->bxs", self._doubt(X), doubt)
            ),
        )
