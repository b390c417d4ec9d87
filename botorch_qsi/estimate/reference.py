"""Plain Monte Carlo over draws of S and posterior sample paths: the reference for every answer.

It uses no margins, design points, failure modes or quadrature rules, and is far too slow for
anything but tests.

The posterior that it samples is the mixture in `Predictive`: a component by its weight, then that
component's Gaussian process along S at one design, as `Member.on_grid` defines it. So a calibration
`scale` widens only the error that a design's points have in common (`GridPosterior.narrowed`).
Paths are joint across requirements, but not across designs.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.predictive.member import Member
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.utils.points import sobol

_CERTAIN = 5.0  # standard deviations from a limit, which no path crosses
_MAX_ON_PATHS = 384  # values of S that are sampled jointly; the cost is cubic in this


def sample_tau(
    predictive: Predictive, x: Tensor, num_s: int = 2**15, num_paths: int = 1000, seed: int = 0
) -> Tensor:
    """`n x k x P` posterior draws of τ, for `n x d_x` designs and each of the `k` requirements.

    Their mean is E[τ], their quantiles are the credible intervals, and π is the share of the
    paths on which every τ is at most its alpha.
    """
    rng, law = np.random.default_rng(seed), predictive.law
    normals = torch.special.ndtri(sobol(num_s, law.num_scores, rng))
    s = law.from_scores(normals).clamp(*predictive.reach)
    counts = predictive.share_out(num_paths)
    draws = []
    for design in x:
        points = predictive.points(design[None], s)[0]
        by_component = [
            _tau_on_paths(predictive, component, points, count, rng)
            for component, count in zip(predictive.members, counts, strict=True)
        ]
        draws.append(torch.cat(by_component, dim=-1))
    return torch.stack(draws)


def _tau_on_paths(
    predictive: Predictive, component: Member, points: Tensor, count: int, rng: np.random.Generator
) -> Tensor:
    """`k x count` draws of τ under one component, from equally likely points of one design."""
    means, deviations = component.marginals(points)
    scores = means / deviations
    # Points that are far from every limit fall on the same side of it on all paths.
    is_certain = (scores.abs() > _CERTAIN).all(0)
    certain = means[:, is_certain, None]
    tau = _count_failures(predictive, certain, points.new_ones(certain.shape[1])).expand(-1, count)
    rows = (~is_certain).nonzero()[:, 0]
    if len(rows):
        kept, weights = _thinned(rows, scores[:, rows].amax(0))
        paths = []
        for posterior in component.on_grid(points[None, kept]).posteriors:
            variances, axes = torch.linalg.eigh(posterior.blocks(slice(None))[0])
            normals = torch.from_numpy(rng.standard_normal((len(kept), count)))
            paths.append(posterior.mean.T + (axes * variances.relu().sqrt()) @ normals)
        tau = tau + _count_failures(predictive, component.excesses(paths), weights)
    return tau / len(points)


def _thinned(rows: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """One of the rows from each group of similar scores, and the size of that group.

    The groups are smallest near a score of 0. If the rows are few enough, all are kept.
    """
    if len(rows) <= _MAX_ON_PATHS:
        return rows, torch.ones_like(scores)
    scores, order = scores.sort()
    effort = torch.exp(-scores.clamp(-_CERTAIN, _CERTAIN).square() / 4).cumsum(0)
    lengths = (_MAX_ON_PATHS * effort / effort[-1]).ceil().unique(return_counts=True)[1]
    return rows[order[lengths.cumsum(0) - 1 - lengths // 2]], lengths.double()


def _count_failures(predictive: Predictive, excesses: Tensor, weights: Tensor) -> Tensor:
    """`k x P`: the weight of the points where each requirement fails, by `h x n_s x P` excesses."""
    counts = []
    for requirement in predictive.by_requirement:
        limits = predictive.region.half_spaces(requirement.region.groups)
        is_outside = (excesses[limits] > 0).any(0)
        counts.append(weights @ (is_outside == requirement.region.is_complement).double())
    return torch.stack(counts)
