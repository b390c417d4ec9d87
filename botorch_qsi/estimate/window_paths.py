"""On which sample paths each of several designs is outside Γ, jointly across the designs.

The law of one design's τ is `TauPosterior`'s, with all that it allows for. What that leaves open is
how the designs go together. By Stein's lemma, the best linear predictor of τ is a mean of the
model's errors at the nodes near a limit. Under each member those predictors are jointly Gaussian,
across designs and requirements. They serve as a copula: a design fails on the paths on which its
predictor is highest, and on as many as its own law says.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.fantasies.paths import standard_normals
from botorch_qsi.integration.over_uncertain.integrator import Quadrature
from botorch_qsi.predictive.member import Member
from botorch_qsi.predictive.predictive import Predictive

# Nodes in a predictor. Fewer make near designs seem less alike, which errs on the safe side.
_NUM_TERMS = 6


class JointPaths:
    """Paths of the whole mixture, which its members share by weight.

    Args:
        tau: The law of τ, with the number of paths.
    """

    def __init__(self, tau: TauPosterior) -> None:
        self._tau = tau
        # Apart, each requirement has its paths in the order of the members.
        self._laws = [
            replace(tau, predictive=part.predictive, integrators=[part]) for part in tau.integrators
        ]

    def failures(self, x: Tensor) -> Tensor:
        """`n x P`: whether each of `n x d_x` designs breaks any requirement on each path."""
        tau, whole = self._tau, self._tau.predictive
        rules = tau.quadrature(x, tau.margins(x), is_precise=False)
        alone, terms = [], []
        for law, rule, alpha in zip(self._laws, rules, tau.alphas, strict=True):
            alone.append(law.on_paths(lambda draws: draws[:, 0], x, [rule]) > alpha)
            points, limits = _nodes_near_limits(law.predictive, x, rule)
            in_whole = torch.tensor(whole.region.half_spaces(law.predictive.region.groups))
            terms.append((points, in_whole[limits]))
        points, limits = (torch.cat(parts) for parts in zip(*terms, strict=True))
        blocks = torch.cat(alone).split(whole.share_out(tau.num_paths), dim=1)
        rng, joint = np.random.default_rng([tau.seed, 9]), []
        for member, block in zip(whole.members, blocks, strict=True):
            counts = block.sum(-1)
            if len(rows := counts.nonzero()[:, 0]):
                predictors = _draw(member, points[rows], limits[rows], block.shape[1], rng)
                ranks = torch.from_numpy(np.argsort(-predictors.numpy(), axis=-1))
                is_highest = torch.arange(block.shape[1]) < counts[rows, None]
                block = block.index_put((rows[:, None], ranks), is_highest)
            joint.append(block)
        return torch.cat(joint, dim=1).view(len(rules), len(x), -1).any(0)


def _nodes_near_limits(
    predictive: Predictive, x: Tensor, rule: Quadrature
) -> tuple[Tensor, Tensor]:
    """For each design, `t` equally weighty terms: their `n x t x d` points and `n x t` limits."""
    points = predictive.points(x, rule.s)
    means, deviations = predictive.marginals(points.flatten(0, 1))
    scores = (means / deviations).view(-1, *points.shape[:2]).transpose(0, 1).clamp(-1e4, 1e4)
    densities = (rule.weights.log()[:, None] - scores.square() / 2).flatten(1).softmax(-1)
    levels = ((torch.arange(_NUM_TERMS) + 0.5) / _NUM_TERMS).repeat(len(x), 1)
    picks = torch.searchsorted(densities.cumsum(-1), levels).clamp_max(densities.shape[1] - 1)
    nodes, limits = picks % points.shape[1], picks // points.shape[1]
    return points[torch.arange(len(x))[:, None], nodes], limits


def _draw(
    member: Member, points: Tensor, limits: Tensor, size: int, rng: np.random.Generator
) -> Tensor:
    """`n x size` joint draws of each row's sum of the standardised errors of its excesses."""
    num_rows, points, normals = len(points), points.flatten(0, 1), member.normals[limits.flatten()]
    covariance = points.new_zeros(len(points), len(points))
    for latent, factors in zip(member.latents, normals.T, strict=True):
        if len(used := factors.nonzero()[:, 0]):
            block = latent.joint(points[used])[1] * factors[used] * factors[used, None]
            covariance[used[:, None], used] += block
    scales = covariance.diagonal().clamp_min(1e-200).rsqrt()
    correlation = (covariance * scales * scales[:, None]).clamp(-1, 1).fill_diagonal_(1.0)
    values, vectors = torch.linalg.eigh(
        correlation.view(num_rows, _NUM_TERMS, num_rows, -1).sum((1, 3))
    )
    # The weightiest directions get the quasi-random draws.
    return (vectors * values.relu().sqrt()).flip(-1) @ standard_normals((1, num_rows), size, rng)[0]
