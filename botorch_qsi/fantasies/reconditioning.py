"""The fast fantasy model: a rank-q update of paths that are drawn once.

Observations enter as standardised, uncorrelated outcomes u, in order. With paths m + Lε and λ the
covariance of a block with u, a path's own outcomes are (L⁻¹λ)'ε plus an independent residual, and
the reconditioned path is path + λ (node - outcome). Pending points come first in the order, so
their part is computed once and each candidate adds only its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_qsi.fantasies.counting import CountingRule, PathCounter, Update
from botorch_qsi.fantasies.paths import MAX_RANK, GridPaths, standard_normals
from botorch_qsi.models.gp.latent import Latent, stable_cholesky
from botorch_qsi.predictive.member import Member, mix
from botorch_qsi.utils.limits import MAX_BATCH


class Outcomes(NamedTuple):
    """One latent's standardised outcomes at `b x q` points, seen from each x's block."""

    X: Tensor  # b x q x d
    root: Tensor  # b x q x q, the Cholesky factor of the observations' covariance
    loadings: Tensor  # n_x x b x q x n_s, λ
    slopes: Tensor  # n_x x b x q x r, L⁻¹λ
    residual_root: Tensor  # n_x x b x q x q
    on_paths: Tensor  # n_x x b x q x P


class LatentPaths:
    """One latent's paths, able to say what they would have observed anywhere."""

    def __init__(self, latent: Latent, paths: GridPaths, index: int, residuals: Tensor) -> None:
        self.latent, self.residuals = latent, residuals
        self.posterior, self.draws = paths.posteriors[index], paths.draws[index]
        rows, pivots = paths.factors[index]
        is_used, columns = pivots >= 0, pivots.clamp_min(0)
        unused = torch.diag_embed((~is_used).double())
        triangle = rows.gather(-1, columns[:, None].expand_as(unused)).triu() * is_used[:, None]
        inverse = solve_triangular(
            triangle + unused, torch.diag_embed(is_used.double()), upper=True
        )
        # L⁻¹ as n_x x n_s x r, reading the pivots' rows only.
        self.inverse = rows.new_zeros(rows.mT.shape).scatter_add_(
            1, columns[..., None].expand_as(inverse), inverse
        )

    def outcomes(self, X: Tensor, pending: Outcomes | None) -> Outcomes:
        """The outcomes at `b x q x d` points, beyond what the pending outcomes tell."""
        size, q = X.shape[:2]
        points = X.flatten(0, 1)
        covariance = self.posterior.covariance(points)
        known = None
        if pending is not None:
            shared = self.latent.covariance(pending.X[0], points)
            known = solve_triangular(pending.root[0], shared, upper=False).T
            covariance = covariance - torch.einsum("bk,xks->bxs", known, pending.loadings[:, 0])
            known = known.unflatten(0, (size, q))
        root = self.latent.observation_root(X, known)
        whitener = solve_triangular(root, torch.eye(q).to(root), upper=False)
        covariance = covariance.reshape(size, q, -1)
        loadings = whitener * covariance if q == 1 else whitener @ covariance
        loadings = loadings.view(size * q, len(self.inverse), -1).transpose(0, 1)

        slopes = loadings @ self.inverse
        # Single precision serves for counting, but its rounding would upset a line search.
        dtype = torch.double if X.requires_grad else torch.float32
        residuals = self.residuals.to(dtype)
        on_paths, start = slopes.to(dtype) @ self.draws.to(dtype), 0
        explained = slopes
        if pending is not None:
            # The residuals are correlated so as to leave the outcomes themselves uncorrelated.
            overlap = -slopes @ pending.slopes[:, 0].mT
            link = solve_triangular(pending.residual_root[:, 0].mT, overlap, upper=True, left=False)
            start = link.shape[-1]
            on_paths = on_paths + link.to(dtype) @ residuals[:start]
            explained = torch.cat([slopes, link], dim=-1)
        loadings, slopes, explained, on_paths = (
            tensor.unflatten(1, (size, q)) for tensor in (loadings, slopes, explained, on_paths)
        )
        fresh = residuals[start : start + q]
        if q == 1:
            residual_root = (1 - explained.square().sum(-1, keepdim=True)).clamp_min(1e-4).sqrt()
            on_paths = torch.addcmul(on_paths, residual_root.to(dtype), fresh)
        else:
            left = torch.eye(q).to(root) * (1 + 1e-4) - explained @ explained.mT
            residual_root = stable_cholesky(left, root.new_ones(q))
            on_paths = on_paths + residual_root.to(dtype) @ fresh
        return Outcomes(X, root, loadings, slopes, residual_root, on_paths)


class ReconditionedFantasies:
    """One member's `GaussianFantasies`, by reconditioning cached paths.

    With `num_paths=0` the one path is the posterior mean, so π is the plug-in membership. The
    other arguments are as in `GridPaths`.
    """

    def __init__(
        self,
        member: Member,
        points: Tensor,
        shifts: Tensor,
        rule: CountingRule,
        num_paths: int,
        rng: np.random.Generator,
    ) -> None:
        self.member, self.rule = member, rule
        count, rank = len(member.latents), min(MAX_RANK, points.shape[1])
        draws, residuals = points.new_zeros(count, 1, 1), points.new_zeros(count, MAX_BATCH, 1)
        if num_paths:
            draws = standard_normals((count, rank), num_paths, rng)
            # Pairing a path with a shuffled residual keeps the two Sobol' sets independent.
            residuals = standard_normals((count, MAX_BATCH), num_paths, rng)
            residuals = residuals[..., rng.permutation(num_paths)]
        self.paths = GridPaths(member, points, draws, shifts=shifts)
        self.latents = [
            LatentPaths(latent, self.paths, j, residuals[j])
            for j, latent in enumerate(member.latents)
        ]
        self.set_pending(None)

    def set_pending(self, X: Tensor | None) -> None:
        self._pending = [
            None if X is None else latent.outcomes(X[None], None) for latent in self.latents
        ]
        self._counter: tuple[Tensor, PathCounter] | None = None

    def current(self, smoothing: float = 0.0) -> Tensor:
        if not smoothing:
            return self.rule.membership(self.paths.excesses())
        moments = self.paths.means, self.paths.deviations
        return self.rule.smooth_membership(self.paths.centred, *moments, smoothing)[0]

    def after(self, X: Tensor, nodes: Tensor, smoothing: float = 0.0) -> Tensor:
        q, points = X.shape[1], X.cpu().double()
        outcomes = [
            latent.outcomes(points, pending)
            for latent, pending in zip(self.latents, self._pending, strict=True)
        ]
        update = Update(
            loadings=_side_by_side([part.loadings for part in outcomes]).to(X.device),
            outcomes=_side_by_side([part.on_paths for part in outcomes]).to(X.device),
            nodes=nodes[:, :, -q:].mT.flatten(2),
            normals=self.member.normals.repeat_interleave(q, dim=1),
        )
        return self._counter_for(nodes[0, :, :-q].detach()).membership(update, smoothing)

    def _counter_for(self, nodes: Tensor) -> PathCounter:
        """The paths and means once the pending points have taken the values `nodes`."""
        if self._counter is None or not _are_alike(self._counter[0], nodes):
            paths, means = self.paths.centred, self.paths.means.expand(-1, -1, -1, len(nodes))
            if pending := [part for part in self._pending if part is not None]:
                told = [part.loadings[:, 0].float().mT @ part.on_paths[:, 0] for part in pending]
                shifts = [
                    part.loadings[:, 0].mT @ nodes[..., j].T for j, part in enumerate(pending)
                ]
                paths = paths - mix(self.member.normals, told).transpose(0, 1)
                means = means + mix(self.member.normals, shifts).transpose(0, 1)
            self._counter = nodes, PathCounter(paths, means, self.paths.deviations, self.rule)
        return self._counter[1]


def _are_alike(old: Tensor, new: Tensor) -> bool:
    return old.shape == new.shape and old.allclose(new, rtol=0, atol=1e-6)


def _side_by_side(parts: list[Tensor]) -> Tensor:
    """Join the latents' outcomes."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=2)
