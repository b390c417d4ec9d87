"""What QSI-SUR and EEM set out to learn: the set Γ, or the τ of one fixed design.

Each requirement has a block of the grid, with its own values of S. A design's π is taken as the
product of its requirements'. That is exact unless two of them limit one output, or count crashes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.acquisition.region_search import RegionSearch
from botorch_qsi.fantasies.counting import CountingRule
from botorch_qsi.fantasies.linearised import LinearisedFantasies
from botorch_qsi.fantasies.mixture import GaussianFantasies, MixtureFantasies
from botorch_qsi.fantasies.reconditioning import ReconditionedFantasies
from botorch_qsi.fantasies.reference import ModelFantasies, gaussian_models
from botorch_qsi.fantasies.requirements import JoinedFantasies, MeanFantasies
from botorch_qsi.integration.grid import IntegrationGrid
from botorch_qsi.integration.measures import MEASURES
from botorch_qsi.integration.over_designs.objective import Objective
from botorch_qsi.integration.over_designs.screening import importance_grid, rough_misclassification
from botorch_qsi.integration.over_uncertain.fixed_design import NEGLIGIBLE_TAU
from botorch_qsi.integration.over_uncertain.integrator import FailureIntegrator
from botorch_qsi.integration.over_uncertain.limit_states import LimitStates
from botorch_qsi.predictive.predictive import Predictive

Fantasies = MixtureFantasies | LinearisedFantasies

_FEWEST_PATHS = 16  # for one member, whose weight an outcome may raise
_SAMPLE_SIZE = 2048  # values of S behind one design's nodes: a run's worth needs τ only to a tenth
_ONE_SET_ONLY = "fantasies='model' serves one requirement on a set of designs."


class Sizes(NamedTuple):
    """As in `QSISUR`. With no paths, π is that of the posterior mean."""

    num_screened: int
    num_x: int
    num_s: int
    num_paths: int
    num_nodes: int


@dataclass(frozen=True, eq=False)
class Block:
    """One requirement's part of the grid."""

    predictive: Predictive
    points: Tensor  # n_x x n_s x d
    weights: Tensor  # n_x x n_s
    shifts: Tensor  # n_x x h

    @cached_property
    def scores(self) -> Tensor:
        """The `h x n_x x n_s` means of the excesses over their deviations."""
        means, deviations = self.predictive.envelope(self.points.flatten(0, 1))
        shape = (-1, *self.weights.shape)
        return (means.view(shape) + self.shifts.T[..., None]) / deviations.view(shape)


class Target(ABC):
    """Some *values* on a grid, and how fantasy observations would change them.

    Args:
        predictive: The model.
        grid: The designs and their values of S.
        sizes: The numbers of paths and of nodes count here.
        rng: The source of the paths.
        model: If given, its own `fantasize` takes the place of reconditioning.

    Attributes:
        blocks: One for each requirement.
        fantasies: Give the values after observations.
        now: The values before any.
    """

    usual_num_s: ClassVar[int]
    counts_paths: ClassVar[bool]  # if so, its values are step functions unless they are smoothed

    def __init__(
        self,
        predictive: Predictive,
        grid: IntegrationGrid,
        sizes: Sizes,
        rng: np.random.Generator,
        model: Model | None = None,
    ) -> None:
        self.predictive, self.grid, self.blocks = predictive, grid, _blocks(predictive, grid)
        self.fantasies = self._look_ahead(sizes, rng, model)
        self.now = self.fantasies.current()

    def _look_ahead(self, sizes: Sizes, rng: np.random.Generator, model: Model | None) -> Fantasies:
        predictive, members = self.predictive, []
        # The members share the paths, so that counting costs the same as for one.
        for k, count in enumerate(predictive.share_out(sizes.num_paths)):
            num_paths, parts = max(count, min(sizes.num_paths, _FEWEST_PATHS)), []
            for block in self.blocks:
                used = map(predictive.members[k].latents.index, block.predictive.members[k].latents)
                parts.append((self._fantasies(block, k, num_paths, rng, model), list(used)))
            members.append(JoinedFantasies(parts, self._join))
        return MixtureFantasies(predictive, members, sizes.num_nodes)

    @staticmethod
    @abstractmethod
    def build_grid(
        integrators: Sequence[FailureIntegrator],
        objective: Objective,
        sizes: Sizes,
        rng: np.random.Generator,
    ) -> IntegrationGrid:
        """The default grid."""

    @abstractmethod
    def _fantasies(
        self, block: Block, k: int, num_paths: int, rng: np.random.Generator, model: Model | None
    ) -> GaussianFantasies:
        """Those of the k-th member, on one requirement."""

    @abstractmethod
    def _join(self, parts: list[Tensor]) -> Tensor:
        """The values, from those of each requirement."""

    @abstractmethod
    def uncertainty(self, values: Tensor, measure: str) -> Tensor:
        """QSI-SUR's H, over the last axis."""

    @abstractmethod
    def change(self, values: Tensor) -> Tensor:
        """EEM's distance from `now`, over the last axis."""

    @abstractmethod
    def log_worth(self, index: int, is_decided: bool) -> Tensor:
        """`n_x x n_s`: how likely each point of a block should be to become a candidate."""

    def offers(self, taken: Tensor, count: int) -> Tensor:
        """Up to `count` further candidates, given the `n x d` points that are taken."""
        return taken[:0]

    def bonus(self, X: Tensor, taken: Tensor) -> Tensor:
        """What `batch x q x d` points are worth beyond what the model can tell."""
        return X.new_zeros(X.shape[:-2])


class QuantileSet(Target):
    """The values are π at each design of the grid."""

    usual_num_s, counts_paths = 64, True

    @staticmethod
    def build_grid(
        integrators: Sequence[FailureIntegrator],
        objective: Objective,
        sizes: Sizes,
        rng: np.random.Generator,
    ) -> IntegrationGrid:
        num_screened, num_x, num_s, num_paths, _ = sizes
        return importance_grid(
            integrators, objective, num_screened, num_x, num_s, rng, num_paths > 0
        )

    def _fantasies(
        self, block: Block, k: int, num_paths: int, rng: np.random.Generator, model: Model | None
    ) -> GaussianFantasies:
        predictive, points, weights, shifts = (
            block.predictive,
            block.points,
            block.weights,
            block.shifts,
        )
        member = predictive.members[k]
        rule = CountingRule(weights, predictive.alpha, predictive.region.is_complement)
        arguments = member, points, predictive.shifts_for(member, shifts), rule, num_paths, rng
        if model is None:
            return ReconditionedFantasies(*arguments)
        if len(self.blocks) > 1:
            raise ValueError(_ONE_SET_ONLY)
        return ModelFantasies(gaussian_models(model, len(predictive.members))[k], *arguments)

    def _join(self, parts: list[Tensor]) -> Tensor:
        return reduce(torch.mul, parts)

    def uncertainty(self, values: Tensor, measure: str) -> Tensor:
        return MEASURES[measure](values) @ self.grid.x_weights.to(values)

    def change(self, values: Tensor) -> Tensor:
        weights = self.grid.x_weights.to(values)
        return (values - self.now.to(values)).abs() @ weights / weights.sum()

    def log_worth(self, index: int, is_decided: bool) -> Tensor:
        block = self.blocks[index]
        logs = block.predictive.region.log_misclassification(scores := block.scores)
        if not is_decided and len(self.blocks) == 1:
            return logs
        distances = LimitStates(block.predictive).distance(scores, block.weights)[:, None]
        if not is_decided:  # a requirement that a design plainly meets needs no run there
            return logs + rough_misclassification(distances).log()
        # Every value of the criterion is 0, so the first candidate wins. Put first the most
        # doubtful point of the design that is nearest to changing side.
        logs = logs - logs.where(block.weights > 0, -1e300).amax(-1, keepdim=True)
        return logs - distances.abs().clamp_max(1e6) ** 2 / 2


class FixedDesignTau(Target):
    """The values are E[τ] for each requirement. Some runs also look for a second failure region."""

    usual_num_s, counts_paths = 512, False  # one design's nodes are all its candidates

    @staticmethod
    def build_grid(
        integrators: Sequence[FailureIntegrator],
        objective: Objective,
        sizes: Sizes,
        rng: np.random.Generator,
    ) -> IntegrationGrid:
        x, samples = integrators[0].problem.design_points(1), (max(_SAMPLE_SIZE, sizes.num_s),)
        rules = [part.quadrature(x, part.margins(x), sizes.num_s, samples) for part in integrators]
        s = torch.cat([rule.s for rule in rules], 1)
        weights = torch.cat([rule.weights for rule in rules], 1)
        return IntegrationGrid.with_own_nodes(
            x, x.new_ones(1), s, weights, None, integrators[0].predictive.law.num_own
        )

    def _fantasies(
        self, block: Block, k: int, num_paths: int, rng: np.random.Generator, model: Model | None
    ) -> GaussianFantasies:
        if model is not None:
            raise ValueError(_ONE_SET_ONLY)
        predictive, points, weights = block.predictive, block.points, block.weights
        return MeanFantasies(predictive.members[k], predictive.region, points, weights)

    def _join(self, parts: list[Tensor]) -> Tensor:
        return torch.cat(parts, dim=-1)

    def uncertainty(self, values: Tensor, measure: str) -> Tensor:
        # On average, the variance of τ falls by that of its mean.
        return self._variance_bound.to(values) - self._relative_changes(values).square().sum(-1)

    def change(self, values: Tensor) -> Tensor:
        return self._relative_changes(values).abs().mean(-1)

    def log_worth(self, index: int, is_decided: bool) -> Tensor:
        block = self.blocks[index]
        logs = block.predictive.region.log_misclassification(block.scores)
        return logs + (block.weights / self._taus[index]).log()

    def offers(self, taken: Tensor, count: int) -> Tensor:
        return self._search.offers(taken, count)

    def bonus(self, X: Tensor, taken: Tensor) -> Tensor:
        return self._search.bonus(X, taken, self._variance_bound)

    def _relative_changes(self, values: Tensor) -> Tensor:
        return (values - self.now.to(values)) / self._taus.to(values)

    @cached_property
    def _taus(self) -> Tensor:
        """Each E[τ]. A negligible one must not draw the runs to itself."""
        means = [
            (part.predictive.probability(part.points) * part.weights).sum() for part in self.blocks
        ]
        return torch.stack(means).clamp_min(NEGLIGIBLE_TAU)

    @cached_property
    def _variance_bound(self) -> Tensor:
        """(Σ w √(p (1 - p)))² bounds the variance of τ. This sums that over each τ squared."""
        spreads = []
        for block in self.blocks:
            p = block.predictive.probability(block.points)
            spreads.append((block.weights * (p * (1 - p)).clamp_min(0).sqrt()).sum())
        return (torch.stack(spreads) / self._taus).square().sum()

    @cached_property
    def _search(self) -> RegionSearch:
        return RegionSearch(self.predictive, self._taus)


def _blocks(predictive: Predictive, grid: IntegrationGrid) -> list[Block]:
    parts, (points, weights) = predictive.by_requirement, grid.blocks(predictive)
    sizes = [part.num_limits for part in parts]
    shifts = points.new_zeros(len(points), sum(sizes))
    if grid.shifts is not None and grid.shifts.shape == shifts.shape:
        shifts = grid.shifts.cpu()
    count = round(weights[0].sum().item())  # the requirements that have their own values of S
    if count not in (1, len(parts)):
        raise ValueError(f"`grid` was built for {count} requirements, not {len(parts)}.")
    points_of, weights_of = points.chunk(count, 1), weights.chunk(count, 1)
    return [
        Block(part, points_of[k % count], weights_of[k % count], moved)
        for k, (part, moved) in enumerate(zip(parts, shifts.split(sizes, 1), strict=True))
    ]
