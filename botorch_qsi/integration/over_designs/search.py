"""Search the design box for the designs that may be in Γ, or that may be the cheapest in it.

A population of designs does the searching. This module says what it measures and aims at.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.integration.over_designs.objective import Objective, allowed
from botorch_qsi.integration.over_designs.population import Population
from botorch_qsi.integration.over_uncertain.integrator import FailureIntegrator
from botorch_qsi.integration.over_uncertain.requirements import joint_margins
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.points import sobol

OPTIMISM = 2.5  # standard deviations in a design's favour, within which it may be in Γ: π = 0.6%
# Of a search for one design, as a share of the spread over the box. A line search then finishes
# that for the cheapest.
_CHEAPEST_PRECISION, _SAFEST_PRECISION = 1e-2, 3e-3
_COST_SLACK = 0.05  # of the costs' spread: a design dearer than the best by more cannot be chosen
_TIE_BREAK = 0.05  # the weight of the other failure modes, beside the worst one


class Column(IntEnum):
    """What is measured of each design. The first four are at most 0 for a design in Γ."""

    OPTIMISTIC = 0  # its excess, with `OPTIMISM` in its favour
    CENTRAL = 1  # under the model's mean
    CAUTIOUS = 2  # with some deviations against it
    RISK = 3  # in units of the spread over S, so that it orders designs as τ does
    COST = 4
    CONSTRAINT = 5


def every_design(problem: QSIProblem, most: int) -> Tensor | None:
    """All allowed designs, if every input's values are listed and they make at most `most`."""
    lists = [entry.levels for entry in problem.space.design_inputs if entry.levels is not None]
    if len(lists) < problem.design_dim or math.prod(map(len, lists)) > most:
        return None
    x = torch.cartesian_prod(*lists).view(-1, problem.design_dim)
    return x[problem.space.constraint(x) <= 0]


class DesignSearch:
    """A population whose designs are measured by their margins, costs and constraints.

    Args:
        integrators: Give the margins.
        objective: The cost and the constraint.
        rng: The source of all draws.
        num_uniform: The number of uniform designs to start from.
        size: The number of designs in a round.
        num_s: Values of S behind the margin of a design that is near the boundary of Γ.
        caution: The standard deviations against a design with which it must be in Γ to be sure.
            The default stands for π = 0.9.
    """

    def __init__(
        self,
        integrators: Sequence[FailureIntegrator],
        objective: Objective,
        rng: np.random.Generator,
        num_uniform: int = 1024,
        size: int = 256,
        num_s: int = 128,
        caution: float = 1.3,
    ) -> None:
        self._integrators, self._objective = integrators, objective
        self._num_s, self._caution = num_s, caution
        self._spreads: Tensor | None = None  # of each column over the first designs
        problem = integrators[0].problem
        unit = sobol(num_uniform, problem.design_dim, rng)
        if (listed := every_design(problem, 4 * num_uniform)) is not None:
            unit = problem.space.levels_of(listed)
        elif problem.space.allowed is not None:
            unit = problem.space.levels_of(problem.design_points(num_uniform, rng)).clamp(
                1e-9, 1 - 1e-9
            )
        runs = integrators[0].predictive.train_X[:, : problem.design_dim]
        project = objective.project if objective.is_given or problem.space.allowed else None
        self.population = Population(problem.space, self.measure, unit, runs, rng, size, project)
        table = self.population.table
        spreads = (table - table.median(0)[0]).abs().median(0)[0]
        self._spreads = spreads.where(spreads > 0, table.abs().amax(0).clamp(1e-100, 1.0))

    def measure(self, x: Tensor) -> Tensor:
        """The `Column`s of `n x d_x` designs."""
        costs, constraints = self._objective(x)
        margins = joint_margins(self._integrators, x)
        # Only the margins of designs that could be chosen are worth refining.
        rows = constraints <= 0
        if self._spreads is not None and (best := self.least_cost(Column.CAUTIOUS)) is not None:
            rows &= costs - best < _COST_SLACK * self._spreads[Column.COST]
        risks = []
        for integrator, part in zip(self._integrators, margins.parts, strict=True):
            part[rows] = integrator.refine(x[rows], part[rows], OPTIMISM, self._num_s)
            all_modes = (part.quantiles / part.total_spreads).clamp(-30, 30).mean(-1)
            risks.append(part.excess_in(part.total_spreads) + _TIE_BREAK * part.sign * all_modes)
        excesses = [margins.excess(deviations) for deviations in (-OPTIMISM, 0.0, self._caution)]
        return torch.stack([*excesses, torch.stack(risks).amax(0), costs, constraints], dim=-1)

    def __getitem__(self, column: Column) -> Tensor:
        """One measurement of every design so far."""
        return self.population.table[:, column]

    def _above(self, column: Column, level: float = 0.0) -> Tensor:
        """How far each design is above a level, in the column's spread."""
        assert self._spreads is not None
        return (self[column] - level) / self._spreads[column]

    def least_cost(self, excess: Column, level: float = 0.0) -> float | None:
        """Among the allowed designs whose excess is at most `level`, if there are any."""
        rows = (self[excess] <= level) & (self[Column.CONSTRAINT] <= 0)
        is_known = self._objective.has_cost and rows.any()
        return self[Column.COST][rows].min().item() if is_known else None

    def target(
        self, excess: Column, level: float = 0.0, to_beat: Column = Column.CAUTIOUS
    ) -> Callable[[], Tensor]:
        """The allowed designs whose excess is at most `level`, and that are the cheapest so far."""

        def values() -> Tensor:
            worst = self._above(excess, level).maximum(self._above(Column.CONSTRAINT))
            best = self.least_cost(to_beat, level)
            return worst if best is None else worst.maximum(self._above(Column.COST, best))

        return values

    def close_in_on_cheapest(self, excess: Column, level: float, max_rounds: int) -> None:
        target = self.target(excess, level, to_beat=excess)
        self.population.close_in(target, max_rounds, precision=_CHEAPEST_PRECISION)

    def close_in_on_safest(self) -> None:
        def values() -> Tensor:
            risks, broken = self[Column.RISK].asinh(), self._above(Column.CONSTRAINT)
            return (risks - risks[broken <= broken.min().relu()].min()).maximum(broken)

        self.population.close_in(values, 20, precision=_SAFEST_PRECISION)

    def ranked_by_safety(self, further: Tensor | None = None) -> Tensor:
        """The allowed designs, among those so far and any further ones; the safest first."""
        x, table = self.population.x, self.population.table
        if further is not None:
            x, table = torch.cat([further, x]), torch.cat([self.measure(further), table])
        is_allowed = allowed(table[:, Column.CONSTRAINT])
        return x[is_allowed][table[is_allowed, Column.RISK].argsort(stable=True)]
