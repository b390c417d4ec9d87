"""Faster algebra for a stock GP or ensemble, used only where it gives the model's posterior."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.transforms.input import AffineInputTransform
from gpytorch import kernels, likelihoods, means
from torch import Tensor

from botorch_qsi.models.gp.kernel import Kernel
from botorch_qsi.models.gp.kriging import Kriging
from botorch_qsi.models.gp.latent import Latent
from botorch_qsi.predictive.posterior import PosteriorLatent


def fastest(general: PosteriorLatent, probe: Tensor) -> Latent:
    """The fastest latent that agrees with `general` at the `n x d` probe points."""
    model: Any = general.model
    if type(model) not in (SingleTaskGP, MixedSingleTaskGP) and general.member is None:
        return general
    mean, covariance = general.joint(probe)
    keeps_shape = model.transform_inputs(probe.to(model.train_targets)).shape[-2:] == probe.shape
    makers: list[Callable[[], Kriging | None]] = [
        partial(_as_kriging, general, probe),
        partial(PriorLatent, general),
    ]
    for make in makers if general.member is None else makers[:1]:
        if keeps_shape and (latent := make()) is not None:
            fast_mean, fast_covariance = latent.joint(probe)
            unit = latent.kernel.diagonal(latent.inputs(probe)).mean().item()
            means_agree = fast_mean.allclose(mean, 1e-6, 1e-5 * unit**0.5)
            if means_agree and fast_covariance.allclose(covariance, 0, 1e-5 * unit):
                return latent
    return general


class ModelKernel:
    """One output's GPyTorch kernel, with the interface of our own."""

    def __init__(self, general: PosteriorLatent) -> None:
        self.model: Any = general.model
        self.index, self._is_batched = general.index, general.model.num_outputs > 1

    def call(self, module: Any, *points: Tensor, dims: int = 2, **options: Any) -> Tensor:
        """A module's values for this output, which have `dims` dimensions beyond any batch."""
        like, size = self.model.train_targets, self.model.num_outputs
        inputs = [part.to(like) for part in points]
        if self._is_batched:
            inputs = [part.unsqueeze(-3).expand(*part.shape[:-2], size, -1, -1) for part in inputs]
        with torch.set_grad_enabled(any(part.requires_grad for part in points)):
            values = module(*inputs, **options).to_dense().cpu().double()
        values = values if any(part.requires_grad for part in points) else values.detach()
        return values.select(-1 - dims, self.index) if self._is_batched else values

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        return self.call(self.model.covar_module, A, B).contiguous().clone()

    def inputs(self, X: Tensor) -> Tensor:
        """The coordinates in which it acts: the points after the model's input transform."""
        with torch.set_grad_enabled(X.requires_grad):
            return self.model.transform_inputs(X.to(self.model.train_targets)).cpu()

    def diagonal(self, A: Tensor) -> Tensor:
        # Each point is a batch of its own: some kernels build the whole matrix for its diagonal.
        return self.call(self.model.covar_module, A[..., None, :], dims=1, diag=True)[..., 0]

    def offset(self, A: Tensor) -> Tensor:
        return self.call(self.model.mean_module, A, dims=1)


class PriorLatent(Kriging):
    """Our algebra on the model's own mean and kernel, whatever they are.

    `model.posterior` builds the covariance between all the points that it is given, or else
    repeats the training data for each. Sums over a grid need neither.
    """

    def __init__(self, general: PosteriorLatent) -> None:
        model: Any = general.model
        kernel: Any = ModelKernel(general)
        self._general = general
        prior = model.forward(model.train_inputs[0])
        noise = model.likelihood(prior, model.train_inputs[0]).variance - prior.variance
        targets, noise = (
            part.detach().reshape(model.num_outputs, -1)[general.index].cpu()
            for part in (model.train_targets, noise)
        )
        super().__init__(kernel, general.train_X, targets, noise, 0.0, 0.0, kernel.inputs)

    def noise(self, X: Tensor) -> Tensor:
        if type(self._general.model.likelihood) is likelihoods.GaussianLikelihood:
            return self.train_noise.mean().expand(X.shape[:-1])
        return self._general.noise(X)


def _as_kriging(general: PosteriorLatent, probe: Tensor) -> Kriging | None:
    """Our own model with the same parameters, for a stock mean, kernel and input transform."""
    model: Any = general.model

    def read(value: Tensor, dims: int) -> Tensor:
        index = general.index if general.member is None else general.member
        return (value[index] if value.dim() > dims else value).detach().cpu().double()

    base, variance = model.covar_module, torch.ones((), dtype=torch.double)
    if type(base) is kernels.ScaleKernel:
        base, variance = base.base_kernel, read(base.outputscale, 0)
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
    moved = read(model.transform_inputs(ends.to(model.train_targets)), 2)
    stretch = moved.diff(dim=0) / ends.diff(dim=0)
    rates = stretch.abs().reshape(1, -1) / read(base.lengthscale, 2)
    y, noise = read(model.train_targets, 1), read(model.likelihood.noise, 1)
    return Kriging(
        Kernel(getattr(base, "nu", math.inf), variance.reshape(1), rates),
        general.train_X,
        y,
        noise.expand_as(y),
        noise.mean().item(),
        read(model.mean_module.constant, 0).item(),
    )
