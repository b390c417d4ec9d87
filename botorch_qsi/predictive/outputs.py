"""Split any BoTorch model into weighted members, each with one Gaussian latent for each output."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.posteriors.multitask import MultitaskGPPosterior
from botorch.utils.transforms import is_ensemble
from gpytorch import likelihoods
from torch import Tensor

from botorch_qsi.models.gp.latent import Latent
from botorch_qsi.models.outputs.discrete import ObservedValues
from botorch_qsi.models.outputs.warp import Warp
from botorch_qsi.models.surrogate import Surrogate
from botorch_qsi.predictive.posterior import PosteriorLatent, covariance_by_output, train_inputs_of
from botorch_qsi.predictive.single_task import fastest
from botorch_qsi.utils.points import sobol, to_box

_MAX_MEMBERS = 16  # of an ensemble, evenly thinned: as many as BoTorch's own sampler keeps
_NUM_PROBES = 6  # points at which a user's model is checked
_ROUND_TRIP_ERROR = 1e-5  # of an outcome transform in float32, as a share of the outputs' spread


class ModelOutput(NamedTuple):
    """One output of one member.

    Attributes:
        latent: Its Gaussian posterior.
        to_latent: The monotone map from the user's units to the latent.
        is_increasing: Whether that map is.
        is_linear: Likewise.
        warp: Maps to the latent from any scale that all members share.
        observed: Its results in the user's units, if they are known. They may be discrete.
    """

    latent: Latent
    to_latent: Callable[[Tensor], Tensor] = torch.clone
    is_increasing: bool = True
    is_linear: bool = True
    warp: Warp = Warp(0.0, 1.0)
    observed: ObservedValues | None = None


class Mixture(NamedTuple):
    """The outputs of each member, and the members' probabilities."""

    members: list[list[ModelOutput]]
    weights: Tensor


def submodels(model: Model) -> list[Model]:
    """The independent models that a model list holds, or the model itself."""
    if isinstance(model, ModelList):
        return [leaf for part in model.models for leaf in submodels(cast(Model, part))]
    return [model]


def read_mixture(model: Model, bounds: Tensor) -> Mixture:
    """The members of a model, or the reason why it cannot be served."""
    if not isinstance(model, Model):
        raise UnsupportedError(f"`model` must be a BoTorch model, not a {type(model).__name__}.")
    parts = [_read_submodel(part, bounds) for part in submodels(model)]
    # All combinations of the parts' members would be too many. Pairing them at equal cumulative
    # weights keeps each output's own mixture as it is.
    cumulated = [part.weights.cumsum(0).round(decimals=9) for part in parts]
    edges = torch.cat(cumulated).unique()
    members = [
        [
            output
            for part, ends in zip(parts, cumulated, strict=True)
            for output in part.members[int(torch.searchsorted(ends, edge))]
        ]
        for edge in edges
    ]
    return Mixture(members, edges.diff(prepend=edges.new_zeros(1)))


def latents_of(model: Model, dim: int) -> list[Latent]:
    """The latents of one Gaussian model, unchecked. It may be a batch of fantasy models."""
    if isinstance(model, Surrogate):
        return [output.latent for output in model.outputs]
    return [PosteriorLatent(_untransformed(model), j, dim) for j in range(model.num_outputs)]


def _untransformed(model: Model) -> Model:
    """The model without its outcome transform, so that it predicts its latents."""
    bare = copy.copy(model.eval())
    bare._modules = {k: v for k, v in model._modules.items() if k != "outcome_transform"}
    return bare


def _read_submodel(model: Model, bounds: Tensor) -> Mixture:
    name, dim = type(model).__name__, bounds.shape[1]
    train_X = train_inputs_of(model)
    if train_X is not None and not hasattr(model, "_task_feature") and train_X.shape[-1] != dim:
        raise ValueError(f"`model` has {train_X.shape[-1]} inputs, but the problem has {dim}.")
    if train_X is not None and len(model.batch_shape) > is_ensemble(model):
        raise UnsupportedError(f"{name} is a batch of models, {model.batch_shape}; pass one.")
    if isinstance(model, Surrogate):
        results: Sequence[ObservedValues | None] = model.observed or [None] * model.num_outputs
        members = [
            [
                ModelOutput(gp, warp.to_latent, True, warp.is_linear, warp, observed)
                for (gp, warp, _), observed in zip(member, results, strict=True)
            ]
            for member in model.members
        ]
        return Mixture(members, model.weights)
    likelihood = getattr(model, "likelihood", None)
    if isinstance(likelihood, likelihoods._OneDimensionalLikelihood):
        raise UnsupportedError(f"{name} has a {type(likelihood).__name__}, which is not Gaussian.")
    # GPyTorch's caches may hold tensors that cannot be copied, or that come from inference mode.
    for module in model.modules():  # `train()` would clear them too, but makes an ensemble forget
        getattr(module, "_clear_cache", lambda: None)()
    if any(parameter.dtype == torch.float32 for parameter in model.parameters()):
        model = copy.deepcopy(model).double()
    probe, bare = to_box(sobol(_NUM_PROBES, dim), bounds), _untransformed(model)
    with torch.no_grad():
        size = _count_members(PosteriorLatent(bare, 0, dim), probe, name)
        kept = range(0, size, math.ceil(size / _MAX_MEMBERS)) if is_ensemble(model) else [None]
        latents = [
            [fastest(PosteriorLatent(bare, j, dim, k), probe) for j in range(model.num_outputs)]
            for k in kept
        ]
        typical = torch.stack([latent.marginals(probe)[0] for latent in latents[0]], dim=-1)
        maps = [_outcome_map(model, j, typical) for j in range(model.num_outputs)]
        results = _observed_values(model, latents[0][0].train_X)
    members = [
        [
            ModelOutput(latent, *fields, observed=observed)
            for latent, fields, observed in zip(member, maps, results, strict=True)
        ]
        for member in latents
    ]
    return Mixture(members, probe.new_full((len(members),), 1 / len(members)))


def _count_members(latent: PosteriorLatent, probe: Tensor, name: str) -> int:
    """The number of Gaussian members, each with independent outputs. Other models are refused."""
    posterior = latent.posterior(probe)
    correlated = UnsupportedError(
        f"The outputs of {name} are correlated. Only independent outputs are served: use a "
        "multi-output SingleTaskGP, a ModelListGP or `fit_surrogate`."
    )
    if isinstance(posterior, MultitaskGPPosterior):
        raise correlated
    if type(posterior) not in (GPyTorchPosterior, GaussianMixturePosterior):
        raise UnsupportedError(f"{name} has a {type(posterior).__name__}, which is not Gaussian.")
    if posterior.mean.shape[is_ensemble(latent.model) :] != (len(probe), latent.model.num_outputs):
        raise UnsupportedError(f"{name} gives several predictions for each point and output.")
    if not posterior.mean.isfinite().all():
        raise ValueError("`model` predicts NaN: check its training data and its transforms.")
    spreads = covariance_by_output(posterior).abs().amax((-1, -2))
    scales = spreads.diagonal(dim1=-2, dim2=-1).sqrt()
    if (spreads.triu(1) > 1e-9 * scales[..., None] * scales[..., None, :]).any():
        raise correlated
    return posterior.mean.shape[:-2].numel()


def _observed_values(model: Model, X: Tensor) -> Sequence[ObservedValues | None]:
    """Each output's training data in the user's units, if a model holds them in the usual way."""
    targets, size = getattr(model, "train_targets", None), model.num_outputs
    if targets is None or not len(X) or targets.numel() != size * len(X):
        return [None] * size
    Y = targets.reshape(size, -1).T
    if (transform := getattr(model, "outcome_transform", None)) is not None:
        copies = getattr(transform, "_batch_shape", ())
        Y = transform.untransform(Y.expand(*copies, -1, -1))[0].reshape(-1, *Y.shape)[0]
    # Undoing the transform leaves floating-point error, which would hide whole numbers.
    Y = Y.cpu().double()
    spreads = Y.std(0, correction=0)
    Y = Y.round().where((Y - Y.round()).abs() < _ROUND_TRIP_ERROR * spreads, Y)
    return [ObservedValues(X, y) for y in Y.T]


def _outcome_map(
    model: Model, index: int, typical: Tensor
) -> tuple[Callable[[Tensor], Tensor], bool, bool]:
    """The fields of `ModelOutput` that describe the outcome transform, from typical latents."""
    transform = getattr(model, "outcome_transform", None)
    if transform is None:
        return torch.clone, True, True
    like, size = next(model.parameters()), model.num_outputs
    targets = getattr(model, "train_targets", None)
    if targets is not None and targets.dim() == (1 if size == 1 else 2):
        typical = targets.reshape(size, -1).T.cpu()
    # An ensemble may hold a copy of the transform for each member. They are all alike.
    copies = getattr(transform, "_batch_shape", ())

    def apply(function: Callable[[Tensor], tuple[Tensor, ...]], rows: Tensor) -> Tensor:
        return function(rows.to(like).expand(*copies, -1, -1))[0].reshape(-1, *rows.shape)[0].cpu()

    latents = typical.sort(dim=0).values
    latents = torch.cat([latents, latents[-1:] + 1e-6 * (1 + latents[-1:].abs())])
    refusal = f"The outcome transform {type(transform).__name__} is not a monotone map of y alone."
    try:
        outputs = apply(transform.untransform, latents)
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
        Z = apply(transform, rows)
        z, back = Z[:, index], apply(transform.untransform, Z)[:, index]
        side = direction * (y - known_y[index])
        # Outside the transform's domain, as below 0 for Log, every output is on the same side.
        is_valid = (side * (z - known_z) >= 0) & ((back - y).abs() <= 1e-6 * (side.abs() + y.abs()))
        return z.where(is_valid | (side.abs() <= 1e-12 * y.abs()), side.sign() * math.inf)

    return to_latent, direction > 0, transform._is_linear
