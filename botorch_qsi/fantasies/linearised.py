"""The look-ahead for runs that each tell little, as they scatter or are coarse.

Such a run moves π by less than counting on paths can resolve. But to first order, a design's margin
moves as the mean of the latent's errors at those of its nodes that are near the limit. That mean
and a run's outcome are jointly Gaussian. So all that matters is the share ρ² of the margin's
variance that the outcome explains, and the mean over all fantasies has a closed form in it.

A mixture counts as one Gaussian with its covariance, in which the gaps between the members have
their part. So a run that would tell them apart is worth that too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_qsi.models.gp.latent import GridPosterior, stable_cholesky
from botorch_qsi.models.outputs.warp import convert
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.utils.points import distances

_LEAST_VARIANCE = 0.02  # of a margin, over a node's. Errors that cancel do so only to first order


class MarginNodes(NamedTuple):
    """The nodes whose mean error moves each of `n` margins."""

    points: Tensor  # n x n_s points of the sums
    limits: Tensor  # n x n_s: the half-space that binds at each
    deviations: Tensor  # n x n_s: the unit of its error


class _Readings(NamedTuple):
    """The `k` readings of each of `b` batches of runs."""

    X: Tensor  # b x q x d runs
    points: Tensor  # b x l x d, at which the latent is read
    mixing: Tensor  # b x k x l
    covariance: Tensor  # b x k x k, noise included
    with_margins: Tensor  # b x k x n
    slopes: list[Tensor]  # b x l for each member, as `_on_one_scale` gives them
    gaps: list[Tensor]

    def of(self, rows: Tensor) -> _Readings:
        """Those of some of the batches."""
        X, points, mixing, covariance, with_margins = (tensor[rows] for tensor in self[:5])
        slopes, gaps = ([part[rows] for part in parts] for parts in (self.slopes, self.gaps))
        return _Readings(X, points, mixing, covariance, with_margins, slopes, gaps)


class _OneLatent:
    """What runs tell about the margins through one latent of the mixture, in the lead's units."""

    def __init__(
        self,
        predictive: Predictive,
        index: int,
        nodes: MarginNodes,
        posteriors: list[GridPosterior],
    ) -> None:
        self._weights = predictive.weights.tolist()
        self._latents = [member.latents[index] for member in predictive.members]
        self._warps = [member.warps[index] for member in predictive.members]
        self._posteriors = posteriors
        factors = predictive.lead.normals[nodes.limits, index] / nodes.deviations
        factors = factors / factors.shape[1]
        slopes, gaps = self._on_one_scale([posterior.mean for posterior in posteriors])
        self._factors = [factors * slope for slope in slopes]
        self._gaps = [(factors * gap).sum(-1) for gap in gaps]
        self.variances = self._average([
            torch.einsum("ni,nij,nj->n", factor, posterior.blocks(slice(None)), factor) + gap**2
            for factor, posterior, gap in zip(self._factors, posteriors, self._gaps, strict=True)
        ])  # fmt: skip
        self._pending: tuple[_Readings, Tensor, Tensor] | None = None
        self._last: _Readings | None = None
        self.explained_by_pending = 0 * self.variances

    def _average(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.as_tensor(sum(w * part for w, part in zip(self._weights, parts, strict=True)))

    def _on_one_scale(self, means: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """For each member: the slope of the lead's latent in its own, and its gap from the mean."""
        lead, slopes, centres = self._warps[0], [], []
        for warp, mean in zip(self._warps, means, strict=True):
            centre, slope = convert(mean, warp, lead)
            centres.append(centre)
            slopes.append(slope)
        return slopes, [centre - self._average(centres) for centre in centres]

    def _read(self, X: Tensor) -> _Readings:
        points, blocks, noise = self._latents[0].readings(X)
        points, identity = points.flatten(1, 2), torch.eye(X.shape[1], dtype=X.dtype)
        mixing = torch.einsum("bqrl,qp->bqrpl", blocks, identity).flatten(3).flatten(1, 2)
        means, covariances = zip(*(latent.joint(points) for latent in self._latents), strict=True)
        slopes, gaps = self._on_one_scale(means)
        among, with_margins = [], []
        for k, (slope, gap) in enumerate(zip(slopes, gaps, strict=True)):
            among.append(_outer(slope, slope) * covariances[k] + _outer(gap, gap))
            with_nodes = self._posteriors[k].covariance(points.flatten(0, 1))
            summed = torch.einsum("ani,ni->an", with_nodes, self._factors[k]).view(*slope.shape, -1)
            with_margins.append(slope[..., None] * summed + gap[..., None] * self._gaps[k])
        covariance = mixing @ self._average(among) @ mixing.mT + noise.flatten(1).diag_embed()
        cross = mixing @ self._average(with_margins)
        return _Readings(X.detach().clone(), points, mixing, covariance, cross, slopes, gaps)

    def set_pending(self, X: Tensor | None) -> None:
        self._pending, self.explained_by_pending = None, 0 * self.variances
        if X is not None:
            pending = self._read(X[None])
            root = stable_cholesky(pending.covariance[0], pending.covariance[0].diagonal())
            loadings = solve_triangular(root, pending.with_margins[0], upper=False)
            self._pending = (
                pending,
                solve_triangular(root, pending.mixing[0], upper=False),
                loadings,
            )
            self.explained_by_pending = loadings.square().sum(0)

    def explained(self, X: Tensor) -> Tensor:
        """The `b x n` variances that `b x q x d` runs and the pending ones explain."""
        new = self._recalled(X)
        covariance, with_margins = new.covariance, new.with_margins
        sizes = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200)
        if self._pending is not None:
            pending, whitener, loadings = self._pending
            known = new.mixing @ self._between(new, pending) @ whitener.T
            covariance, with_margins = (
                covariance - known @ known.mT,
                with_margins - known @ loadings,
            )
        # A run that repeats a pending one leaves only rounding error, which must not count.
        root = stable_cholesky(covariance + (1e-6 * sizes).diag_embed(), sizes)
        own = solve_triangular(root, with_margins, upper=False).square().sum(-2)
        return self.explained_by_pending + own

    def _recalled(self, X: Tensor) -> _Readings:
        """As `_read`. A greedy batch asks at each turn about the candidates that are left."""
        if X.requires_grad:
            return self._read(X)
        if self._last is not None and self._last.X.shape[1:] == X.shape[1:]:
            gaps, rows = distances(X.flatten(1), self._last.X.flatten(1)).min(-1)
            if not gaps.any():
                return self._last.of(rows)
        self._last = self._read(X)
        return self._last

    def _between(self, new: _Readings, pending: _Readings) -> Tensor:
        """The `b x l x l'` covariance of the latent at their points."""
        parts = []
        for k, latent in enumerate(self._latents):
            own = latent.covariance(new.points.flatten(0, 1), pending.points[0])
            own = own.view(*new.points.shape[:2], -1) * _outer(new.slopes[k], pending.slopes[k])
            parts.append(own + _outer(new.gaps[k], pending.gaps[k]))
        return self._average(parts)


class LinearisedFantasies:
    """Has the methods of `MixtureFantasies`. Its values are each margin's ρ², for one "fantasy".

    Attributes:
        variances: Of the `n` margins, in the squared unit of their nodes.
    """

    def __init__(self, predictive: Predictive, nodes: MarginNodes) -> None:
        grids = [member.on_grid(nodes.points).posteriors for member in predictive.members]
        self._latents = [
            _OneLatent(predictive, j, nodes, list(posteriors))
            for j, posteriors in enumerate(zip(*grids, strict=True))
        ]
        variances = torch.stack([latent.variances for latent in self._latents]).sum(0)
        self.variances, self._unfloored_variances = (
            variances.clamp_min(_LEAST_VARIANCE),
            variances.clamp_min(1e-200),
        )

    def set_pending(self, X: Tensor | None) -> None:
        for latent in self._latents:
            latent.set_pending(X)

    def current(self, smoothing: float = 0.0) -> Tensor:
        return 0 * self.variances

    def after_pending(self) -> Tensor:
        """ρ² as `n`, from the pending runs alone."""
        return self._shares([latent.explained_by_pending for latent in self._latents])

    def rule(self, q: int) -> tuple[list[Tensor], Tensor]:
        return [torch.zeros(1, q, len(self._latents))], torch.ones(1, dtype=torch.double)

    def after(self, X: Tensor, nodes: list[Tensor], smoothing: float = 0.0) -> Tensor:
        """ρ² as `1 x b x n`, for `b x q x d` candidates."""
        points = X.cpu().double()
        return self._shares([latent.explained(points) for latent in self._latents])[None].to(
            X.device
        )

    def _shares(self, explained: list[Tensor]) -> Tensor:
        return (torch.stack(explained).sum(0) / self._unfloored_variances).clamp_max(1 - 1e-9)


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a[..., :, None] * b[..., None, :]
