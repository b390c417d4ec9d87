"""One Gaussian member of a model, with the limits of C rewritten for its latents.

Each finite limit of C's box becomes a half-space of the `m` latents ξ. The *excess* over it is
`normal @ ξ - offset`, which is at most 0 where the limit holds. This one form serves a threshold,
an interval, several outputs, monotone outcome transforms and linear posterior transforms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_qsi.models.gp.latent import GridPosterior, Latent
from botorch_qsi.models.outputs.warp import Warp
from botorch_qsi.predictive.outputs import ModelOutput


class OnGrid(NamedTuple):
    """One member's law on `n_x` designs, each with `n_s` values of S."""

    posteriors: list[GridPosterior]  # of each latent
    gaps: list[Tensor]  # n_x x n_s: from each latent's mean to its nearest limit
    means: Tensor  # h x n_x x n_s, of the excesses
    deviations: Tensor  # likewise


@dataclass(frozen=True, eq=False)
class Member:
    """Independent Gaussian latents, and `h` half-spaces of them.

    Attributes:
        latents: The `m` latents.
        warps: For each, the map to it from a scale that all members share.
        normals: `h x m`, each row of length 1; or 0, for a limit that always holds or never does.
        offsets: `h`.
    """

    latents: list[Latent]
    warps: list[Warp]
    normals: Tensor
    offsets: Tensor

    @classmethod
    def limited_by(cls, outputs: Sequence[ModelOutput], weights: Tensor, limits: Tensor) -> Member:
        """The member for `h x m` weights and `h` limits: `weights @ y <= limits`."""
        pairs = [_half_space(outputs, *pair) for pair in zip(weights, limits, strict=True)]
        normals = torch.stack([normal for normal, _ in pairs])
        offsets = normals.new_tensor([offset for _, offset in pairs])
        latents = []
        for output, column in zip(outputs, normals.T, strict=True):
            thresholds = (offsets * column)[column.abs() == 1]
            latents.append(output.latent.aimed_at(thresholds) if len(thresholds) else output.latent)
        return cls(latents, [output.warp for output in outputs], normals, offsets)

    def excesses(self, values: list[Tensor]) -> Tensor:
        """The `h x ...` excesses, from a value of each latent."""
        return mix(self.normals, values) - self.offsets.view(-1, *[1] * values[0].dim())

    def deviations(self, variances: list[Tensor]) -> Tensor:
        """The `h x ...` standard deviations of the excesses, from each latent's variance."""
        return mix(self.normals.square(), variances).clamp_min(1e-200).sqrt()

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `h x n` means and standard deviations of the excesses at `n x d` points."""
        means, variances = zip(*(latent.marginals(X) for latent in self.latents), strict=True)
        return self.excesses(list(means)), self.deviations(list(variances))

    def means(self, X: Tensor) -> Tensor:
        """The `h x n` means alone, which are cheaper."""
        return self.excesses([latent.mean(X) for latent in self.latents])

    def scores(self, X: Tensor) -> Tensor:
        """The `h x ...` means over their deviations, for what a run returns at `... x d` points."""
        means, deviations = self.of_a_run(X.flatten(0, -2))
        return (means / deviations).view(-1, *X.shape[:-1])

    def of_a_run(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """As `marginals`, with any scatter that the points' own scores do not fix."""
        means, variances = zip(*(latent.marginals(X) for latent in self.latents), strict=True)
        wider = [part + gp.scatter_at(X) for part, gp in zip(variances, self.latents, strict=True)]
        return self.excesses(list(means)), self.deviations(wider)

    def on_grid(self, points: Tensor, shifts: Tensor | None = None) -> OnGrid:
        """The law on `n_x x n_s x d` points, with any `n_x x h` shifts added to the excesses."""
        wide = [latent.on_grid(points) for latent in self.latents]
        means = self.excesses([posterior.mean for posterior in wide])
        means = means if shifts is None else means + shifts.T[..., None]
        gaps = [
            (means.abs().clamp_min(1e-100) / normals.abs()[:, None, None]).amin(0)
            for normals in self.normals.T
        ]
        posteriors = [
            posterior.narrowed_for(latent, points, gap)
            for posterior, latent, gap in zip(wide, self.latents, gaps, strict=True)
        ]
        deviations = self.deviations([posterior.variance for posterior in posteriors])
        return OnGrid(posteriors, gaps, means, deviations)

    def grid_scores(self, points: Tensor) -> Tensor:
        """As `scores`, under the law that `on_grid` gives to `n_x x n_s x d` points."""
        if all(latent.scale == 1 for latent in self.latents):
            return self.scores(points)
        *_, means, deviations = self.on_grid(points)
        return means / deviations

    def convert(self, excesses: Tensor, other: Member) -> Tensor:
        """`h x ...` excesses of this member, as those that the same outputs have in another."""
        rows = list(excesses)
        for i, j in (self.normals.abs() == 1).nonzero().tolist():
            if self.warps[j] != other.warps[j]:
                sign = self.normals[i, j]
                y = self.warps[j].from_latent(sign * (rows[i] + self.offsets[i]))
                rows[i] = sign * other.warps[j].to_latent(y) - other.offsets[i]
        return torch.stack(rows)

    def subset(self, half_spaces: list[int]) -> Member:
        """With only these half-spaces, and only the latents that they involve."""
        normals = self.normals[half_spaces]
        used = (normals.any(0) | (not normals.any())).nonzero()[:, 0].tolist()
        latents, warps = [self.latents[j] for j in used], [self.warps[j] for j in used]
        return Member(latents, warps, normals[:, used], self.offsets[half_spaces])


def mix(weights: Tensor, parts: list[Tensor]) -> Tensor:
    """`h x ...` combinations, with `h x m` weights, of m tensors of one shape."""
    shape = (-1, *[1] * parts[0].dim())
    total = weights[:, 0].view(shape).to(parts[0]) * parts[0]
    for column, part in zip(weights.T[1:], parts[1:], strict=True):
        total = torch.addcmul(total, column.view(shape).to(part), part)
    return total


def _half_space(
    outputs: Sequence[ModelOutput], weights: Tensor, limit: Tensor
) -> tuple[Tensor, float]:
    """The normal and the offset for which `weights @ y <= limit` where the excess is at most 0."""
    used = weights.nonzero()[:, 0].tolist()
    normal = torch.zeros_like(weights)
    if len(used) == 1:
        output, weight = outputs[used[0]], weights[used[0]]
        sign = weight.sign() * (1 if output.is_increasing else -1)
        level = (limit / weight)[None]
        if output.latent.takes_score:  # results may tie at the limit, and they keep within it
            level = level.nextafter(weight * math.inf)
        offset = (sign * output.to_latent(level)).item()
        if math.isinf(offset):  # the limit always holds, or never
            return normal, math.copysign(1.0, offset)
        normal[used[0]] = sign
        return normal, offset
    for j in used:
        if not outputs[j].is_linear:
            raise UnsupportedError(
                "`posterior_transform` adds up outputs that have a non-linear outcome transform, "
                "so the sum is not Gaussian. Model the sum itself, or use family='paper'."
            )
        at_zero = outputs[j].to_latent(weights.new_zeros(1))
        slope = outputs[j].to_latent(weights.new_ones(1)) - at_zero
        normal[j] = weights[j] / slope.item()
        limit = limit + normal[j] * at_zero.item()
    length = normal.norm().clamp_min(1e-300)
    return normal / length, (limit / length).item()
