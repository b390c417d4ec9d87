"""What the library needs to know about one Gaussian output of a model.

All tensors are float64 and on the CPU. Inputs are in the user's units; outputs are in the model's
latent units, behind any outcome transform.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

_MAX_IN_MEAN = 64  # points of a block whose errors are averaged, so that the cost stays linear


@dataclass(frozen=True, eq=False)
class GridPosterior:
    """The posterior on a grid: for each x, a block of `n_s` points.

    Attributes:
        mean: `n_x x n_s`.
        variance: `n_x x n_s`.
        blocks: Builds the `... x n_s x n_s` covariances within a slice of the blocks.
        covariance: Maps `b x d` points to their `b x n_x x n_s` covariance with the grid.
        rounding: The variance under which all is rounding error.
        product: Multiplies every k-th column of the blocks by `n_x x c` weights, and sums them.
            Only `narrowed` needs it, and then also overwrites what `blocks` returns.
        source: The latent, the points and the gaps that it was made from, if `narrowed_for` made
            it. Its functions are closures, so a copy or a pickle is rebuilt from those.
    """

    mean: Tensor
    variance: Tensor
    blocks: Callable[[slice], Tensor]
    covariance: Callable[[Tensor], Tensor]
    rounding: float
    product: Callable[[int, Tensor], Tensor] | None = None
    source: tuple[Latent, Tensor, Tensor] | None = None

    def __reduce__(self) -> str | tuple[Any, ...]:
        return super().__reduce__() if self.source is None else (_rebuild, self.source)

    def narrowed_for(self, latent: Latent, points: Tensor, gaps: Tensor) -> GridPosterior:
        """`narrowed` by the scale of the latent whose posterior on these points it is."""
        return replace(self.narrowed(latent.scale, gaps), source=(latent, points, gaps))

    def narrowed(self, scale: float, gaps: Tensor) -> GridPosterior:
        """With its deviations divided by `scale`, but for what a block's points have in common.

        A wrong parameter moves a design's whole response over S together. Were the doubt about it
        spread over the points apart, it would pass for further randomness in S, and raise every τ.
        With u the standardised mean error of the points near a limit, and λ its covariance with
        each point, an error e becomes λu + (e - λu) / scale.

        Args:
            scale: The factor by which the calibration widened this posterior.
            gaps: The `n_x x n_s` distances from the mean to the nearest limit.
        """
        if scale == 1 or self.product is None:
            return self
        stride, deviations = -(-gaps.shape[1] // _MAX_IN_MEAN), self.variance.sqrt()
        # A bell twice as wide as the error, so that no single point makes up the mean.
        scores = (gaps / (2 * deviations))[:, ::stride].clamp_max(1e3)
        weights = torch.zeros_like(gaps)
        weights[:, ::stride] = (-scores.square() / 2).softmax(-1) / deviations[:, ::stride]
        loadings = self.product(stride, weights[:, ::stride])
        size = (loadings * weights).sum(-1, keepdim=True).clamp_min(1e-6).sqrt()
        weights, loadings = weights / size, (loadings / size).clamp(-deviations, deviations)
        kept = 1 - scale**-2

        def blocks(part: slice) -> Tensor:
            column = loadings[part, :, None]
            return self.blocks(part).div_(scale**2).addcmul_(column, kept * column.mT)

        def covariance(X: Tensor) -> Tensor:
            whole = self.covariance(X)
            common = (whole.transpose(0, 1) @ weights[..., None]).transpose(0, 1)
            return (whole / scale).addcmul_(common, loadings, value=1 - 1 / scale)

        variance = self.variance / scale**2 + kept * loadings.square()
        return GridPosterior(self.mean, variance, blocks, covariance, self.rounding)


def _rebuild(latent: Latent, points: Tensor, gaps: Tensor) -> GridPosterior:
    return latent.on_grid(points).narrowed_for(latent, points, gaps)


class Readings(NamedTuple):
    """What each of some runs tells: `mixing @ latent(points)`, plus independent normal noise."""

    points: Tensor  # ... x k x d
    mixing: Tensor  # ... x r x k
    noise: Tensor  # ... x r variances


class Latent(ABC):
    """The Gaussian posterior of one output.

    Attributes:
        scatter: The variance with which the true output scatters about it, from point to point.
            Unlike an error of measurement, that counts in τ.
        scale: The factor by which a calibration has widened its deviations.
        takes_score: Whether a further column of a point picks a quantile of a run's scatter.
    """

    train_X: Tensor
    scatter = 0.0
    scale = 1.0
    takes_score = False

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
    def on_grid(self, points: Tensor) -> GridPosterior:
        """The posterior on `n_x x n_s x d` points."""

    @abstractmethod
    def mean(self, X: Tensor) -> Tensor:
        """The mean alone at `n x d` points, which is cheaper."""

    def aimed_at(self, limits: Tensor) -> Latent:
        """The Gaussian that best tells on which side of these limits the output lies."""
        return self

    def scatter_at(self, X: Tensor) -> Tensor | float:
        """The variance with which runs at `... x d` points scatter about it, if that is a risk."""
        return 0.0

    def readings(self, X: Tensor) -> Readings:
        """What runs at `... x d` points tell. A plain one is a noisy look at the latent itself."""
        noise = self._fantasy_noise(X)[..., None]
        return Readings(X[..., None, :], torch.ones_like(noise)[..., None], noise)

    def _fantasy_noise(self, X: Tensor) -> Tensor:
        """The noise variance that a look-ahead gives to a run at each of `... x d` points."""
        return self.noise(X)

    def observation(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of observations at `... x q x d` points, and their covariance's factor."""
        mean, covariance = self.joint(X)
        return mean, self._root_with_noise(X, covariance, None)

    def observation_root(self, X: Tensor, known: Tensor | None = None) -> Tensor:
        """The Cholesky factor of the covariance of observations at `... x q x d` points.

        Args:
            X: The points.
            known: `... x q x k` covariances with standardised outcomes that are conditioned on.
        """
        return self._root_with_noise(X, self.joint(X)[1], known)

    def _root_with_noise(self, X: Tensor, covariance: Tensor, known: Tensor | None) -> Tensor:
        covariance = covariance + torch.diag_embed(self._fantasy_noise(X))
        floor = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200)
        return stable_cholesky(
            covariance if known is None else covariance - known @ known.mT, floor
        )


def stable_cholesky(matrix: Tensor, scale: Tensor) -> Tensor:
    """Factor each matrix of a batch, adding the least share of `scale` that its diagonal needs.

    `psd_safe_cholesky` adds an absolute 1e-8 or more, which swamps a posterior variance near the
    runs. On a singular matrix of size 1e-8, its relative error was 1, and this one's 2e-15.
    """
    share = matrix.new_full(
        (*matrix.shape[:-2], 1), 1e-15
    )  # from rounding error, tenfold each time
    for _ in range(24):
        root, failed = torch.linalg.cholesky_ex(matrix + torch.diag_embed(share * scale.detach()))
        if not failed.any():
            return root
        share = share.where(failed[..., None] == 0, share * 10)
    raise ValueError("The model's covariance holds NaN or is far from positive definite.")
