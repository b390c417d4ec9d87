"""Any Gaussian BoTorch model as independent latents, with its outcome transform set aside."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms.input import AffineInputTransform
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.multitask import MultitaskGPPosterior
from botorch.utils.transforms import is_ensemble
from gpytorch import kernels, likelihoods, means, settings
from torch import Tensor

from botorch_qsi.models.kernel import Kernel
from botorch_qsi.models.kriging import Kriging
from botorch_qsi.models.latent import GridPosterior, Latent
from botorch_qsi.models.surrogate import Surrogate
from botorch_qsi.points import in_chunks, product_points, sobol, to_box


class ModelOutput(NamedTuple):
    """One output of a model: its latent, and the monotone map from the user's units to it."""

    latent: Latent
    to_latent: Callable[[Tensor], Tensor]
    is_increasing: bool
    is_linear: bool


def members(model: Model) -> list[Model]:
    """The independent models that a model list holds, or the model itself."""
    if isinstance(model, ModelList):
        return [leaf for member in model.models for leaf in members(cast(Model, member))]
    return [model]


def read_outputs(model: Model, bounds: Tensor) -> list[ModelOutput]:
    """Split a model into its outputs, or say why it cannot be served."""
    if not isinstance(model, Model):
        raise UnsupportedError(f"`model` must be a BoTorch model, not a {type(model).__name__}.")
    return [output for member in members(model) for output in _read_member(member, bounds)]


def latents_of(model: Model, dim: int) -> list[Latent]:
    """The latents of one member, unchecked. It may be a batch of fantasy models."""
    if isinstance(model, Surrogate):
        return [output.latent for output in model.outputs]
    bare = copy.copy(model.eval())
    bare._modules = {k: v for k, v in model._modules.items() if k != "outcome_transform"}
    return [PosteriorLatent(bare, index, dim) for index in range(model.num_outputs)]


def _read_member(model: Model, bounds: Tensor) -> list[ModelOutput]:
    name, dim = type(model).__name__, bounds.shape[1]
    if is_ensemble(model):
        raise UnsupportedError(f"{name} is an ensemble, so its posterior is not Gaussian.")
    train_X = _train_inputs(model)
    if train_X is not None and not hasattr(model, "_task_feature") and train_X.shape[-1] != dim:
        raise ValueError(f"`model` has {train_X.shape[-1]} inputs, but the problem has {dim}.")
    if train_X is not None and model.batch_shape:
        raise UnsupportedError(f"{name} is a batch of models, {model.batch_shape}; pass one.")
    if isinstance(model, Surrogate):
        return [
            ModelOutput(gp, warp.to_latent, True, warp.is_linear) for gp, warp, _ in model.outputs
        ]
    likelihood = getattr(model, "likelihood", None)
    if isinstance(likelihood, likelihoods._OneDimensionalLikelihood):
        raise UnsupportedError(f"{name} has a {type(likelihood).__name__}, which is not Gaussian.")
    if any(parameter.dtype == torch.float32 for parameter in model.parameters()):
        model = copy.deepcopy(model).train().double()
    latents = latents_of(model, dim)
    probe = to_box(sobol(6, dim), bounds)
    with torch.no_grad():
        _check_gaussian(latents[0], probe, name)
        fast = [_as_kriging(model, j, latent, probe) for j, latent in enumerate(latents)]
        typical = torch.stack([latent.marginals(probe)[0] for latent in fast], dim=-1)
        return [
            ModelOutput(latent, *_outcome_map(model, j, typical)) for j, latent in enumerate(fast)
        ]


def _train_inputs(model: Model) -> Tensor | None:
    if getattr(model, "_has_transformed_inputs", False):
        return model._original_train_inputs
    inputs = getattr(model, "train_inputs", None)
    return inputs[0] if inputs else None


def _check_gaussian(latent: Latent, probe: Tensor, name: str) -> None:
    assert isinstance(latent, PosteriorLatent)
    posterior = latent.posterior(probe)
    if isinstance(posterior, MultitaskGPPosterior):
        raise _correlated(name)
    if type(posterior) is not GPyTorchPosterior:
        raise UnsupportedError(f"{name} has a {type(posterior).__name__}, which is not Gaussian.")
    if posterior.mean.shape != (len(probe), latent.model.num_outputs):
        raise UnsupportedError(f"{name} gives several predictions for each point and output.")
    if not posterior.mean.isfinite().all():
        raise ValueError("`model` predicts NaN: check its training data and its transforms.")
    blocks = _covariance_by_output(posterior)
    spreads = blocks.abs().amax((-1, -2))
    scales = spreads.diagonal().sqrt()
    if (spreads.triu(1) > 1e-9 * scales * scales[:, None]).any():
        raise _correlated(name)


def _correlated(name: str) -> UnsupportedError:
    return UnsupportedError(
        f"The outputs of {name} are correlated. Only independent outputs are served: use a "
        "multi-output SingleTaskGP, a ModelListGP or `fit_surrogate`."
    )


def _covariance_by_output(posterior: GPyTorchPosterior) -> Tensor:
    """The covariance as `... x m x m x n x n`."""
    n, m = posterior.mean.shape[-2:]
    matrix = posterior.distribution.lazy_covariance_matrix.to_dense()
    if getattr(posterior.distribution, "_interleaved", False):
        return matrix.unflatten(-1, (n, m)).unflatten(-3, (n, m)).movedim((-3, -1), (-4, -3))
    return matrix.unflatten(-1, (m, n)).unflatten(-3, (m, n)).transpose(-3, -2)


class PosteriorLatent(Latent):
    """One output of any Gaussian model, known only through `model.posterior`."""

    def __init__(self, model: Model, index: int, dim: int) -> None:
        self.model, self.index = model, index
        self._like = next(model.parameters(), torch.zeros((), dtype=torch.double))
        train_X = _train_inputs(model)
        is_known = train_X is not None and train_X.shape[-1] == dim
        self.train_X = torch.zeros(0, dim, dtype=torch.double)
        if train_X is not None and is_known:
            self.train_X = train_X.detach().cpu().double()[(0,) * (train_X.dim() - 2)]

    def posterior(self, X: Tensor, observation_noise: bool = False) -> GPyTorchPosterior:
        # Above 800 points GPyTorch would otherwise turn to rough, random iterative solves.
        with torch.set_grad_enabled(X.requires_grad), settings.max_cholesky_size(2**31):
            posterior = self.model.posterior(X.to(self._like), observation_noise=observation_noise)
        return cast(GPyTorchPosterior, posterior)

    def _moments(self, X: Tensor, observation_noise: bool = False) -> tuple[Tensor, Tensor]:
        with torch.set_grad_enabled(X.requires_grad):
            posterior = self.posterior(X, observation_noise)
            covariance = _covariance_by_output(posterior)[..., self.index, self.index, :, :]
            return posterior.mean[..., self.index].cpu().double(), covariance.cpu().double()

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._moments(X)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        def moments(points: Tensor) -> Tensor:
            mean, covariance = self.joint(points)
            return torch.stack([mean, _positive_diagonal(covariance)], dim=-1)

        mean, variance = in_chunks(moments, X, 2048).unbind(-1)
        return mean, variance

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        def block(columns: Tensor, rows: Tensor) -> Tensor:
            return self.joint(torch.cat([rows, columns]))[1][: len(rows), len(rows) :]

        return in_chunks(lambda part: in_chunks(partial(block, part), A, 2048).T, B, 2048).T

    def noise(self, X: Tensor) -> Tensor:
        points = X.detach()[..., None, :]
        return (self._moments(points, True)[1] - self._moments(points)[1])[..., 0, 0].relu()

    def on_grid(self, x: Tensor, s: Tensor) -> GridPosterior:
        points = product_points(x, s)
        mean, blocks = self.joint(points)
        return GridPosterior(
            mean=mean,
            variance=_positive_diagonal(blocks),
            base=lambda: blocks,
            features=mean.new_zeros(0, *mean.shape),
            signs=mean.new_zeros(0),
            covariance=lambda X: self.covariance(X, points.flatten(0, 1)).unflatten(1, mean.shape),
        )

    def grid_mean(self, x: Tensor, s: Tensor) -> Tensor:
        return self.marginals(product_points(x, s).flatten(0, 1))[0].view(len(x), len(s))

    def grid_variance(self, x: Tensor, s: Tensor) -> Tensor:
        return self.marginals(product_points(x, s).flatten(0, 1))[1].view(len(x), len(s))

    def grid_cost(self, num_s: int) -> int:
        return (len(self.train_X) + num_s) * num_s * self.model.num_outputs**2


def _positive_diagonal(covariance: Tensor) -> Tensor:
    return covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200)


def _as_kriging(model: Model, index: int, general: Latent, probe: Tensor) -> Latent:
    """Our own, much faster algebra for a stock `SingleTaskGP`, if it gives the same posterior."""
    if type(model) is not SingleTaskGP or type(model.mean_module) is not means.ConstantMean:
        return general

    def own(value: Tensor, dims: int) -> Tensor:
        return (value[index] if value.dim() > dims else value).detach().cpu().double()

    base, variance = model.covar_module, torch.ones((), dtype=torch.double)
    if type(base) is kernels.ScaleKernel:
        base, variance = base.base_kernel, own(base.outputscale, 0)
    transform = getattr(model, "input_transform", None)
    if (
        type(base) not in (kernels.RBFKernel, kernels.MaternKernel)
        or base.active_dims is not None
        or not isinstance(transform, AffineInputTransform | None)
        or not hasattr(model.likelihood, "noise")
    ):
        return general
    ends = torch.stack([probe.amin(0), probe.amax(0)])
    stretch = model.transform_inputs(ends.to(model.train_targets)).cpu().diff(dim=0) / ends.diff(
        dim=0
    )
    rates = stretch.abs().reshape(1, -1) / own(base.lengthscale, 2)
    y, noise = own(model.train_targets, 1), own(model.likelihood.noise, 1)
    kriging = Kriging(
        Kernel(getattr(base, "nu", math.inf), variance.reshape(1), rates),
        general.train_X,
        y,
        noise.expand_as(y),
        noise.mean().item(),
        own(model.mean_module.constant, 0).item(),
    )
    (mean, covariance), expected = kriging.joint(probe), general.joint(probe)
    tolerance = 1e-5 * variance.item()
    is_same = mean.allclose(expected[0], 1e-6, tolerance / variance.item() ** 0.5)
    return kriging if is_same and covariance.allclose(expected[1], 0, tolerance) else general


def _outcome_map(
    model: Model, index: int, typical: Tensor
) -> tuple[Callable[[Tensor], Tensor], bool, bool]:
    """The fields of `ModelOutput` that describe the outcome transform, from typical latents."""
    transform = getattr(model, "outcome_transform", None)
    if transform is None:
        return torch.clone, True, True
    like = next(model.parameters())
    if (targets := getattr(model, "train_targets", None)) is not None and targets.dim() == 1 + (
        model.num_outputs > 1
    ):
        typical = targets.reshape(model.num_outputs, -1).T.cpu()
    latents = typical.sort(dim=0).values
    latents = torch.cat([latents, latents[-1:] + 1e-6 * (1 + latents[-1:].abs())]).to(like)
    refusal = f"The outcome transform {type(transform).__name__} is not a monotone map of y alone."
    try:
        outputs = transform.untransform(latents)[0].cpu()
    except (NotImplementedError, ValueError, TypeError, AttributeError) as error:
        raise UnsupportedError(refusal) from error
    steps = outputs[:, index].diff()
    if not ((steps >= 0).all() or (steps <= 0).all()):
        raise UnsupportedError(refusal)
    direction = 1.0 if steps.sum() >= 0 else -1.0
    known_y, known_z = outputs[len(outputs) // 2], latents[len(outputs) // 2, index].item()

    @torch.no_grad()
    def to_latent(y: Tensor) -> Tensor:
        rows = known_y.repeat(len(y), 1)
        rows[:, index] = y
        Z = transform(rows.to(like))[0]
        z, back = Z[:, index].cpu(), transform.untransform(Z)[0][:, index].cpu()
        side = direction * (y - known_y[index])
        # Outside the transform's domain, as below 0 for Log, every output is on the same side.
        is_valid = (side * (z - known_z) >= 0) & ((back - y).abs() <= 1e-6 * (side.abs() + y.abs()))
        return z.where(is_valid | (side.abs() <= 1e-12 * y.abs()), side.sign() * math.inf)

    return to_latent, direction > 0, transform._is_linear
