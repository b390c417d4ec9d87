"""One Gaussian process over the runs of all levels.

About the prediction of the level below, each link is taken as linear. A row's latent is then a
known offset plus a sum of independent processes, one for each level up to its own, each times a
known multiplier. That is kriging with a kernel of its own, so the usual algebra serves.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from botorch_qsi.models.fidelity.link import Level
from botorch_qsi.models.gp.expansion import Expansion
from botorch_qsi.models.gp.kernel import Kernel
from botorch_qsi.models.gp.kriging import Kriging
from botorch_qsi.models.gp.propagation import stand_ins
from botorch_qsi.models.outputs.warp import convert
from botorch_qsi.problem.inputs.fidelity import Fidelity

_CONSTANT = 25.0  # the prior variance of each process's constant, where its values have about 1
_UNTRIED_NOISE = 0.01  # a level with no runs yet is taken to be good to a tenth, and so is tried
_OFFSET, _NOISE, _TERMS = 0, 1, 2  # columns of a point's features, before those of the terms


@dataclass(frozen=True, eq=False)
class SumKernel:
    """Σ_j a_j a_j' (k_j(u_j, u_j') + constant), on features [offset, noise, a_1, u_1, a_2, ...]."""

    kernels: list[Kernel]
    sizes: list[int]  # the number of columns in each u

    def terms(self, A: Tensor) -> list[tuple[Kernel, Tensor, Tensor]]:
        """Each kernel, with its multipliers and its coordinates."""
        starts = accumulate((size + 1 for size in self.sizes), initial=_TERMS)
        return [
            (kernel, A[..., start], A[..., start + 1 : start + 1 + size])
            for kernel, size, start in zip(self.kernels, self.sizes, starts, strict=False)
        ]

    def offset(self, A: Tensor) -> Tensor:
        return A[..., _OFFSET] + sum(a * kernel.offset(U) for kernel, a, U in self.terms(A))

    def diagonal(self, A: Tensor) -> Tensor:
        parts = [a.square() * (k.diagonal(U) + _CONSTANT) for k, a, U in self.terms(A)]
        return torch.stack(parts).sum(0)

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        (kernel, a, U), *finer = self.terms(A)
        (_, b, V), *others = self.terms(B)
        total = kernel(U, V) + _CONSTANT
        if A.requires_grad or B.requires_grad:
            total = total * a[..., None] * b[..., None, :]
        else:  # this is by far the largest term, so copies of it are worth saving
            total.mul_(a[..., None]).mul_(b[..., None, :])
        for (kernel, a, U), (_, b, V) in zip(finer, others, strict=True):
            if A.dim() == B.dim() == 2:  # most runs are coarse, and have no part in this term
                rows = a.nonzero()[:, 0]
                total[rows] += (kernel(U[rows], V) + _CONSTANT) * a[rows, None] * b
            else:
                total = total + (kernel(U, V) + _CONSTANT) * a[..., None] * b[..., None, :]
        return total


class Cokriging(Kriging):
    """Kriging with a `SumKernel`."""

    kernel: Any

    @property
    def uses_coarse(self) -> bool:
        """Whether the last run, which is of the top level, has a part in a coarser level's term."""
        return any(a.any() for _, a, _ in self.kernel.terms(self._U[-1:])[:-1])

    def noise(self, X: Tensor) -> Tensor:
        return self.inputs(X)[..., _NOISE].detach()

    def mean(self, X: Tensor) -> Tensor:
        A = self.inputs(X)
        if self._expansions is None:
            return self._mean_in_chunks(A)
        total = self.kernel.offset(A)
        for (kernel, a, U), expansion in zip(self.kernel.terms(A), self._expansions, strict=True):
            total = total + a * expansion(U[:, : kernel.rates.shape[1]])
        return total

    @cached_property
    def _expansions(self) -> list[Expansion] | None:
        """Each term's part of the mean; `None` if a committee is split at a run."""
        expansions = []
        for kernel, a, U in self.kernel.terms(self._U):
            centres, weights = U[a != 0], (a * self._weights[:, 0])[a != 0]
            size, constant = kernel.rates.shape[1], _CONSTANT * weights.sum().item()
            if centres[:, size:].any():
                return None
            if not len(centres):  # the level above does not lean on this one
                centres, weights = U[:1], 0 * a[:1]
            expansions.append(
                Expansion(Kernel(**vars(kernel)), centres[:, :size], weights, constant)
            )
        return expansions


@dataclass(frozen=True, eq=False)
class Stack:
    """The levels up to one, on that one's scale. It stands in for any finer ones too.

    Attributes:
        fidelity: The input.
        index: The place of its top level.
        level: That level's fit.
        below: The levels under it, if any have runs.
        coarser_noise: If none have, a run at such a level counts as one of this, with this noise.
    """

    fidelity: Fidelity
    index: int
    level: Level
    below: Stack | None
    coarser_noise: float = _UNTRIED_NOISE

    def features(self, X: Tensor) -> Tensor:
        """What the `SumKernel` takes, at `... x d` rows."""
        level, rows = self.level, X.reshape(-1, X.shape[-1])
        is_top, inputs = self.fidelity.index(rows[:, -1]) >= self.index, rows[:, :-1]
        noise = torch.full_like(rows[:, 0], level.unit**2 * level.latent.new_noise)
        if self.below is None:
            columns = [0 * noise, noise + self.coarser_noise * ~is_top, torch.ones_like(noise)]
            parts = [torch.stack(columns, dim=-1), level.latent.inputs(inputs)]
            return torch.cat(parts, dim=-1).view(*X.shape[:-1], -1)
        lower, means = self.below.features(rows), self.below.mean(rows)
        t, slopes = convert(means, self.below.level.warp, level.warp)
        multipliers = slopes * torch.where(is_top, level.slope, 1.0)
        centres = torch.where(is_top, level.factor * t + level.centre, t)
        offsets = centres + multipliers * (lower[:, _OFFSET] - means)
        parts = [offsets[:, None], noise.where(is_top, slopes.square() * lower[:, _NOISE])[:, None]]
        for _, a, U in self.below.kernel.terms(lower):
            parts += [(multipliers * a)[:, None], U]
        own = torch.cat([inputs, t[:, None]], dim=-1) if level.is_linked else inputs
        parts += [level.unit * is_top[:, None].double(), level.latent.inputs(own)]
        return torch.cat(parts, dim=-1).view(*X.shape[:-1], -1)

    @cached_property
    def kernel(self) -> SumKernel:
        latent, below = self.level.latent, self.below.kernel if self.below else SumKernel([], [])
        size = latent.inputs(latent.train_X[:1]).shape[1]
        return SumKernel([*below.kernels, self.level.kernel], [*below.sizes, size])

    @cached_property
    def runs(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rows of all its levels, their values and their noise variances."""
        level, latent = self.level, self.level.latent
        X, y = latent.train_X, level.unit * latent.train_y + level.centre
        if level.is_linked:
            X, y = X[:, :-1], y + level.factor * X[:, -1]
        X, noise = self._at_own_level(X), level.unit**2 * latent.train_noise
        if self.below is None:
            return X, y, noise
        lower_X, lower_y, lower_noise = self.below.runs
        means = self.below.mean(lower_X)
        t, slopes = convert(means, self.below.level.warp, level.warp)
        X, y = torch.cat([lower_X, X]), torch.cat([t + slopes * (lower_y - means), y])
        noise = torch.cat([slopes.square() * lower_noise, noise])
        if level.one_sided is None:
            return X, y, noise
        points, sides, bounds = level.one_sided
        X, sides = torch.cat([X, self._at_own_level(points)]), torch.cat([0 * y, sides])
        features, noise = self.features(X), torch.cat([noise, noise[-1].expand(len(bounds))])
        return X, *stand_ins(self.kernel(features, features), torch.cat([y, bounds]), noise, sides)

    def _at_own_level(self, X: Tensor) -> Tensor:
        return torch.cat([X, self.fidelity.values[self.index].expand(len(X), 1)], dim=-1)

    @cached_property
    def posterior(self) -> Cokriging:
        latent, squared_unit = self.level.latent, self.level.unit**2
        clips = latent.clips
        if (known := self.level.one_sided) is not None:
            clips = sorted({*zip(known.sides.tolist(), known.bounds.tolist(), strict=True)})
        return Cokriging(
            self.kernel,  # type: ignore[arg-type]
            *self.runs,
            squared_unit * latent.new_noise,
            0.0,
            self.features,
            scatter=squared_unit * latent.scatter,
            scale=latent.scale,
            clips=clips,
        )

    def mean(self, X: Tensor) -> Tensor:
        """At `n x d` rows. The coarsest level has a posterior of its own, which is cheaper."""
        return self.posterior.mean(X) if self.below else self.level.latent.mean(X[:, :-1])

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self.posterior.marginals(X) if self.below else self.level.latent.marginals(X[:, :-1])
