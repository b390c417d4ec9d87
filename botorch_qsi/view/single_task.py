"""Faster algebra for a `SingleTaskGP`, used only where it gives the model's own posterior."""

from __future__ import annotations

import math
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import AffineInputTransform
from gpytorch import kernels, means
from torch import Tensor

from botorch_qsi.models.kernel import Kernel
from botorch_qsi.models.kriging import Kriging
from botorch_qsi.models.latent import Latent, stable_cholesky
from botorch_qsi.utils.points import in_chunks, product_points
from botorch_qsi.view.posterior import PosteriorLatent


def fastest(general: PosteriorLatent, probe: Tensor) -> Latent:
    """The fastest latent that agrees with `general` at the `n x d` probe points."""
    model = general.model
    if type(model) is not SingleTaskGP:
        return general
    mean, covariance = general.joint(probe)
    kriging = _as_kriging(general, probe)
    if kriging is not None:
        own_mean, own = kriging.joint(probe)
        if _agree(own_mean, mean, own, covariance, kriging.kernel.variance.item()):
            return kriging
    if model.transform_inputs(probe.to(model.train_targets)).shape == probe.shape:
        exact = PriorLatent(model, general.index, probe.shape[1])
        own_mean, own = exact.marginals(probe)
        if _agree(own_mean, mean, own, covariance.diagonal(), exact.prior_variance):
            return exact
    return general


def _agree(
    mean: Tensor, true_mean: Tensor, spread: Tensor, true_spread: Tensor, unit: float
) -> bool:
    means_agree = mean.allclose(true_mean, 1e-6, 1e-5 * unit**0.5)
    return means_agree and spread.allclose(true_spread, 0, 1e-5 * unit)


class PriorLatent(PosteriorLatent):
    """Marginals from the model's own mean and kernel, whatever they are.

    `model.posterior` builds the covariance between all the points that it is given, or else
    repeats the training data for each; screening needs neither.
    """

    def __init__(self, model: Any, index: int, dim: int) -> None:
        super().__init__(model, index, dim)
        self._inputs = model.train_inputs[0]
        observed = model.likelihood(model.forward(self._inputs), self._inputs)
        covariance = observed.lazy_covariance_matrix.to_dense()
        self._root = stable_cholesky(covariance, covariance.diagonal(dim1=-2, dim2=-1))
        residuals = (model.train_targets - observed.mean)[..., None]
        self._weights = torch.cholesky_solve(residuals, self._root).mT
        self.prior_variance = self._own(covariance.diagonal(dim1=-2, dim2=-1)).mean().item()

    def _own(self, values: Tensor) -> Tensor:
        return (values[self.index] if values.dim() > 1 else values).cpu().double()

    def _predict(self, X: Tensor, with_variance: bool) -> Tensor:
        model: Any = self.model

        def moments(points: Tensor) -> Tensor:
            points = model.transform_inputs(points.to(self._inputs))
            points = points.expand(*self._inputs.shape[:-2], -1, -1)
            cross = model.covar_module(self._inputs, points).to_dense()
            columns = [model.mean_module(points) + (self._weights @ cross)[..., 0, :]]
            if with_variance:
                explained = torch.linalg.solve_triangular(self._root, cross, upper=False)
                variance = model.covar_module(points, diag=True) - explained.square().sum(-2)
                columns.append(variance.clamp_min(1e-200))
            return torch.stack([self._own(column) for column in columns], dim=-1)

        with torch.set_grad_enabled(X.requires_grad):
            return in_chunks(moments, X, 2 * self._inputs[..., 0].numel())

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._predict(X, with_variance=True).unbind(-1)
        return mean, variance

    def grid_mean(self, x: Tensor, s: Tensor) -> Tensor:
        points = product_points(x, s).flatten(0, 1)
        return self._predict(points, with_variance=False).view(len(x), len(s))


def _as_kriging(general: PosteriorLatent, probe: Tensor) -> Kriging | None:
    """Our own model with the same parameters, for a stock mean, kernel and input transform."""
    model: Any = general.model

    def own(value: Tensor, dims: int) -> Tensor:
        return (value[general.index] if value.dim() > dims else value).detach().cpu().double()

    base, variance = model.covar_module, torch.ones((), dtype=torch.double)
    if type(base) is kernels.ScaleKernel:
        base, variance = base.base_kernel, own(base.outputscale, 0)
    transform = getattr(model, "input_transform", None)
    if (
        type(model.mean_module) is not means.ConstantMean
        or type(base) not in (kernels.RBFKernel, kernels.MaternKernel)
        or base.active_dims is not None
        or not isinstance(transform, AffineInputTransform | None)
        or not hasattr(model.likelihood, "noise")
    ):
        return None
    ends = torch.stack([probe.amin(0), probe.amax(0)])
    moved = model.transform_inputs(ends.to(model.train_targets)).cpu()
    stretch = moved.diff(dim=0) / ends.diff(dim=0)
    rates = stretch.abs().reshape(1, -1) / own(base.lengthscale, 2)
    y, noise = own(model.train_targets, 1), own(model.likelihood.noise, 1)
    return Kriging(
        Kernel(getattr(base, "nu", math.inf), variance.reshape(1), rates),
        general.train_X,
        y,
        noise.expand_as(y),
        noise.mean().item(),
        own(model.mean_module.constant, 0).item(),
    )
