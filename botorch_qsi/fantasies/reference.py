"""The reference fantasy model: the user's own `model.fantasize`. General, and slow."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.fantasies.counting import CountingRule
from botorch_qsi.fantasies.paths import standard_normals
from botorch_qsi.fantasies.sampler import NodeSampler
from botorch_qsi.models.gp.latent import Latent, stable_cholesky
from botorch_qsi.models.surrogate import Surrogate
from botorch_qsi.predictive.member import Member
from botorch_qsi.predictive.outputs import latents_of, submodels
from botorch_qsi.predictive.scatter import AtScore


def gaussian_models(model: Model, num_members: int) -> list[list[Model]]:
    """For each member of a model, the independent Gaussian models that make it up."""
    if num_members == 1:
        return [submodels(model)]
    if not isinstance(model, Surrogate) or len(model.members) != num_members:
        raise UnsupportedError("An ensemble needs fantasies='reconditioning'.")
    return [[Surrogate(member)] for member in model.members]


class ModelFantasies:
    """One member's `GaussianFantasies`, from each fantasy model's posterior. It cannot smooth."""

    def __init__(
        self,
        models: list[Model],
        member: Member,
        points: Tensor,
        shifts: Tensor,
        rule: CountingRule,
        num_paths: int,
        rng: np.random.Generator,
    ) -> None:
        self.submodels, self.member, self.rule = models, member, rule
        for part in self.submodels:
            if not hasattr(part, "fantasize"):
                raise UnsupportedError(f"{type(part).__name__} has no `fantasize` method.")
        if len(member.latents) > sum(part.num_outputs for part in self.submodels):
            raise UnsupportedError("A model of crashes needs fantasies='reconditioning'.")
        self.blocks, self.shifts = points, shifts
        self.draws = standard_normals((len(member.latents), points.shape[1]), num_paths, rng)
        self.pending: Tensor | None = None

    def set_pending(self, X: Tensor | None) -> None:
        self.pending = X

    def current(self, smoothing: float = 0.0) -> Tensor:
        return self._count(self.member.latents)

    def after(self, X: Tensor, nodes: Tensor, smoothing: float = 0.0) -> Tensor:
        if smoothing:
            raise UnsupportedError("Gradients and smoothing need fantasies='reconditioning'.")
        counts = [self._count(self._fantasize(*pair)) for pair in zip(X, nodes, strict=True)]
        return torch.stack(counts, dim=1).to(X.device)

    @torch.no_grad()
    def _fantasize(self, X: Tensor, nodes: Tensor) -> list[Latent]:
        points = X.to(self.blocks)
        points = points if self.pending is None else torch.cat([self.pending, points])
        shares = nodes.split([part.num_outputs for part in self.submodels], dim=-1)
        latents = []
        for part, share in zip(self.submodels, shares, strict=True):
            fantasy = cast(Any, part).fantasize(
                points.to(next(part.parameters(), points)), NodeSampler(share)
            )
            latents += latents_of(fantasy, points.shape[-1])
        # Any own scatter of the member's latents stays as it is.
        return [
            replace(old, latent=new) if isinstance(old, AtScore) else new
            for old, new in zip(self.member.latents, latents, strict=False)
        ]

    def _count(self, latents: list[Latent]) -> Tensor:
        def paths(latent: Latent, block: Tensor, draws: Tensor) -> Tensor:
            mean, covariance = latent.joint(block)
            scale = covariance.diagonal(dim1=-2, dim2=-1).abs().amax(-1, keepdim=True) + 1e-200
            return (
                mean[..., None]
                + stable_cholesky(covariance, scale.expand(covariance.shape[:-1])) @ draws
            )

        def count(index: int) -> Tensor:
            block = self.blocks[index]
            values = [
                paths(latent, block, draws)
                for latent, draws in zip(latents, self.draws, strict=True)
            ]
            excesses = self.member.excesses(values).movedim(0, -3)
            excesses = excesses + self.shifts[index, :, None, None]
            return self.rule[index : index + 1].membership(excesses.unsqueeze(-4))

        return torch.cat([count(index) for index in range(len(self.blocks))], dim=-1)
