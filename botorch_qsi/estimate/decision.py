"""From the set to one design: the cheapest that is surely in Γ, or the safest.

A search closes in by quick margins. The law of τ itself then chooses among the best that it found.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_qsi.estimate.chosen_design import ChosenDesign, assess, in_words
from botorch_qsi.estimate.membership import Membership
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.integration.over_designs.objective import Objective, allowed
from botorch_qsi.integration.over_designs.search import Column, DesignSearch

_NUM_FINALISTS = 24  # designs that get sample paths, which cost as much as a few rounds of search
# Between two neighbouring finalists, which may lie far apart. Each round divides one step again.
_NUM_LINE_STEPS, _NUM_LINE_ROUNDS = 6, 3
_LEAST_SAVING = 1e-3  # of the cost, under which another round is not worth its time
# The error of the sums behind a choice, as a share of alpha; and the finalists', as a multiple.
_SEARCH_TOLERANCE, _ROUGHER = 0.0125, 3
_ON_LEVEL = 5e-3  # of the cost. A search that aimed so near the right level needs no second one
_TIE = 0.005  # relative differences of τ that the sums over S cannot tell from 0


class _Choice(NamedTuple):
    x: Tensor
    cost: float
    finalist: int  # the sure one from which it was reached


def best_design(tau: TauPosterior, objective: Objective, confidence: float) -> ChosenDesign:
    """The cheapest design with π >= `confidence`."""
    rng, size = np.random.default_rng([tau.seed, 3]), min(96 + 32 * tau.problem.design_dim, 256)
    caution = float(special.ndtri(confidence))
    search = DesignSearch(tau.integrators, objective, rng, size=size, caution=caution)
    # The quick margin is 0 only roughly where π equals the confidence. So a short second search
    # aims at the level of the margin at which the first one found that to be so.
    rough, level, found = replace(tau, tolerance=_SEARCH_TOLERANCE), 0.0, []
    for max_rounds in (30, 4):
        search.close_in_on_cheapest(Column.CAUTIOUS, level, max_rounds)
        rows, promised = _finalists(search, level), search.least_cost(Column.CAUTIOUS, level)
        if choice := _cheapest(rough, objective, search.population.x[rows], confidence):
            found.append(choice)
            level = search[Column.CAUTIOUS][rows[choice.finalist]].item()
            if promised is not None and abs(choice.cost - promised) < _ON_LEVEL * abs(promised):
                break
    # Only the full integral may accept a design.
    for choice in sorted(found, key=lambda choice: choice.cost):
        if (membership := Membership(tau, choice.x[None]).probability().item()) >= confidence:
            return assess(tau, choice.x, choice.cost, membership)
    # Margins can rank designs wrongly, so the safest ones are tried as well before giving up.
    x = torch.cat([search.population.x[rows], _safest_finalists(tau, objective)])
    x = x[objective(x)[0].argsort(stable=True)]
    if choice := _cheapest(tau, objective, x, confidence):
        return assess(tau, choice.x, choice.cost)
    probabilities = Membership(tau, x).probability()
    nearest = len(x) - 1 - int(probabilities.flip(0).argmax())  # of ties, the most expensive
    raise ValueError(
        f"No design is in the set with `confidence` = {confidence}. The nearest is "
        f"{in_words(tau.problem, x[nearest])}, with π = {probabilities[nearest]:.2f}. "
        "Spend more runs, lower `confidence`, relax the specs or alpha, or widen the bounds."
    )


def _cheapest(
    tau: TauPosterior, objective: Objective, finalists: Tensor, confidence: float
) -> _Choice | None:
    """The cheapest sure design near the `n x d_x` finalists, which are in order of cost."""
    rough = replace(tau, tolerance=_ROUGHER * tau.tolerance)
    probabilities = Membership(rough, finalists).probability()
    if not (probabilities >= confidence).any():
        return None
    first = int((probabilities >= confidence).int().argmax())
    # The line search has longer sums, so it may find sure what these left in doubt.
    is_out = probabilities[:first] < confidence / 2
    ends = finalists[first], finalists[int(is_out.nonzero().max()) if is_out.any() else 0]
    return _Choice(*_line_search(tau, objective, *ends, confidence), first)


def _finalists(search: DesignSearch, level: float) -> Tensor:
    """Rows on the Pareto front of cost and margin, cheapest first, densest about that level."""
    rows = allowed(search[Column.CONSTRAINT]).nonzero()[:, 0]
    excesses, costs = search[Column.CAUTIOUS], search[Column.COST]
    rows = rows[np.lexsort((excesses[rows].numpy(), costs[rows].numpy()))]
    front = rows[excesses[rows] <= excesses[rows].cummin(0).values]
    middle, steps = int((excesses[front] > level).sum()), _ranks(len(front), _NUM_FINALISTS // 2)
    return front[torch.cat([middle - 1 - steps, middle + steps]).clamp(0, len(front) - 1).unique()]


def _ranks(size: int, count: int) -> Tensor:
    """Positions in a list that lie ever farther apart."""
    return torch.logspace(0, np.log10(size + 1), count).long() - 1


def _line_search(
    tau: TauPosterior, objective: Objective, sure: Tensor, cheaper: Tensor, confidence: float
) -> tuple[Tensor, float]:
    """The cheapest sure design on the way from a sure one to a cheaper one, and its cost."""
    space, steps = tau.problem.space, torch.arange(_NUM_LINE_STEPS + 1).double() / _NUM_LINE_STEPS
    start, end = space.levels_of(torch.stack([sure, cheaper]))
    for _ in range(_NUM_LINE_ROUNDS):
        line = torch.lerp(start, end, steps[:, None])
        x = torch.cat([sure[None], space.designs_at(line[1:-1])])
        x = torch.cat([x, space.designs_at(_onto_bounds(line[:-1], 2e-3))])
        distinct, rows = x.unique(dim=0, return_inverse=True)
        costs, constraints = objective(x)
        is_good = (constraints <= 0) & (Membership(tau, distinct).probability()[rows] >= confidence)
        is_good[0] = True
        index = int(costs.where(is_good, torch.inf).argmin())
        sure, (start, end) = x[index], line[index % _NUM_LINE_STEPS :][:2]
        saving = costs[index] - objective(space.designs_at(end[None]))[0]
        if saving <= _LEAST_SAVING * costs[index].abs():
            break
    return sure, costs[index].item()


def _onto_bounds(unit: Tensor, reach: float) -> Tensor:
    """Particles only come near the bounds, where the best design often lies."""
    return unit.round().where((unit - unit.round()).abs() < reach, unit)


def possible_saving(tau: TauPosterior, objective: Objective) -> float:
    """What further runs might save on the cheapest sure design, as a share of its cost.

    It compares that design with the cheapest that may be in Γ. Without a sure one it is infinite.
    """
    search = DesignSearch(
        tau.integrators, objective, np.random.default_rng([tau.seed, 5]), 512, 128
    )
    for excess in (Column.CAUTIOUS, Column.OPTIMISTIC):
        search.close_in_on_cheapest(excess, 0.0, max_rounds=12)
    sure, possible = search.least_cost(Column.CAUTIOUS), search.least_cost(Column.OPTIMISTIC)
    if sure is None or possible is None:
        return math.inf
    return (sure - possible) / max(abs(sure), 1e-300)


def _safest_finalists(tau: TauPosterior, objective: Objective) -> Tensor:
    """Allowed designs in order of their margins, from the safest to ever less safe ones."""
    space, rng = tau.problem.space, np.random.default_rng([tau.seed, 4])
    search = DesignSearch(tau.integrators, objective, rng, size=128)
    search.close_in_on_safest()
    leader = space.levels_of(search.ranked_by_safety()[:1])
    corners = torch.cat([_onto_bounds(leader, reach) for reach in (0.003, 0.01, 0.03, 0.1)])
    x = search.ranked_by_safety(space.designs_at(corners))
    return x[_ranks(len(x), 2 * _NUM_FINALISTS).clamp_max(len(x) - 1).unique()]


def safest_design(tau: TauPosterior, objective: Objective) -> ChosenDesign:
    """The design of least E[τ] over alpha, at its worst requirement. Ties go to more margin."""
    x = _safest_finalists(tau, objective)
    means, worst = (tau.mean(x) / tau.alphas).max(-1)
    least, most = means.min().item(), 1 / tau.alphas[worst[means.argmin()]].item()
    is_tied = means <= least + _TIE * min(least, most - least) + 1e-5
    return assess(tau, x[is_tied.int().argmax()])
