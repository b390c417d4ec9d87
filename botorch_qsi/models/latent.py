"""What the library needs to know about one Gaussian output of a model.

All tensors are float64 and on the CPU. Inputs are in the user's units; outputs are in the model's
latent units, behind any outcome transform.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

DeviationBounds = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True, eq=False)
class GridPosterior:
    """The posterior on a product grid, as one `n_s x n_s` block per x.

    A block's covariance is `base - features' diag(signs) features`, and is never formed.

    Attributes:
        mean: `n_x x n_s`.
        variance: `n_x x n_s`.
        base: Builds the `(1 or n_x) x n_s x n_s` base.
        features: `k x n_x x n_s`.
        signs: `k`.
        covariance: Maps `b x d` points to their `b x n_x x n_s` covariance with the grid.
    """

    mean: Tensor
    variance: Tensor
    base: Callable[[], Tensor]
    features: Tensor
    signs: Tensor
    covariance: Callable[[Tensor], Tensor]


class Latent(ABC):
    """The Gaussian posterior of one output."""

    train_X: Tensor

    @abstractmethod
    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance at `n x d` points."""

    @abstractmethod
    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the covariance matrix at `... x n x d` points."""

    @abstractmethod
    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        """The `a x b` covariance between two sets of points."""

    @abstractmethod
    def noise(self, X: Tensor) -> Tensor:
        """The noise variance of a new observation at each of `... x d` points."""

    @abstractmethod
    def on_grid(self, x: Tensor, s: Tensor) -> GridPosterior:
        """The posterior on the product grid of x and s."""

    @abstractmethod
    def grid_mean(self, x: Tensor, s: Tensor) -> Tensor:
        """The `n_x x n_s` mean alone, which is cheaper."""

    @abstractmethod
    def grid_variance(self, x: Tensor, s: Tensor) -> Tensor:
        """The `n_x x n_s` variance alone."""

    @abstractmethod
    def grid_cost(self, num_s: int) -> int:
        """The number of values that `on_grid` holds for each x."""

    def deviation_bounds(self, s: Tensor) -> list[DeviationBounds]:
        """Ever tighter shortcuts from x to sure bounds on the standard deviation at (x, s)."""
        return []

    def observation_root(self, X: Tensor, known: Tensor | None = None) -> Tensor:
        """The Cholesky factor of the covariance of observations at `... x q x d` points.

        Args:
            X: The points.
            known: `... x q x k` covariances with standardised outcomes that are conditioned on.
        """
        covariance = self.joint(X)[1] + torch.diag_embed(self.noise(X))
        floor = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200)
        return stable_cholesky(
            covariance if known is None else covariance - known @ known.mT, floor
        )


def stable_cholesky(matrix: Tensor, scale: Tensor) -> Tensor:
    """Factor each matrix of a batch, adding the least share of `scale` that its diagonal needs."""
    share = matrix.new_full((*matrix.shape[:-2], 1), 1e-15)
    for _ in range(24):
        root, failed = torch.linalg.cholesky_ex(matrix + torch.diag_embed(share * scale.detach()))
        if not failed.any():
            return root
        share = share.where(failed[..., None] == 0, share * 10)
    raise ValueError("The model's covariance holds NaN or is far from positive definite.")
