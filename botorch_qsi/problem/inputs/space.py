"""The input space: maps between the unit cube, rows `[x..., s...]` and the values as built.

Runs belong in the design box where any constraint allows, and in the part of the law's range that
holds its mass. With a fidelity, a row ends with its level, and points are drawn at the last one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_qsi.problem.inputs.base import Input, by_column, input_distances
from botorch_qsi.problem.inputs.constraint import Constraint, StoredConstraint
from botorch_qsi.problem.inputs.design_input import Design
from botorch_qsi.problem.inputs.fidelity import Fidelity
from botorch_qsi.problem.inputs.joint_law import Law
from botorch_qsi.problem.inputs.tolerances import NEUTRAL, AsBuilt, Tolerance
from botorch_qsi.problem.inputs.uncertain import LawInput, ScenarioColumn, UncertainCategory
from botorch_qsi.utils.points import maximin_lhs, product_points, sobol

# The box of s leaves out so little of the law that τ moves by at most a hundredth of alpha.
_MAX_CUT, _CUTS_PER_TAIL = 1e-4, 100
_START_REACH = 2.2  # about the greatest normal score among the few dozen runs of a start
_LEVEL_MARGIN = 1e-9  # keeps the normal scores of 0 and 1 finite
_NUM_TYPICAL = 255  # 2⁸ - 1 plain Sobol' points are symmetric about the centre
_ON_EDGE = 1e-6  # as a share of the bounds, whose defaults vary a little with SciPy's release


def cut_level(tail: float) -> float:
    """The mass beyond each end of the default box of s, for this min(alpha, 1 - alpha)."""
    return min(_MAX_CUT, tail / _CUTS_PER_TAIL)


class Space:
    """The inputs of a problem. It samples, rounds and compares points, by asking each input.

    Args:
        names: The name of each column of a row.
        designs: The design inputs. The first columns of S are their tolerances.
        law: The law of S.
        uncertain_bounds: The `2 x d_s` box in which the simulator may be run.
        tail: The mass of S that a start reaches out for.
        cut: The mass in each tail of S that no run needs to reach.
        allowed: The constraint on the designs, if there is one.
        fidelity: The levels, if there are any.

    Attributes:
        inputs: The d columns of a row: `design_inputs`, `uncertain_inputs`, then any `fidelity`.
        tolerances: What each of the first uncertain inputs acts on.
        bounds: The `2 x d` box in which the simulator may be run.
        split: The number of design inputs, d_x.
        of_s: The columns of S.
        built_dim: The number of `built_inputs`.
    """

    def __init__(
        self,
        names: Sequence[str],
        designs: Sequence[Design],
        law: Law,
        uncertain_bounds: Tensor,
        tail: float,
        cut: float,
        allowed: Constraint | None = None,
        fidelity: Fidelity | None = None,
    ) -> None:
        self.allowed, self.fidelity = allowed, fidelity
        self.of_s = slice(len(designs), len(designs) + law.dim)
        self.law, self.tail, self.split = law, tail, len(designs)
        self.design_inputs = [replace(d.nominal, name=names[i]) for i, d in enumerate(designs)]
        self.tolerances = [
            Tolerance(index, kind)
            for index, design in enumerate(designs)
            for kind in NEUTRAL
            if getattr(design, kind) is not None
        ]
        units = {j: designs[i].unit for j, (i, k) in enumerate(self.tolerances) if k == "offset"}
        kinds = [LawInput if j < len(law.marginals) else ScenarioColumn for j in range(law.dim)]
        self.uncertain_inputs = [
            (UncertainCategory if law.categories[j] else kinds[j])(
                name=names[self.split + j], role="uncertain", low=low, high=high,
                unit=units.get(j, ""), law=law, column=j, cut=cut, categories=law.categories[j],
            )
            for j, (low, high) in enumerate(uncertain_bounds.T.tolist())
        ]  # fmt: skip
        self.inputs: list[Input] = [*self.design_inputs, *self.uncertain_inputs]
        self.inputs += filter(None, [fidelity])
        ends = [[entry.low for entry in self.inputs], [entry.high for entry in self.inputs]]
        self.bounds = torch.tensor(ends, dtype=torch.double)
        self.built_dim = len(self.inputs) - len(self.tolerances)

    @cached_property
    def box(self) -> Tensor:
        """The `2 x d` box that holds the designs and the law's mass."""
        corners = torch.arange(2.0, dtype=torch.double)[:, None].expand_as(self.bounds)
        return by_column((entry.from_unit for entry in self.inputs), corners)

    def rows(self, x: Tensor, s: Tensor) -> Tensor:
        """`n_x x n_s x d` rows at the last level, with values of S that are shared or not."""
        return self.at_last_level(product_points(x, s))

    def at_last_level(self, X: Tensor) -> Tensor:
        """`... x d` rows, from points with any level or with none."""
        if self.fidelity is None:
            return X
        last = self.fidelity.values[-1].to(X).expand(*X.shape[:-1], 1)
        return torch.cat([X[..., : self.of_s.stop], last], dim=-1)

    def is_last_level(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` rows is of the level that answers are about."""
        if self.fidelity is None:
            return torch.ones(X.shape[:-1], dtype=torch.bool)
        return self.fidelity.index(X[..., -1]) == len(self.fidelity.values) - 1

    def constraint(self, x: Tensor) -> Tensor:
        """The constraint's `...` values at `... x d_x` designs, allowed where at most 0."""
        if self.allowed is None:
            return x.new_full(x.shape[:-1], -1.0)
        return self.allowed(x.reshape(-1, self.split)).view(x.shape[:-1])

    @property
    def allowed_share(self) -> float:
        """The share of the design box that the constraint allows."""
        return 1.0 if self.allowed is None else self.allowed.share

    @property
    def lacks_constraint(self) -> bool:
        """Whether it was read from a record, and its constraint is yet to be given again."""
        return isinstance(self.allowed, StoredConstraint)

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `n x d` points is within the bounds, at designs that are on offer."""
        designs = by_column((entry.nearest for entry in self.design_inputs), X)
        nearest = torch.cat([designs, X.clamp(*self.bounds)[:, self.split :]], dim=-1)
        return ((nearest - X).abs() <= _ON_EDGE * self.bounds.diff(dim=0)).all(-1)

    def allow(self, X: Tensor) -> Tensor:
        """`n x d` points or `n x d_x` designs, with each forbidden design moved to a near one."""
        return self._replace_forbidden(X, None)

    def _replace_forbidden(self, X: Tensor, unit: Tensor | None) -> Tensor:
        """Points that were spread from `unit` stay spread: near ones would crowd on the edge."""
        x = X[..., : self.split].detach()
        if self.allowed is None or not (is_out := self.constraint(x) > 0).any():
            return X
        x = x.clone()
        if unit is None:
            x[is_out] = self.allowed.near(x[is_out])
        else:
            x[is_out] = self.allowed.spread(int(is_out.sum()), x[~is_out], unit.sum().item() % 1)
        return torch.cat([x, X[..., self.split :]], dim=-1)

    @property
    def most_categories(self) -> int:
        """The greatest number of names that an input has; 0 if all inputs are numbers."""
        return max(len(entry.categories or ()) for entry in self.inputs)

    def start_levels(self, n: int, rng: np.random.Generator) -> Tensor:
        """A maximin Latin hypercube, `n x d`, that covers the combinations of categories evenly."""
        sizes = {
            i: len(names) for i, entry in enumerate(self.inputs) if (names := entry.categories)
        }
        return maximin_lhs(n, len(self.inputs), rng, sizes)

    def designs_at(self, unit: Tensor) -> Tensor:
        """`... x d_x` designs, allowed or not, that fill the box evenly when `unit` is uniform."""
        return by_column((entry.from_unit for entry in self.design_inputs), unit)

    def levels_of(self, x: Tensor) -> Tensor:
        """Points of the unit cube at which `designs_at` gives these `n x d_x` designs."""
        return by_column((entry.level_of for entry in self.design_inputs), x)

    def from_unit(self, unit: Tensor) -> Tensor:
        """`n x d` points that cover the mass evenly, tails included."""
        X = by_column((entry.from_unit for entry in self.inputs), unit)
        return self._replace_forbidden(self.at_last_level(X), unit)

    def in_bounds(self, unit: Tensor) -> Tensor:
        """`n x d` points that fill the whole bounds evenly, as in the paper."""
        X = by_column((entry.across_bounds for entry in self.inputs), unit)
        return self._replace_forbidden(self.at_last_level(X), unit)

    def by_mass(self, unit: Tensor) -> Tensor:
        """`n x d` points whose s follows the law, widened to reach the tail that decides."""
        return self._replace_forbidden(self._by_mass(unit), unit)

    def _by_mass(self, unit: Tensor) -> Tensor:
        # The farthest runs then lie one standard deviation beyond the tail's own normal score.
        widening = max(1.0, (1 - special.ndtri(self.tail)) / _START_REACH)
        levels = unit[:, self.of_s].clamp(_LEVEL_MARGIN, 1 - _LEVEL_MARGIN)
        factors = unit.new_tensor([1.0 if names else widening for names in self.law.categories])
        s = self.law.from_column_scores(factors * torch.special.ndtri(levels))
        return self._nearest(self.at_last_level(torch.cat([self.designs_at(unit), s], dim=-1)))

    def snap(self, X: Tensor) -> Tensor:
        """The nearest `n x d` points that may be run: in the mass, at values that can occur."""
        return self.allow(self._nearest(X))

    def _nearest(self, X: Tensor) -> Tensor:
        return by_column((entry.nearest for entry in self.inputs), X.clamp(*self.box))

    def to_unit(self, X: Tensor) -> Tensor:
        """`... x d` points in the unit cube of `box`, each input on its own scale."""
        return by_column((entry.to_unit for entry in self.inputs), X)

    def distances(self, A: Tensor, B: Tensor) -> Tensor:
        """The `a x b` distances between two sets of points in that cube. Names are 1 apart."""
        return input_distances(self.inputs, A, B)

    def spread_rows(self, X: Tensor, count: int) -> Tensor:
        """The rows of up to `count` distinct points, each the farthest from those before it."""
        unit = torch.cat([entry.coordinates(X[:, i]) for i, entry in enumerate(self.inputs)], -1)
        points, gaps = unit.numpy(), np.full(len(X), np.inf)
        rows: list[int] = []
        while len(rows) < count and gaps.max() > 0:
            rows.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, ((points - points[rows[-1]]) ** 2).sum(-1))
        return torch.tensor(rows)

    @cached_property
    def built_inputs(self) -> list[Input]:
        """What the simulator sees: each design input as built, then the other inputs."""
        seen = self.inputs[: self.split] + self.inputs[self.split + len(self.tolerances) :]
        for index, nominal in enumerate(self.design_inputs):
            if columns := self.tolerances_of(index).values():
                low, high = self.built_box[:, index].tolist()
                seen[index] = AsBuilt(
                    name=nominal.name, low=low, high=high, unit=nominal.unit,
                    axis_scale=nominal.axis_scale,
                    parts=[nominal, *(self.uncertain_inputs[j] for j in columns)],
                )  # fmt: skip
        return seen

    def tolerances_of(self, design: int) -> dict[str, int]:
        """The columns of S that hold a design input's factor and offset, where it has them."""
        return {kind: j for j, (index, kind) in enumerate(self.tolerances) if index == design}

    def built(self, X: Tensor) -> Tensor:
        """The values of `built_inputs` at `... x d` points."""
        if not self.tolerances:
            return X
        columns = list(X[..., : self.split].unbind(-1))
        for j, (index, kind) in enumerate(self.tolerances):
            apply = torch.mul if kind == "factor" else torch.add
            columns[index] = apply(columns[index], X[..., self.split + j])
        others = X[..., self.split + len(self.tolerances) :]
        return torch.cat([torch.stack(columns, dim=-1), others], dim=-1)

    def from_built(self, built: Tensor) -> Tensor:
        """`n x d` rows that give these values as built, with tolerances as central as can be."""
        x = built[:, : self.split].clone()
        s = built.new_zeros(len(built), len(self.tolerances))
        for index in {tolerance.design for tolerance in self.tolerances}:
            columns = self.tolerances_of(index)
            medians = {
                k: self.law.marginals[j].at_scores(np.zeros(1))[0] for k, j in columns.items()
            }
            factor, offset = (NEUTRAL | medians).values()
            x[:, index] = self.inputs[index].nearest((built[:, index] - offset) / factor)
            # What the nominal value cannot make up goes to the offset, or else to the factor.
            if "offset" in columns:
                s[:, list(columns.values())] = factor
                s[:, columns["offset"]] = built[:, index] - factor * x[:, index]
            else:
                s[:, columns["factor"]] = (built[:, index] / x[:, index]).nan_to_num(factor)
        return torch.cat([x, s, built[:, self.split :]], dim=-1)

    @cached_property
    def typical(self) -> Tensor:
        """Fixed values as built that stand for where runs go, to scale a model by."""
        return self.built(self._by_mass(sobol(_NUM_TYPICAL, len(self.inputs))))

    @cached_property
    def built_box(self) -> Tensor:
        """The least and the greatest value of each input as built, `2 x built_dim`."""
        # A built value depends on a design and at most two neighbouring columns of S. So 8 corners
        # are enough: one bit picks the end of every design, and two those of alternate columns.
        others = len(self.inputs) - self.split
        bits = torch.tensor([0] * self.split + [1 + j % 2 for j in range(others)])
        corners = self.built(self.box.gather(0, (torch.arange(8)[:, None] >> bits) & 1))
        return torch.stack(corners.aminmax(dim=0))
