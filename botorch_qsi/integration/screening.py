"""Build a grid whose points lie where they matter, with weights that keep its sums unbiased.

Designs pass through ever dearer guesses at min(π, 1 - π). Each keeps a subsample in proportion to
its guess and divides the weights by the probability of being kept. So a poor guess adds variance
but no bias, and the cost does not depend on how many designs are undecided.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.fantasies.counting import CountingRule, with_ties
from botorch_qsi.fantasies.paths import MAX_RANK, GridPaths, standard_normals
from botorch_qsi.integration.grid import IntegrationGrid
from botorch_qsi.integration.measures import misclassification
from botorch_qsi.utils.points import in_chunks, subsample
from botorch_qsi.view.view import LatentView

RARE = 0.03  # below this tail probability, equal s-points are too coarse
_NUM_ANCHORS = 6
_NUM_PILOTS = 24
_ZOOM = 8


class Screen:
    """Tells how undecided designs are, on given s-points."""

    def __init__(self, view: LatentView, s: Tensor, s_weights: Tensor) -> None:
        self.view, self.s, self.s_weights = view, s, s_weights
        self.rule = CountingRule(s_weights, view.problem.alpha, view.is_complement)

    def margin(self, x: Tensor, rough: bool = False) -> Tensor:
        """By how many standard deviations ξ(x, ·) must shift for x to leave Γ; negative outside.

        Rough margins use the largest standard deviation at a few s-points in place of each one's.
        """
        anchors = self.s[:: math.ceil(len(self.s) / _NUM_ANCHORS)]

        def margin(part: Tensor) -> Tensor:
            deviations = self.view.grid_deviations(part, anchors if rough else self.s)
            if rough:
                deviations = deviations.amax(-1, keepdim=True)
            return self._quantile(-self.view.depth(self.view.grid_means(part, self.s) / deviations))

        return in_chunks(margin, x, len(self.s) + len(self.view.train_X))

    def _quantile(self, values: Tensor) -> Tensor:
        """In each row, the least value at which the weight at or below it passes alpha."""
        alpha, weights = with_ties(self.view.problem.alpha), self.s_weights.numpy()
        if (weights == weights[0]).all():
            rank = int(alpha * len(weights))
            return torch.from_numpy(np.partition(values.numpy(), rank)[:, rank].copy())
        order = values.numpy().argsort()
        ranks = (weights[order[:, :-1]].cumsum(-1) <= alpha).sum(-1, keepdims=True)
        return values.gather(-1, torch.from_numpy(np.take_along_axis(order, ranks, -1)))[:, 0]

    def draws(self, num_paths: int, rng: np.random.Generator) -> Tensor:
        return standard_normals(
            (len(self.view.latents), min(MAX_RANK, len(self.s))), num_paths, rng
        )

    def on_paths(
        self, statistic: Callable[[Tensor], Tensor], x: Tensor, draws: Tensor, precision: float
    ) -> Tensor:
        """A statistic of each design's paths, a few designs at a time."""
        cost = (
            self.view.grid_cost(len(self.s))
            + len(self.view.offsets) * len(self.s) * draws.shape[-1]
        )
        return in_chunks(
            lambda part: statistic(GridPaths(self.view, part, self.s, draws, precision).excesses()),
            x,
            cost // 2,
        )

    def undecided(
        self, num_screened: int, size: int, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`size` designs out of `num_screened`, by margins alone: designs, weights and guesses."""
        problem = self.view.problem
        x = problem.design_points(num_screened, rng)
        guesses = _guess(self.margin(x, rough=True))
        if (guesses > 0.01).sum() < size / 4:
            # Once little of the box is undecided, it takes more designs to land there.
            x = problem.design_points(_ZOOM * num_screened, rng)
            guesses = _guess(self.margin(x, rough=True))
        kept, inclusion = subsample(guesses, 5 * size // 2, rng)
        x, weights = x[kept], 1 / (len(x) * inclusion)
        guesses = _guess(self.margin(x))
        kept, inclusion = subsample(weights * guesses, size, rng)
        return x[kept], weights[kept] / inclusion, guesses[kept]


def _guess(margin: Tensor) -> Tensor:
    """A wide guess at min(π, 1 - π), which stays positive and ordered for any margin."""
    margin = margin.abs().clamp_max(1e30)
    return torch.special.ndtr(-margin / 1.25) + 1e-9 / (1 + margin.square())


def importance_grid(
    view: LatentView, num_screened: int, num_x: int, num_s: int, rng: np.random.Generator
) -> IntegrationGrid:
    """The paper's grid: `num_x` designs, kept in proportion to min(π, 1 - π)."""
    screen = Screen(view, *uncertain_points(view, num_s, rng))
    x, weights, guesses = screen.undecided(num_screened, 2 * num_x, rng)
    membership = screen.on_paths(screen.rule.membership, x, screen.draws(64, rng), precision=0.02)
    kept, inclusion = subsample(
        weights * (misclassification(membership) + guesses / 20), num_x, rng
    )
    return IntegrationGrid(x[kept], screen.s, weights[kept] / inclusion, screen.s_weights)


def uncertain_points(
    view: LatentView, size: int, rng: np.random.Generator | None
) -> tuple[Tensor, Tensor]:
    """`size` values of S with their weights; without `rng`, always the same.

    When alpha is near 0 or 1, they are subsampled from a pool large enough to resolve it. Values
    are favoured that rank among the worst for designs near the edge of Γ, or lie far out in S.
    """
    problem = view.problem
    tail = problem.tail_probability
    pool_size = size if tail >= RARE else min(2 ** math.ceil(math.log2(size / 16 / tail)), 2**20)
    pool = problem.uncertain_points(max(size, pool_size), rng)
    if len(pool) <= size:
        return pool, pool.new_full((len(pool),), 1 / len(pool))

    rng = rng or np.random.default_rng(0)
    favour = partial(_favour, tail=tail)
    levels = torch.stack([_levels(column) for column in pool.T])
    far_out = favour(-torch.special.ndtri(levels).square().sum(0))
    kept, inclusion = subsample(far_out, min(size, 256), rng)
    pilot = Screen(view, pool[kept], (1 / inclusion) / (1 / inclusion).sum())
    designs = pilot.undecided(512, _NUM_PILOTS, rng)[0]

    units = view.grid_deviations(designs, pilot.s).mean((1, 2))[:, None, None]
    side = -1 if problem.alpha < 0.5 else 1
    depths = torch.cat(
        [view.depth(view.grid_means(designs, part) / units) for part in pool.split(8192)], -1
    )
    worst = sum(favour(side * depth) for depth in depths) / len(designs)
    kept, inclusion = subsample(0.7 * worst + 0.2 * far_out + 0.1 / len(pool), size, rng)
    return pool[kept], _calibrated(1 / (len(pool) * inclusion))


def _levels(values: Tensor) -> Tensor:
    levels = torch.empty_like(values)
    levels[values.numpy().argsort()] = (torch.arange(len(values)).to(values) + 0.5) / len(values)
    return levels


def _favour(values: Tensor, tail: float) -> Tensor:
    """A probability for each value, much of it on the lowest few times `tail` of them."""
    density = (_levels(values) + 2 * tail) ** -1.5
    return density / density.sum()


def _calibrated(weights: Tensor) -> Tensor:
    """Make weights sum to 1 by moving the large ones, which carry the error, and not the tail's."""
    return weights + (1 - weights.sum()) * weights.square() / weights.square().sum()
