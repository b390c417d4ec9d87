"""Build a grid whose points lie where they matter, with weights that keep its sums unbiased.

Designs pass through three guesses at min(π, 1 - π): from quick margins, from a sample of S, and
from a few paths. Each keeps a subsample in proportion to its guess, and divides the weights by the
probability of being kept. So a poor guess adds variance but no bias, and the cost does not depend
on how many designs are undecided. Only a constraint too thin to sample gets guessed weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.integration.grid import IntegrationGrid
from botorch_qsi.integration.measures import misclassification
from botorch_qsi.integration.over_designs.nodes import Nodes, num_in_doubt
from botorch_qsi.integration.over_designs.objective import Objective, allowed
from botorch_qsi.integration.over_designs.search import OPTIMISM, Column, DesignSearch
from botorch_qsi.integration.over_uncertain.integrator import FailureIntegrator, depths_of, merge
from botorch_qsi.integration.over_uncertain.margins import JointMargins, Margins, PerDesign
from botorch_qsi.integration.over_uncertain.requirements import joint_margins
from botorch_qsi.utils.points import subsample

_SMALL_SET = 0.03  # of the box: under this, uniform designs leave too few near the boundary
# Half the nodes do, down to this number, if so few values of S lie within so many deviations of
# the limit: those then still get about a node each.
_FEWEST_MERGED, _FEW_NEAR, _NEAR = 32, 0.15, 3.0
_GUESS_SHARE = 0.05  # of the earlier guess is kept, as so few paths can show a π of 0 by chance


def rough_misclassification(distance: Tensor) -> Tensor:
    """A guess at min(π, 1 - π), from a design's distance to the boundary in deviations.

    It is a quarter wider than the normal law, and stays positive and ordered at any distance, as
    a sampling weight must.
    """
    distance = distance.abs().clamp_max(1e30)
    return torch.special.ndtr(-distance / 1.25) + 1e-9 / (1 + distance.square())


def weighted_designs(
    integrators: Sequence[FailureIntegrator],
    objective: Objective,
    size: int,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor, JointMargins]:
    """Designs with their weights and margins: uniform ones, or particles if those see too little.

    A cost multiplies a design's weight by the share of the greatest saving that it would bring.
    """
    problem = integrators[0].problem
    if not objective.is_given:
        x = problem.design_points(size, rng)
        margins = joint_margins(integrators, x)
        if (margins.excess(-1.0) <= 0).double().mean() > _SMALL_SET:
            return x, x.new_full((size,), 1 / size), margins
    search = DesignSearch(integrators, objective, rng, num_uniform=512)
    # The designs worth a saving move at each step, so it does not pay to close in far on them.
    max_rounds = (10, 4) if objective.has_cost else (30, 12)
    for excess, most in zip((Column.OPTIMISTIC, Column.CENTRAL), max_rounds, strict=True):
        search.population.close_in(search.target(excess), most, num_fitting=0)
    x, weights = search.population.draw(size, last_share=0.25)
    if (objective.constraint(x) <= 0).sum() < _SMALL_SET * size:
        # In so thin a set, the last rounds' own designs serve. They have no known density.
        x = search.population.x[search[Column.CONSTRAINT] <= 0][-size:]
        weights = x.new_full((len(x),), 1 / size)
    costs, constraints = objective(x)
    is_wanted, best = allowed(constraints), search.least_cost(Column.CAUTIOUS)
    if best is not None and (is_wanted & (costs < best)).any():
        is_wanted &= costs < best
        weights = weights * (best - costs) / (best - costs[is_wanted].min())
    return x[is_wanted], weights[is_wanted], joint_margins(integrators, x[is_wanted])


def importance_grid(
    integrators: Sequence[FailureIntegrator],
    objective: Objective,
    num_screened: int,
    num_x: int,
    num_s: int,
    rng: np.random.Generator,
    by_paths: bool = True,
) -> IntegrationGrid:
    """The paper's grid: `num_x` designs, kept in proportion to min(π, 1 - π).

    Once the undecided band is thin, hardly a design falls within it. Those next to it are then as
    good: their margins are shrunk by a common factor, and their weights too, which leaves H as it
    is wherever the margin is linear across the band.
    """
    num_sampled = (3 if by_paths else 2) * num_x  # designs that reach the second guess

    x, weights, margins = weighted_designs(integrators, objective, num_screened, rng)
    distances = margins.distance(errors=1 / 3)  # an error bound is about 3 deviations
    guesses = rough_misclassification(distances / _shrinkage(distances, 3 * num_x // 2))
    kept, inclusion = subsample(weights * guesses, num_sampled, rng)
    x, weights, margins = x[kept], weights[kept] / inclusion, margins[kept]

    samples = [_Sample.of(*pair, x, num_s) for pair in zip(integrators, margins.parts, strict=True)]
    distances = torch.stack([sample.distances for sample in samples]).amax(0)
    shrinkage = _shrinkage(distances, num_x // 2)
    guesses = rough_misclassification(distances / shrinkage)
    kept, inclusion = subsample(weights * guesses, num_sampled // 2, rng)
    x, weights, guesses = x[kept], weights[kept] / inclusion / shrinkage, guesses[kept]
    samples = [sample[kept] for sample in samples]
    if max(sample.share_near(shrinkage) for sample in samples) < _FEW_NEAR:
        num_s = max(num_s // 2, min(num_s, _FEWEST_MERGED))
    blocks = [
        sample.nodes(integrator, shrinkage, num_s)
        for sample, integrator in zip(samples, integrators, strict=True)
    ]

    if by_paths:
        models = [integrator.predictive for integrator in integrators]
        memberships, depths = zip(
            *(
                block.on_paths(predictive, x, rng)
                for block, predictive in zip(blocks, models, strict=True)
            ),
            strict=True,
        )
        guesses = misclassification(torch.stack(memberships).prod(0)) + _GUESS_SHARE * guesses
        kept, inclusion = subsample(weights * guesses, num_x, rng)
        x, weights = x[kept], weights[kept] / inclusion
        count = max(num_in_doubt(part[kept]) for part in depths)
        blocks = [
            block[kept].pooled(part[kept], count)
            for block, part in zip(blocks, depths, strict=True)
        ]
    s, s_weights, shifts = (
        torch.cat(parts, dim=1)
        for parts in zip(*((block.s, block.weights, block.shifts) for block in blocks), strict=True)
    )
    num_own = integrators[0].predictive.law.num_own
    return IntegrationGrid.with_own_nodes(x, weights, s, s_weights, shifts, num_own)


@dataclass(frozen=True, eq=False)
class _Sample(PerDesign):
    """Values of S for each design and one requirement, with what the model says there."""

    s: Tensor
    weights: Tensor
    depths: Tensor  # in the rare event, in the model's deviations
    deviations: Tensor  # of each limit-state function
    quantiles: Tensor  # of the depths
    distances: Tensor  # outside Γ: the same, but for the sign if the rare event is success

    @classmethod
    def of(cls, integrator: FailureIntegrator, margins: Margins, x: Tensor, num_s: int) -> _Sample:
        size = integrator.enough_for_modes(max(2 * num_s, integrator.sampler.sizes[0]))
        s, weights, values = integrator.sample(x, size, margins=margins)
        depths = depths_of(values, margins)
        quantiles = integrator.states.quantile(depths, weights)[0]
        return cls(s, weights, depths, margins.deviations, quantiles, margins.sign * quantiles)

    def share_near(self, shrinkage: float) -> float:
        """The share of the values that a path might move across the limit, once that is shifted."""
        depths = self.depths + self.quantiles[:, None] * (1 / shrinkage - 1)
        return (depths.abs() < _NEAR).double().mean().item()

    def nodes(self, integrator: FailureIntegrator, shrinkage: float, num_s: int) -> Nodes:
        """The sample merged into nodes, with the shifts that shrink the margins."""
        shrunk = self.quantiles[:, None] / shrinkage
        moves = shrunk - self.quantiles[:, None]
        # Nodes are finest half way between the limit and the quantile, where a side changes.
        s, weights = merge(
            self.s, self.weights, self.depths + moves - shrunk / 2, min(num_s, self.s.shape[1])
        )
        return Nodes(s, weights, integrator.states.excess_shifts(moves * self.deviations))


def _shrinkage(distances: Tensor, count: int) -> float:
    """The factor that brings `count` designs well into the undecided band, if it has two sides."""
    if distances.min() > 0 or distances.max() < 0:
        return 1.0
    nearest = distances.abs().kthvalue(max(1, min(count, len(distances) // 3)))[0].item()
    return max(1.0, 2 * nearest / OPTIMISM)
