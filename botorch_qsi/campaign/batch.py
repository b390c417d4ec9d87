"""How many runs are chosen together, and what they may cost, in runs of the last level."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from botorch_qsi.campaign.state import State
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.limits import MAX_BATCH, MAX_OBSERVATIONS

COST_ROUNDING = 1e-9  # twenty runs of a twentieth must fit where one whole run does
# Where runs scatter, a twentieth more of them hardly changes the model, so one fit serves them all.
_RESULTS_PER_RUN, _MOST_IF_STOCHASTIC = 20, 20
_MOST_COARSE = MAX_BATCH // 2  # leaves room for the runs that are under way


@dataclass(frozen=True)
class Batch:
    """What one ask is for.

    Attributes:
        size: The number of runs, unless the room ends first.
        room: The most that they may cost.
        most: Up to this number, further runs join until all cost one run of the last level.
    """

    size: int
    room: float = math.inf
    most: int = 0

    @classmethod
    def for_run(cls, state: State, num_idle: int, room: float, may_grow: bool) -> Batch:
        """A run for each idle worker. Weak runs may be more, so that they share a refit."""
        problem, num_waiting = state.problem, len(state.waiting)
        until_limit = max(MAX_OBSERVATIONS - len(state.results) - num_waiting, 1)
        size = min(num_idle, until_limit)
        if problem.fidelity is None:
            size = min(size, round(room))
        if not (may_grow and problem.has_weak_runs):
            return cls(size, room)
        allowed = min(until_limit, MAX_BATCH - num_waiting)
        if problem.stochastic:
            share = min(len(state.results) // _RESULTS_PER_RUN, _MOST_IF_STOCHASTIC)
            size = max(size, min(share, allowed))
        return cls(size, room, min(_MOST_COARSE, allowed))

    def fits(self, costs: Tensor, chosen: Tensor) -> Tensor:
        """Whether a run of each of these costs fits beside runs of the `chosen` costs."""
        return costs <= self.room - chosen.sum() + COST_ROUNDING

    def is_full(self, problem: QSIProblem, X: Tensor) -> bool:
        """Whether no run is to join these `n x d` points."""
        costs = problem.cost(X)
        is_enough = len(X) >= self.most or costs.sum() >= 1 - COST_ROUNDING
        has_room = self.fits(level_costs(problem), costs).any()
        return bool((len(X) >= self.size and is_enough) or not has_room)


def level_costs(problem: QSIProblem) -> Tensor:
    """The cost of each level, the cheapest first. Without a fidelity there is one."""
    return problem.bounds.new_ones(1) if problem.fidelity is None else problem.fidelity.costs


def levels_of(problem: QSIProblem, X: Tensor) -> Tensor:
    """The place among those levels of each of `n x d` points."""
    if problem.fidelity is None:
        return X.new_zeros(len(X)).long()
    return problem.fidelity.index(X[:, -1])


def at_level(problem: QSIProblem, X: Tensor, level: int) -> Tensor:
    """The same `n x d` points, at the level of this place."""
    X = X.clone()
    if problem.fidelity is not None:
        X[:, -1] = problem.fidelity.values[level]
    return X
