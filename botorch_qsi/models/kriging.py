"""The exact posterior of a Matérn Gaussian process with a constant mean."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from botorch_qsi.models.interpolation import Interpolation, interpolations
from botorch_qsi.models.kernel import Kernel
from botorch_qsi.models.latent import DeviationBounds, GridPosterior, Latent, stable_cholesky
from botorch_qsi.utils.points import in_chunks, product_points

_BAND = 96
_INTERPOLATION_RANKS = (10, 28, 64)


class Kriging(Latent):
    """Ordinary kriging, or simple kriging if the constant is given.

    With L the Cholesky factor of the observations' covariance, a point's features are L⁻¹k and,
    for an unknown constant, its shortfall from explaining that constant. The posterior covariance
    is the prior's, less the product of the former, plus the product of the latter.

    Args:
        kernel: The prior covariance.
        X: `... x n x d` observed points. Batches serve fantasy models, through `joint` only.
        y: `... x n` observed values.
        noise: Their `... x n` noise variances.
        new_noise: The noise variance of a future observation.
        constant: The prior mean, or `None` to integrate it out.
    """

    def __init__(
        self,
        kernel: Kernel,
        X: Tensor,
        y: Tensor,
        noise: Tensor,
        new_noise: float,
        constant: float | None = None,
    ) -> None:
        self.kernel, self.train_X, self.train_y = kernel, X, y
        self.train_noise, self.new_noise = noise, new_noise
        n = X.shape[-2]
        root = stable_cholesky(kernel(X, X) + torch.diag_embed(noise), kernel.variance.expand(n))
        solve = partial(torch.linalg.solve_triangular, root, upper=False)
        self._inverse_root = solve(torch.eye(n, dtype=X.dtype))
        ones, whitened = solve(X.new_ones(n, 1)), solve(y[..., None])
        precision = ones.square().sum(-2, keepdim=True)
        level = ones.mT @ whitened / precision if constant is None else X.new_tensor([[constant]])
        residuals = whitened - level * ones
        self._level = level[..., 0]
        self._weights = torch.linalg.solve_triangular(root.mT, residuals, upper=True)
        self._level_deviation = precision.rsqrt() * (constant is None)
        self._level_weights = (ones * self._level_deviation).mT @ self._inverse_root
        self._signs = torch.cat([X.new_ones(n), -X.new_ones(1)])
        self._floor = 1e-14 * kernel.variance.item()
        self._last_block: tuple[Tensor, Tensor] | None = None

    def _features(self, prior: Tensor) -> Tensor:
        """`... x (n + 1) x a` features, from the `... x n x a` covariance with the data."""
        shortfall = self._level_deviation - self._level_weights @ prior
        if prior.dim() > 2 or prior.requires_grad:
            return torch.cat([self._inverse_root @ prior, shortfall], dim=-2)
        n = len(prior)
        features = prior.new_empty(n + 1, prior.shape[1])
        features[n:] = shortfall
        # A product by bands skips most zeros, and is faster than a triangular solve.
        for start in range(0, n, _BAND):
            stop = min(start + _BAND, n)
            torch.mm(self._inverse_root[start:stop, :stop], prior[:stop], out=features[start:stop])
        return features

    def _mean(self, prior: Tensor) -> Tensor:
        return self._level + (self._weights.mT @ prior)[..., 0, :]

    def _variance(self, features: Tensor) -> Tensor:
        explained = torch.linalg.vecdot(features[:-1], features[:-1], dim=0)
        return (self.kernel.variance - explained + features[-1].square()).clamp_min(self._floor)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        def moments(points: Tensor) -> Tensor:
            prior = self.kernel(self.train_X, points)
            return torch.stack([self._mean(prior), self._variance(self._features(prior))], dim=-1)

        mean, variance = in_chunks(moments, X, max(len(self.train_X), 16)).unbind(-1)
        return mean, variance

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if self.train_X.dim() == 2:
            flat = self.kernel(self.train_X, X.reshape(-1, X.shape[-1]))
            prior, features = (
                rows.reshape(len(rows), *X.shape[:-1]).movedim(0, -2)
                for rows in (flat, self._features(flat))
            )
        else:
            prior = self.kernel(self.train_X, X)
            features = self._features(prior)
        covariance = self.kernel(X, X) - (features.mT * self._signs) @ features
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        return self._mean(prior), covariance + torch.diag_embed((self._floor - variance).relu())

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        features = self._features(self.kernel(self.train_X, B))
        return torch.addmm(self.kernel(A, B), self._signed_features(A), features, alpha=-1)

    def _signed_features(self, X: Tensor) -> Tensor:
        return self._features(self.kernel(self.train_X, X)).T * self._signs

    def noise(self, X: Tensor) -> Tensor:
        return X.new_full(X.shape[:-1], self.new_noise)

    def on_grid(self, x: Tensor, s: Tensor) -> GridPosterior:
        shape = (len(x), len(s))
        prior = self.kernel.on_grid(self.train_X, x, s).flatten(1)
        features = self._features(prior)
        return GridPosterior(
            mean=self._mean(prior).view(shape),
            variance=self._variance(features).view(shape),
            base=partial(self._prior_block, s),
            features=features.view(-1, *shape),
            signs=self._signs,
            covariance=partial(self._grid_covariance, x, s, features),
        )

    def _grid_covariance(self, x: Tensor, s: Tensor, features: Tensor, X: Tensor) -> Tensor:
        if X.requires_grad:
            prior = self.kernel(X, product_points(x, s).flatten(0, 1))
        else:
            prior = self.kernel.on_grid(X, x, s).flatten(1)
        return prior.addmm_(self._signed_features(X), features, alpha=-1).view(-1, len(x), len(s))

    def _prior_block(self, s: Tensor) -> Tensor:
        # Chunks of x come one after another with the same s.
        last = self._last_block
        if last is None or not torch.equal(last[0], s):
            last = self._last_block = s.clone(), self.kernel.along_s(s, s)[None]
        return last[1]

    def grid_mean(self, x: Tensor, s: Tensor) -> Tensor:
        return self._level + self.kernel.sum_on_grid(self.train_X, self._weights[:, 0], x, s)

    def _grid_features(self, x: Tensor, s: Tensor) -> Tensor:
        prior = self.kernel.on_grid(self.train_X, x, s)
        return self._features(prior.flatten(1)).view(-1, len(x), len(s))

    def grid_variance(self, x: Tensor, s: Tensor) -> Tensor:
        cost = self.grid_cost(len(s))
        return in_chunks(lambda part: self._variance(self._grid_features(part, s)), x, cost)

    def grid_cost(self, num_s: int) -> int:
        return (len(self.train_X) + 1) * num_s

    def deviation_bounds(self, s: Tensor) -> list[DeviationBounds]:
        ranks = [rank for rank in _INTERPOLATION_RANKS if rank < min(len(self.train_X), len(s) / 4)]
        return [
            partial(self._interpolated_bounds, interpolation)
            for interpolation in interpolations(self.kernel, s, ranks)
        ]

    def _interpolated_bounds(self, along_s: Interpolation, x: Tensor) -> tuple[Tensor, Tensor]:
        rank = len(along_s.pivots)
        rows, columns = torch.triu_indices(rank, rank)

        def triangles(part: Tensor) -> Tensor:
            features = self._grid_features(part, along_s.pivots).movedim(0, 1)
            return (along_s.prior - (features.mT * self._signs) @ features)[:, rows, columns]

        middle = (in_chunks(triangles, x, self.grid_cost(rank)) @ along_s.products).relu_().sqrt_()
        return (middle - along_s.error).clamp_min_(self._floor**0.5), middle + along_s.error
