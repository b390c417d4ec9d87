"""The runs that are chosen without a model: the space-filling start, and any that must follow."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.campaign.batch import Batch, at_level, level_costs, levels_of
from botorch_qsi.campaign.domain import Domain
from botorch_qsi.campaign.state import SAME_POINT, State
from botorch_qsi.problem import QSIProblem

STARTS = ("box", "mass")
_RUNS_PER_CATEGORY = 2  # one alone cannot tell its effect from the other inputs'
_RUNS_PER_INPUT = 10  # the paper's
_FEWEST_IF_STOCHASTIC = 30  # fewer show little of the scatter's shape


def default_size(problem: QSIProblem, family: str) -> int:
    """The number of runs in a start."""
    if problem.fidelity is not None:
        return len(problem.initial_design(seed=0))
    dim = problem.space.built_dim
    size = max(min(3 * dim, 2 * dim + 6, dim + 22), 8)
    if family == "paper":
        size = _RUNS_PER_INPUT * problem.dim
    if problem.stochastic:
        size = max(_FEWEST_IF_STOCHASTIC, _RUNS_PER_INPUT * dim)
    return max(size, _RUNS_PER_CATEGORY * problem.space.most_categories)


class Start:
    """So many runs at each level, the finest first. Runs from anywhere count towards them.

    Args:
        problem: The problem.
        size: The number of runs at all levels together.
        kind: `"mass"`, to follow the law, or `"box"`, to fill `problem.bounds` as the paper does.
        seed: The study's.
    """

    def __init__(self, problem: QSIProblem, size: int, kind: str, seed: int) -> None:
        self._problem, self._size, self._kind, self._seed = problem, size, kind, seed
        self._kept: tuple[QSIProblem, Tensor] | None = None

    def missing(self, state: State) -> list[int]:
        """How many runs each level still lacks."""
        made = levels_of(self._problem, state.points(state.runs))
        return (self._sizes - made.bincount(minlength=len(self._sizes))).relu().tolist()

    def rest(self, state: State, batch: Batch, domain: Domain) -> Tensor:
        """As many of the points that are left as the batch takes."""
        problem, X = self._problem, state.points([])
        for level, count in reversed(list(enumerate(self.missing(state)))):
            if not count or batch.is_full(problem, X):
                continue
            count = min(count, max(batch.size, batch.most))
            taken = torch.cat([state.points([*state.runs, *state.dropped]), X])
            taken = taken[levels_of(problem, taken) == level]
            pairs = _pairs(state, domain, level, taken, count)
            own = domain.keep(self._points(domain.narrowed))
            own = self._left(own[levels_of(problem, own) == level], torch.cat([taken, pairs]))
            for point in torch.cat([pairs, own])[:count, None]:
                if batch.is_full(problem, X) or not batch.fits(
                    problem.cost(point), problem.cost(X)
                ):
                    break
                X = torch.cat([X, point])
        return X

    def _left(self, X: Tensor, taken: Tensor) -> Tensor:
        """Those not yet taken. Where every input is discrete, a start may hold a point twice."""
        space = self._problem.space
        num_taken = (space.distances(X, taken) <= SAME_POINT).sum(-1)
        num_before = (space.distances(X, X) == 0).tril(-1).sum(-1)
        if self._problem.stochastic:
            return X[num_before >= num_taken]
        return X[num_before + num_taken == 0]

    def _points(self, problem: QSIProblem) -> Tensor:
        """The whole start, within this problem's constraint."""
        if self._kept is None or self._kept[0] is not problem:
            space, rng = problem.space, np.random.default_rng(self._seed)
            if problem.fidelity is None:
                spread = space.in_bounds if self._kind == "box" else space.by_mass
                self._kept = problem, spread(space.start_levels(self._size, rng))
            else:
                self._kept = problem, problem.nested_start(self._size, rng)
        return self._kept[1]

    @cached_property
    def _sizes(self) -> Tensor:
        if self._problem.fidelity is None:
            return torch.tensor([self._size])
        levels = levels_of(self._problem, self._points(self._problem))
        return levels.bincount(minlength=len(level_costs(self._problem)))


def fill_space(state: State, X: Tensor, batch: Batch, domain: Domain, seed: int) -> Tensor:
    """X, and then points far from all that are taken, until the batch has its size.

    While the last level has too few results for a model, they are of that level, and where they
    can be, at coarser runs' points. Otherwise they are of the cheapest.
    """
    problem, spare = state.problem, domain.uniform(seed)
    costs, taken = level_costs(problem), state.points([*state.runs, *state.dropped])
    while len(X) < batch.size and not batch.is_full(problem, X):
        is_last = not state.supports_a_model and batch.fits(costs, problem.cost(X))[-1]
        level, near = len(costs) - 1 if is_last else 0, torch.cat([taken, X])
        choices = domain.hold(at_level(problem, spare, level))
        level = int(levels_of(problem, choices)[0])
        near = near[levels_of(problem, near) == level]
        pair = _pairs(state, domain, level, near, 1)
        X = torch.cat([X, pair if len(pair) else _farthest(problem, choices, near)])
    return X


def _pairs(state: State, domain: Domain, level: int, taken: Tensor, count: int) -> Tensor:
    """Up to `count` points of this level, spread over those that only other levels have run."""
    problem = state.problem
    if problem.fidelity is None:
        return taken[:0]
    choices = state.points([*state.results, *state.waiting])
    choices = at_level(problem, choices[levels_of(problem, choices) != level], level)
    choices = choices[domain.contains(choices) & (domain.hold(choices) == choices).all(-1)]
    start = len(taken)
    for _ in range(count):
        choices = choices[(problem.space.distances(choices, taken) > SAME_POINT).all(-1)]
        if not len(choices):
            break
        taken = torch.cat([taken, _farthest(problem, choices, taken)])
    return taken[start:]


def _farthest(problem: QSIProblem, choices: Tensor, taken: Tensor) -> Tensor:
    """The choice, as `1 x d`, that is farthest from the points taken."""
    gaps = problem.space.distances(choices, taken).amin(-1) if len(taken) else choices[:, 0]
    return choices[gaps.argmax()][None]
