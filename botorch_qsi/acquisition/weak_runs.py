"""The targets of QSI-SUR and EEM where a run tells little: it scatters, or it may be coarse.

The values are the shares ρ² of the margins' variances that the runs would explain. A margin of m
deviations then moves by ρu, where u is the standardised outcome, and keeps 1 - ρ² of its variance.
The mean over u of the next π (1 - π) is 2 T(m, √((1 - ρ²) / (1 + ρ²))), with Owen's T
[Chevalier2014]. Across the band of undecided designs, every measure falls by the same share as that
variance does. So each design's term is given that share, which unlike its own is smooth in m.

References

.. [Chevalier2014] C. Chevalier et al. Fast parallel kriging-based stepwise uncertainty reduction
    with application to the identification of an excursion set. Technometrics.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor
from torch.special import ndtr

from botorch_qsi.acquisition.closed_forms import OwensT
from botorch_qsi.acquisition.targets import Block, FixedDesignTau, QuantileSet, Sizes
from botorch_qsi.fantasies.linearised import LinearisedFantasies, MarginNodes
from botorch_qsi.integration.grid import IntegrationGrid
from botorch_qsi.integration.measures import MEASURES
from botorch_qsi.integration.over_designs.objective import Objective
from botorch_qsi.integration.over_designs.screening import importance_grid
from botorch_qsi.integration.over_uncertain.integrator import FailureIntegrator
from botorch_qsi.integration.over_uncertain.limit_states import LimitStates
from botorch_qsi.predictive.predictive import Predictive

_NUM_NODES, _NUM_FIXED_NODES = 6, 96  # behind each design's margin; one design can afford more
_MORE_DESIGNS = 2  # than on paths, as each has far fewer nodes
_FARTHEST = 6.0  # deviations of a margin. Designs beyond still rank runs, if no other is in doubt


class WeakRunsOnSet(QuantileSet):
    """The values are ρ² for each requirement, at each design of the grid."""

    counts_paths = False

    @staticmethod
    def build_grid(
        integrators: Sequence[FailureIntegrator],
        objective: Objective,
        sizes: Sizes,
        rng: np.random.Generator,
    ) -> IntegrationGrid:
        num_x = _MORE_DESIGNS * sizes.num_x
        return importance_grid(
            integrators, objective, sizes.num_screened, num_x, sizes.num_s, rng, False
        )

    def _look_ahead(
        self, sizes: Sizes, rng: np.random.Generator, model: Model | None
    ) -> LinearisedFantasies:
        parts, distances = [], []
        for block in self.blocks:
            states, scores = LimitStates(block.predictive), block.scores
            distances.append(states.distance(scores, block.weights))
            depths = block.predictive.region.depth(scores) - distances[-1][:, None]
            parts.append(_nodes(self.predictive, block, scores, depths, _NUM_NODES, rng))
        fantasies = _joined(self.predictive, parts, model)
        margins = torch.stack(distances) / fantasies.variances.view(len(parts), -1).sqrt()
        self._margins = margins.clamp(-_FARTHEST, _FARTHEST)
        return fantasies

    def uncertainty(self, values: Tensor, measure: str) -> Tensor:
        shares, margins = values.cpu().unflatten(-1, self._margins.shape), self._margins
        each = ndtr(-margins)
        left = 2 * OwensT.apply(margins.expand_as(shares), ((1 - shares) / (1 + shares)).sqrt())
        membership = each.prod(0)
        # Requirements are independent, so the means of the squares of their next π multiply.
        variance = membership - (each - left).prod(-2)
        kept = variance / (membership * (1 - membership)).clamp_min(1e-200)
        terms = MEASURES[measure](membership) * self.grid.x_weights.cpu()
        return (kept @ terms).to(values)

    def change(self, values: Tensor) -> Tensor:
        shares, margins = values.cpu().unflatten(-1, self._margins.shape), self._margins
        after = ndtr(-margins / shares.clamp_min(1e-100).sqrt()).prod(-2)
        weights = self.grid.x_weights.cpu()
        return ((after - (margins <= 0).all(0).double()).abs() @ weights / weights.sum()).to(values)


class WeakRunsOnTau(FixedDesignTau):
    """For one fixed design, the values are ρ² for each requirement's τ."""

    def _look_ahead(
        self, sizes: Sizes, rng: np.random.Generator, model: Model | None
    ) -> LinearisedFantasies:
        parts, slopes = [], []
        for block in self.blocks:
            scores = block.scores
            depths = block.predictive.region.depth(scores)
            parts.append(_nodes(self.predictive, block, scores, depths, _NUM_FIXED_NODES, rng))
            slopes.append(
                (block.weights * (-depths.square() / 2).exp()).sum() / math.sqrt(2 * math.pi)
            )
        fantasies = _joined(self.predictive, parts, model)
        self._variances = fantasies.variances * (torch.stack(slopes) / self._taus).square() + 1e-30
        return fantasies

    def uncertainty(self, values: Tensor, measure: str) -> Tensor:
        return (1 - values) @ self._variances.to(values)

    def change(self, values: Tensor) -> Tensor:
        return (2 / math.pi * values * self._variances.to(values)).sqrt().mean(-1)

    # Where runs scatter, one that passes rules out no region.

    def offers(self, taken: Tensor, count: int) -> Tensor:
        return taken[:0] if self.predictive.problem.stochastic else super().offers(taken, count)

    def bonus(self, X: Tensor, taken: Tensor) -> Tensor:
        is_off = self.predictive.problem.stochastic
        return X.new_zeros(X.shape[:-2]) if is_off else super().bonus(X, taken)


def _nodes(
    whole: Predictive,
    block: Block,
    scores: Tensor,
    depths: Tensor,
    count: int,
    rng: np.random.Generator,
) -> MarginNodes:
    """`count` of each design's nodes, drawn by their weight and by how near their depth is to 0."""
    shares = (block.weights.log() - depths.clamp(-1e6, 1e6).square() / 2).softmax(-1).cumsum(-1)
    pointers = (torch.arange(count) + torch.from_numpy(rng.random((len(shares), 1)))) / count
    picks = torch.searchsorted(shares, pointers).clamp_max(shares.shape[1] - 1)
    points = block.points.gather(1, picks[..., None].expand(-1, -1, block.points.shape[-1]))
    limits = scores.argmax(0).gather(1, picks)
    deviations = block.predictive.envelope(points.flatten(0, 1))[1].view(-1, *picks.shape)
    among_all = torch.tensor(whole.region.half_spaces(block.predictive.region.groups))
    return MarginNodes(points, among_all[limits], deviations.gather(0, limits[None])[0])


def _joined(
    predictive: Predictive, parts: list[MarginNodes], model: Model | None
) -> LinearisedFantasies:
    if model is not None:
        raise ValueError(
            "fantasies='model' serves no stochastic problem, and none with a fidelity."
        )
    return LinearisedFantasies(predictive, MarginNodes(*map(torch.cat, zip(*parts, strict=True))))
