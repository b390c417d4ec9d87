"""π on a grid after fantasy observations, under a mixture of Gaussian members.

Each fantasy is an outcome y that one member could give: a node of that member's Gaussian rule. All
members are then conditioned on y, and Bayes' rule reweights them by the density that they gave it:

    π(x | y) = Σ_k w_k p_k(y) π_k(x | y) / Σ_k w_k p_k(y).

With fixed weights, a run that would tell two members apart would look worthless.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_qsi.fantasies.sampler import normal_rule
from botorch_qsi.predictive.predictive import Predictive

_FEWEST_NODES = 3  # for one member: the fewest that tell a middling outcome from the extremes
_FARTHEST_NODE = 6.0  # deviations. A member that misses by more has no weight left to matter


class GaussianFantasies(Protocol):
    """π on the grid under one member. For one fixed design, each E[τ] takes the place of a π."""

    def set_pending(self, X: Tensor | None) -> None: ...

    def current(self, smoothing: float = 0.0) -> Tensor:
        """π as `n_x`, before any fantasy."""

    def after(self, X: Tensor, nodes: Tensor, smoothing: float = 0.0) -> Tensor:
        """π as `N x b x n_x`, after observing the pending points and `b x q x d` candidates.

        Args:
            X: The candidates.
            nodes: `b x N x (pending + q) x m` standardised outcomes, for each of N fantasies.
            smoothing: The width of the smoothed indicator; 0 counts exactly.
        """


class MixtureFantasies:
    """The fantasies of a whole model, from those of its members.

    Args:
        predictive: The model.
        members: The fantasies of each of its members.
        num_nodes: Gauss-Hermite nodes for one outcome, which the members share.
    """

    def __init__(
        self, predictive: Predictive, members: Sequence[GaussianFantasies], num_nodes: int
    ) -> None:
        self._predictive, self._members, self._num_nodes = predictive, members, num_nodes
        self._pending = predictive.train_X[:0]

    def set_pending(self, X: Tensor | None) -> None:
        self._pending = self._pending[:0] if X is None else X
        for member in self._members:
            member.set_pending(X)

    def current(self, smoothing: float = 0.0) -> Tensor:
        """π as `n_x`, before any fantasy."""
        parts = [member.current(smoothing) for member in self._members]
        return torch.stack(parts, dim=-1) @ self._predictive.weights

    def rule(self, q: int) -> tuple[list[Tensor], Tensor]:
        """Each member's `N_k x (pending + q) x m` standardised outcomes, and the N weights."""
        size, num_latents = len(self._pending) + q, len(self._predictive.lead.latents)
        nodes, weights = [], []
        for share in self._predictive.weights.tolist():
            count = max(math.ceil(share * self._num_nodes), min(_FEWEST_NODES, self._num_nodes))
            points, masses = normal_rule(count, size * num_latents)
            nodes.append(points.unflatten(1, (size, num_latents)))
            weights.append(share * masses)
        return nodes, torch.cat(weights)

    def after(self, X: Tensor, nodes: list[Tensor], smoothing: float = 0.0) -> Tensor:
        """π as `N x b x n_x`, for `b x q x d` candidates and the nodes of `rule`."""
        if len(self._members) == 1:
            return self._members[0].after(X, nodes[0].expand(len(X), -1, -1, -1), smoothing)
        outcomes, log_densities = self._seen_by_each(X.cpu().double(), nodes)
        weights = (log_densities.permute(2, 1, 0) + self._predictive.weights.log()).softmax(-1)
        shares = weights.to(X.device).unbind(-1)
        parts = [
            member.after(X, seen, smoothing) * share[..., None]
            for member, seen, share in zip(self._members, outcomes, shares, strict=True)
        ]
        return reduce(torch.add, parts)

    def _seen_by_each(self, X: Tensor, nodes: list[Tensor]) -> tuple[Tensor, Tensor]:
        """All fantasies as each member standardises them, and the log-densities that it gives.

        Returns:
            `K x b x N x (pending + q) x m` and `K x b x N`.
        """
        points = torch.cat([self._pending.expand(len(X), -1, -1), X], dim=1)
        members, by_latent, log_densities = self._predictive.members, [], torch.zeros(())
        for j in range(len(members[0].latents)):
            laws = [member.latents[j].observation(points) for member in members]
            warps = [member.warps[j] for member in members]
            drawn = [
                warp.from_latent(mean[..., None] + root @ normals[..., j].T)
                for (mean, root), warp, normals in zip(laws, warps, nodes, strict=True)
            ]
            y, seen, densities = torch.cat(drawn, dim=-1), [], []  # b x (pending + q) x N
            for (mean, root), warp in zip(laws, warps, strict=True):
                u = solve_triangular(root, warp.to_latent(y) - mean[..., None], upper=False)
                log_scales = root.diagonal(dim1=-2, dim2=-1).log()[..., None]
                densities.append((warp.log_slope(y) - log_scales - u.square() / 2).sum(-2))
                seen.append(u.mT.clamp(-_FARTHEST_NODE, _FARTHEST_NODE))
            by_latent.append(torch.stack(seen))
            log_densities = log_densities + torch.stack(densities)
        return torch.stack(by_latent, dim=-1), log_densities
