"""BoTorch's posterior for a surrogate: one Gaussian with the mixture's mean and covariance.

BoTorch's acquisition functions want a single normal law. It is matched in the latent of the lead
member, and that member's warp then gives samples and moments in the user's units.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from botorch_qsi.models.outputs.warp import Warp, convert
from botorch_qsi.models.recipe import Output


def matched_moments(choices: Sequence[Output], weights: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """One output's mean and covariance at `... x q x d` points, from its model in each member."""
    if len(choices) == 1:
        return choices[0].latent.joint(X)
    lead, means, covariances = choices[0].warp, [], []
    for latent, warp, _ in choices:
        mean, covariance = latent.joint(X)
        mean, slopes = convert(mean, warp, lead)  # taken as linear about the mean
        means.append(mean)
        covariances.append(covariance * slopes[..., None] * slopes[..., None, :])
    mean = torch.stack(means, dim=-1) @ weights
    gaps = torch.stack(means, dim=-1) - mean[..., None]
    return mean, torch.stack(covariances, dim=-1) @ weights + (gaps * weights) @ gaps.mT


def independent_normals(
    moments: Sequence[tuple[Tensor, Tensor]], device: torch.device
) -> GPyTorchPosterior:
    """The posterior of independent outputs, from the mean and the covariance of each."""
    normals = [
        _Normal(mean.to(device), DenseLinearOperator(covariance.expand(*mean.shape, -1).to(device)))
        for mean, covariance in moments
    ]
    return GPyTorchPosterior(
        normals[0] if len(normals) == 1 else _Normals.from_independent_mvns(normals)
    )


class _TrueVariance:
    """GPyTorch rounds variances up to 1e-10 with a warning, which is wrong for small units."""

    lazy_covariance_matrix: Any

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)


class _Normal(_TrueVariance, MultivariateNormal):
    """One output's posterior."""


class _Normals(_TrueVariance, MultitaskMultivariateNormal):
    """That of several independent outputs."""

    @property
    def variance(self) -> Tensor:
        return super().variance.unflatten(-1, (self.num_tasks, -1)).mT


class WarpedPosterior(TransformedPosterior):
    """Exact samples and moments in the user's units, behind the outputs' warps."""

    def __init__(self, latent: GPyTorchPosterior, warps: list[Warp]) -> None:
        def samples(Z: Tensor) -> Tensor:
            return torch.stack([warp.from_latent(Z[..., j]) for j, warp in enumerate(warps)], -1)

        def moments(mean: Tensor, variance: Tensor) -> Tensor:
            pairs = [warp.moments(mean[..., j], variance[..., j]) for j, warp in enumerate(warps)]
            return torch.stack([torch.stack(pair) for pair in pairs], dim=-1)

        super().__init__(
            latent, samples, lambda m, v: moments(m, v)[0], lambda m, v: moments(m, v)[1]
        )
        self._latent = latent

    @cached_property
    def distribution(self) -> MultivariateNormal:
        """For code that needs a Gaussian: these means and variances, the latent's correlations."""
        stretch = (self.variance / self._latent.variance).sqrt().mT.flatten(-2)
        covariance = self._latent.distribution.covariance_matrix * stretch[..., None]
        covariance = DenseLinearOperator(covariance * stretch[..., None, :])
        if self.mean.shape[-1] == 1:
            return _Normal(self.mean[..., 0], covariance)
        return _Normals(self.mean, covariance, interleaved=False)

    @property
    def mvn(self) -> MultivariateNormal:
        return self.distribution
