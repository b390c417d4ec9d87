"""The exact posterior of a Gaussian process with a constant mean.

With L the Cholesky factor of the observations' covariance, a point's *projection* is L⁻¹k and, for
an unknown constant, its shortfall from explaining that constant. The posterior covariance is the
prior's, less the product of the former, plus the product of the latter.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.special import ndtr

from botorch_qsi.models.gp.committee import VotedCoordinates
from botorch_qsi.models.gp.expansion import Expansion
from botorch_qsi.models.gp.kernel import Kernel
from botorch_qsi.models.gp.latent import GridPosterior, Latent, stable_cholesky
from botorch_qsi.models.gp.propagation import stand_ins
from botorch_qsi.utils.points import in_chunks

_ROUNDING = 1e-14  # of the prior variance: a posterior one below this is rounding error
_BAND = 96  # the fewest rows for which a product of its own is worth the call
# Times p (1 - p) for each side. Two sides at even odds then remove 2/π of the variance, as the
# sign of a Gaussian does.
_WORTH_OF_A_SIDE = 1.25


class Kriging(Latent):
    """Ordinary kriging, or simple kriging if the constant is given.

    Args:
        kernel: The prior covariance.
        X: `... x n x d` observed points. Batches serve fantasy models, through `joint` only.
        y: `... x n` observed values.
        noise: Their `... x n` noise variances.
        new_noise: The noise variance of a future observation.
        constant: The prior mean, or `None` to integrate it out.
        inputs: Maps points to the coordinates in which the kernel acts.
        scatter: As in `Latent`. `new_noise` includes it, widened like the kernel.
        scale: The factor by which a calibration has widened the kernel's deviations.
        clips: Each `(side, bound)` beyond which a run returns no value, only that side (±1).
    """

    def __init__(
        self,
        kernel: Kernel,
        X: Tensor,
        y: Tensor,
        noise: Tensor,
        new_noise: float,
        constant: float | None = None,
        inputs: Callable[[Tensor], Tensor] = torch.atleast_2d,
        *,
        scatter: float = 0.0,
        scale: float = 1.0,
        clips: Sequence[tuple[float, float]] = (),
    ) -> None:
        self.kernel, self.train_X, self.train_y, self.inputs = kernel, X, y, inputs
        self.train_noise, self.new_noise = noise, new_noise
        self.constant, self.scatter, self.scale, self.clips = constant, scatter, scale, clips
        n, self._U = X.shape[-2], inputs(X)
        prior = kernel.diagonal(self._U)
        root = stable_cholesky(kernel(self._U, self._U) + torch.diag_embed(noise), prior)
        solve = partial(torch.linalg.solve_triangular, root, upper=False)
        self._inverse_root = solve(torch.eye(n, dtype=X.dtype)).contiguous()
        ones, whitened = solve(X.new_ones(n, 1)), solve((y - kernel.offset(self._U))[..., None])
        precision = ones.square().sum(-2, keepdim=True)
        level = ones.mT @ whitened / precision if constant is None else X.new_tensor([[constant]])
        residuals = whitened - level * ones
        self._level = level[..., 0]
        self._weights = torch.linalg.solve_triangular(root.mT, residuals, upper=True)
        self._level_deviation = precision.rsqrt() * (constant is None)
        self._level_weights = (ones * self._level_deviation).mT @ self._inverse_root
        self._signs = torch.cat([X.new_ones(n), -X.new_ones(1)])
        self._floor = _ROUNDING * prior.mean().item()

    def conditioned(self, X: Tensor, y: Tensor, noise: Tensor) -> Kriging:
        """This model with `... x q x d` more points, their values and their noise variances.

        A value at or beyond one of the `clips` gives only its side. A batch of fantasies is drawn
        from the latent, which nothing clips, so its values are exact.
        """
        X, noise = _append(self.train_X, X, -2), _append(self.train_noise, noise, -1)
        y = _append(self.train_y, y, -1)
        y = y.expand(torch.broadcast_shapes(y.shape, X.shape[:-1]))
        if self.clips and y.dim() == 1:
            sides, is_new = torch.zeros_like(y), torch.arange(len(y)) >= len(self.train_y)
            for side, bound in self.clips:
                is_clipped = is_new & (side * (y - bound) >= 0)
                sides[is_clipped], y = side, y.where(~is_clipped, bound)
            if sides.any():
                U = self.inputs(X.detach())
                y, noise = stand_ins(self.kernel(U, U), y.detach(), noise.detach(), sides)
        prior = self.new_noise, self.constant, self.inputs
        return type(self)(
            self.kernel,
            X,
            y,
            noise,
            *prior,
            scatter=self.scatter,
            scale=self.scale,
            clips=self.clips,
        )

    def _project(self, prior: Tensor) -> Tensor:
        """`... x (n + 1) x a` projections, from the `... x n x a` covariance with the data."""
        shortfall = self._level_deviation - self._level_weights @ prior
        if prior.dim() > 2 or prior.requires_grad or self._inverse_root.requires_grad:
            return torch.cat([self._inverse_root @ prior, shortfall], dim=-2)
        n = len(prior)
        projections = prior.new_empty(n + 1, prior.shape[1])
        projections[n:] = shortfall
        # A product by bands skips most zeros, and is faster than a triangular solve.
        band = max(_BAND, n // 8)
        for start in range(0, n, band):
            stop = min(start + band, n)
            torch.mm(
                self._inverse_root[start:stop, :stop], prior[:stop], out=projections[start:stop]
            )
        return projections

    def _at(self, U: Tensor, with_projections: bool = True) -> tuple[Tensor, Tensor, Tensor]:
        """The means, variances and `a x (n + 1)` projections at `a x k` coordinates."""
        if self._plain is None or U.requires_grad or self._weights.requires_grad:
            prior = self.kernel(self._U, U)
            projections = self._project(prior)
            return self._mean(U, prior), self._variance(U, projections), projections.T
        (kernel, centres), n = self._plain, len(self._U)
        first = 0 if with_projections else n
        results, explained = kernel.projected(
            centres, U[:, : centres.shape[1]], self._projector, first
        )
        shortfall = results[:, n - first].add_(self._level_deviation[0])
        variance = (self.kernel.diagonal(U) - explained).addcmul_(shortfall, shortfall)
        mean = results[:, n + 1 - first] + (self._level + self.kernel.offset(U))
        return mean, variance.clamp_min_(self._floor), results[:, : n + 1 - first]

    @cached_property
    def _plain(self) -> tuple[Kernel, Tensor] | None:
        """A kernel that the compiled loop can serve, and the runs as it sees them, if one will do.

        A user's own kernel will not, nor one whose committee is split at some runs.
        """
        if not isinstance(self.kernel, Kernel) or self._U[:, self.kernel.rates.shape[1] :].any():
            return None
        return Kernel(**vars(self.kernel)), self._U[:, : self.kernel.rates.shape[1]].contiguous()

    @cached_property
    def _projector(self) -> Tensor:
        """The rows that give a projection, then the mean, then 0s as the compiled loop needs."""
        from botorch_qsi.models.gp.posterior_loops import ROWS

        rows = torch.cat([self._inverse_root, -self._level_weights, self._weights.mT])
        return torch.nn.functional.pad(rows, (0, 0, 0, -len(rows) % ROWS))

    def _mean(self, U: Tensor, prior: Tensor) -> Tensor:
        return self._level + (self._weights.mT @ prior)[..., 0, :] + self.kernel.offset(U)

    def _variance(self, U: Tensor, projections: Tensor) -> Tensor:
        explained = self._signs @ projections.square()
        return (self.kernel.diagonal(U) - explained).clamp_min(self._floor)

    def mean(self, X: Tensor) -> Tensor:
        U = self.inputs(X)
        if self._expansion is None:
            return self._mean_in_chunks(U)
        return self._expansion(U[:, : self.kernel.rates.shape[1]]) + self.kernel.offset(U)

    def _mean_in_chunks(self, U: Tensor) -> Tensor:
        return in_chunks(lambda V: self._mean(V, self.kernel(self._U, V)), U, 2 * len(self._U))

    @cached_property
    def _expansion(self) -> Expansion | None:
        return self._plain and Expansion(*self._plain, self._weights[:, 0], self._level.item())

    def aimed_at(self, limits: Tensor) -> Latent:
        if not isinstance(self.inputs, VotedCoordinates):
            return self
        aimed = copy.copy(self)  # it shares the factorisation, which the limits do not change
        aimed.inputs = replace(self.inputs, limits=limits)
        return aimed

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        def moments(U: Tensor) -> Tensor:
            return torch.stack(self._at(U, with_projections=False)[:2], dim=-1)

        # Floats for each point, within sensible chunks. The compiled loop keeps no covariances.
        cost = 64 if self._plain else min(max(4 * len(self._U), 16), 1024)
        mean, variance = in_chunks(moments, self.inputs(X), cost).unbind(-1)
        return mean, variance

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        U = self.inputs(X)
        if self._weights.dim() == 2:
            mean, variance, flat = self._at(U.reshape(-1, U.shape[-1]), X.shape[-2] > 1)
            mean = mean.view(X.shape[:-1])
            if X.shape[-2] == 1:
                return mean, variance.view(*mean.shape, 1)
            projections = flat.unflatten(0, mean.shape).mT
        else:
            prior = self.kernel(self._U, U)
            mean, projections = self._mean(U, prior), self._project(prior)
        covariance = self.kernel(U, U) - (projections.mT * self._signs) @ projections
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        return mean, covariance + torch.diag_embed((self._floor - variance).relu())

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        U = self.inputs(B)
        return self._covariance_with(U, self._at(U)[2], A)

    def _covariance_with(self, U: Tensor, projections: Tensor, X: Tensor) -> Tensor:
        V = self.inputs(X)
        signed = self._at(V)[2] * self._signs
        return self.kernel(V, U).addmm_(signed, projections.T, alpha=-1)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each observation, given all the others."""
        precisions = self._inverse_root.square().sum(0) - self._level_weights[0].square()
        return self.train_y - self._weights[:, 0] / precisions, 1 / precisions.clamp_min(1e-300)

    def noise(self, X: Tensor) -> Tensor:
        return X.new_full(X.shape[:-1], self.new_noise)

    def _fantasy_noise(self, X: Tensor) -> Tensor:
        """A run that may be clipped tells less, which a look-ahead counts as more noise."""
        if not self.clips:
            return self.noise(X)
        mean, variance = (moment.view(X.shape[:-1]) for moment in self.marginals(X.flatten(0, -2)))
        chances = torch.stack(
            [ndtr(side * (mean - bound) / variance.sqrt()) for side, bound in self.clips]
        )
        # The share of the variance that the run removes: all of it if the value is seen.
        removed = 1 - chances.sum(0) + _WORTH_OF_A_SIDE * (chances * (1 - chances)).sum(0)
        return self.noise(X) + variance * (1 / removed.clamp(1e-3, 1) - 1)

    def on_grid(self, points: Tensor) -> GridPosterior:
        shape, U = points.shape[:2], self.inputs(points)
        flat = U.flatten(0, 1)
        mean, variance, projections = self._at(flat)

        by_block = projections.unflatten(0, shape)

        def blocks(part: slice) -> Tensor:
            explained, shortfall = by_block[part, :, :-1], by_block[part, :, -1:]
            prior = self.kernel(U[part], U[part]).baddbmm_(explained, explained.mT, alpha=-1)
            return prior.addcmul_(shortfall, shortfall.mT)

        def product(stride: int, weights: Tensor) -> Tensor:
            summed = weights[:, None] @ by_block[:, ::stride] * self._signs
            return (weights[:, None] @ self.kernel(U[:, ::stride], U) - summed @ by_block.mT)[:, 0]

        return GridPosterior(
            mean=mean.view(shape),
            variance=variance.view(shape),
            blocks=blocks,
            covariance=lambda X: self._covariance_with(flat, projections, X).view(-1, *shape),
            rounding=10 * self._floor,
            product=product,
        )


def _append(old: Tensor, new: Tensor, dim: int) -> Tensor:
    """Join two tensors along `dim`, broadcasting the dimensions before it."""
    batch = torch.broadcast_shapes(old.shape[:dim], new.shape[:dim])
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in (old, new)], dim=dim)
