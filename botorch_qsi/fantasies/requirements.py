"""One member's fantasies on several requirements, and on the τ of one fixed design."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from botorch_qsi.fantasies.mixture import GaussianFantasies
from botorch_qsi.fantasies.paths import GridPaths
from botorch_qsi.fantasies.reconditioning import LatentPaths, Outcomes
from botorch_qsi.predictive.member import Member
from botorch_qsi.predictive.region import LatentRegion
from botorch_qsi.utils.limits import MAX_BATCH

_CERTAIN_SHARE = 0.01  # of the bound on τ's deviation, which the nodes that are left out may hold


class JoinedFantasies:
    """`GaussianFantasies` that join those of several requirements.

    Args:
        parts: For each requirement, its fantasies and the indices of the latents that they take.
        join: Makes one tensor of their results.
    """

    def __init__(
        self,
        parts: Sequence[tuple[GaussianFantasies, list[int]]],
        join: Callable[[list[Tensor]], Tensor],
    ) -> None:
        self._parts, self._join = parts, join

    def set_pending(self, X: Tensor | None) -> None:
        for part, _ in self._parts:
            part.set_pending(X)

    def current(self, smoothing: float = 0.0) -> Tensor:
        return self._join([part.current(smoothing) for part, _ in self._parts])

    def after(self, X: Tensor, nodes: Tensor, smoothing: float = 0.0) -> Tensor:
        return self._join(
            [part.after(X, nodes[..., used], smoothing) for part, used in self._parts]
        )


class MeanFantasies:
    """`GaussianFantasies` of E[τ] in place of π, for one fixed design. They need no paths.

    With λ the covariance of a node with the standardised outcomes u, its mean moves by λ'u and its
    variance falls by |λ|². E[τ] is the weighted sum of the nodes' probabilities of failure.

    Args:
        member: The Gaussian model.
        region: C.
        points: The design's `1 x n_s x d` nodes.
        weights: Their `1 x n_s` probabilities.
    """

    def __init__(
        self, member: Member, region: LatentRegion, points: Tensor, weights: Tensor
    ) -> None:
        # Most nodes are certain, and no outcome changes their part of the sum.
        p = region.probability(member.scores(points[0]))
        spreads, order = (weights[0] * (p * (1 - p)).clamp_min(0).sqrt()).sort(stable=True)
        num_certain = int((spreads.cumsum(0)[:-1] <= _CERTAIN_SHARE * spreads.sum()).sum())
        certain, doubtful = order[:num_certain], order[num_certain:]
        self._constant, points = p[certain] @ weights[0, certain], points[:, doubtful]
        self._member, self._region, self._weights = member, region, weights[0, doubtful]
        count = len(member.latents)
        paths, residuals = (
            GridPaths(member, points, points.new_zeros(count, 1, 1)),
            points.new_zeros(MAX_BATCH, 1),
        )
        self._latents = [
            LatentPaths(gp, paths, j, residuals) for j, gp in enumerate(member.latents)
        ]
        self._pending: list[Outcomes | None] = [None] * count

    def set_pending(self, X: Tensor | None) -> None:
        self._pending = [None if X is None else gp.outcomes(X[None], None) for gp in self._latents]

    def current(self, smoothing: float = 0.0) -> Tensor:
        posteriors = [latent.posterior for latent in self._latents]
        return self._tau([gp.mean for gp in posteriors], [gp.variance for gp in posteriors])

    def after(self, X: Tensor, nodes: Tensor, smoothing: float = 0.0) -> Tensor:
        means, variances = [], []
        for j, (latent, pending) in enumerate(zip(self._latents, self._pending, strict=True)):
            loadings = latent.outcomes(X.cpu().double(), pending).loadings[0]  # b x q x n_s
            if pending is not None:
                loadings = torch.cat([pending.loadings[0].expand(len(X), -1, -1), loadings], dim=1)
            before = latent.posterior.variance
            means.append(latent.posterior.mean + nodes[..., j] @ loadings)
            variances.append(
                (before - loadings.square().sum(1, keepdim=True)).maximum(1e-9 * before)
            )
        return self._tau(means, variances).T[..., None].to(X.device)

    def _tau(self, means: list[Tensor], variances: list[Tensor]) -> Tensor:
        scores = self._member.excesses(means) / self._member.deviations(variances)
        return self._constant + self._region.probability(scores) @ self._weights
