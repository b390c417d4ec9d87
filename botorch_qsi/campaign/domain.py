"""Where the next runs may go: within every constraint, and with some inputs held."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.integration.over_designs.objective import DesignFunction, Objective
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.calling import design_function
from botorch_qsi.problem.inputs.constraint import Constraint, TooFewDesignsError

_NUM_UNIFORM = 1024  # points among which to choose where there is no model, or no candidate


class Domain:
    """The points that may be proposed. Every proposal is taken from `keep` or `uniform`.

    Args:
        problem: The problem, whose own constraint always holds.
        constraint: A further one, as in `Study.run`.
        held: The values that some columns must have.
    """

    def __init__(
        self,
        problem: QSIProblem,
        constraint: DesignFunction | None = None,
        held: dict[int, float] | None = None,
    ) -> None:
        self.problem, self.constraint, self.held = problem, constraint, held or {}

    @cached_property
    def narrowed(self) -> QSIProblem:
        """The problem whose samples lie in the domain, unless that is too thin to sample."""
        space = self.problem.space
        is_narrower = self.constraint is not None or (self.held and space.allowed is not None)
        if not is_narrower or not space.split:
            return self.problem
        try:
            return self.problem.within(Constraint(self._values, space.design_inputs))
        except TooFewDesignsError:
            return self.problem

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `n x d` points, asked for earlier, may still be run."""
        is_inside = self.problem.space.contains(X)
        # A constraint need not be defined outside the ranges.
        is_inside[is_inside.clone()] = self._allows(X[is_inside])
        return is_inside

    def keep(self, X: Tensor) -> Tensor:
        """Those of `n x d` points that are allowed, once their held columns are set."""
        X = self.hold(X)
        return X[self._allows(X)]

    def uniform(self, seed: int) -> Tensor:
        """Random points that cover the domain."""
        space = self.narrowed.space
        unit = torch.from_numpy(
            np.random.default_rng(seed).random((_NUM_UNIFORM, self.problem.dim))
        )
        drawn = space.from_unit(unit)
        if len(X := self.keep(drawn)) == len(drawn):
            return X
        # No draw lands in a thin set, such as an equality with a tolerance.
        levels = Objective(self.problem, None, self.constraint).project(unit[:, : space.split])
        drawn[:, : space.split] = space.designs_at(levels)
        if not len(X := torch.cat([X, self.keep(drawn)])):
            fixed = " with these `fixed_parameters`" if self.held else ""
            raise ValueError(f"`constraint` is above 0 at every design that was tried{fixed}.")
        return X

    def hold(self, X: Tensor) -> Tensor:
        """The same points, with the held columns set."""
        X = X.clone()
        for column, value in self.held.items():
            X[:, column : column + 1] = value  # designs alone lack the later columns
        return X

    def _allows(self, X: Tensor) -> Tensor:
        return self._values(X[:, : self.problem.design_dim]).amax(-1) <= 0

    def _values(self, x: Tensor) -> Tensor:
        """The `n x k` values of all constraints at `n x d_x` designs."""
        x = self.hold(x)
        own = x.new_zeros(len(x), 1)
        if self.problem.space.allowed is not None:
            own = self.problem.space.constraint(x)[:, None]
        if self.constraint is None or not len(x):
            return own
        return torch.cat([own, self._further(x)], dim=-1)

    @cached_property
    def _further(self) -> Callable[[Tensor], Tensor]:
        return design_function(self.problem, self.constraint, "constraint", tries_arrays=True)


def further_constraint(
    problem: QSIProblem, constraint: DesignFunction | None
) -> DesignFunction | None:
    """A call's constraint. If a stored problem lacks its own, this must be it, and restores it."""
    if constraint is None or not problem.space.lacks_constraint:
        return constraint
    problem.restore_constraint(constraint)
    return None
