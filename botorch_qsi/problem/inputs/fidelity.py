"""The fidelity input: which of a few ever finer and dearer models makes a run.

A row holds a numbered level as it is, and a named one as its index, as for catalogues and
categories.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from botorch_qsi.problem.inputs.base import Input
from botorch_qsi.problem.inputs.categories import Category, read_categories

_FEWEST_LEVELS, _MOST_LEVELS = 2, 5
_SAME_LEVEL = 1e-6  # of the smallest gap between numbered levels: single precision keeps that much


@dataclass(frozen=True, eq=False, kw_only=True)
class Fidelity(Input):
    """Levels from the coarsest to the last, which every answer is about.

    Attributes:
        stated: The user's cost of each level, by its name or number.
        values: What a row holds for each level, in that order.
    """

    stated: Mapping[Any, float]
    values: Tensor

    @property
    def costs(self) -> Tensor:
        """Of a run at each level, in runs of the last."""
        costs = self.values.new_tensor(list(self.stated.values()))
        return costs / costs[-1]

    @property
    def levels(self) -> Tensor:
        return self.values.sort().values

    def across_bounds(self, unit: Tensor) -> Tensor:
        return self.levels[(unit * len(self.values)).long().clamp(0, len(self.values) - 1)]

    def index(self, values: Tensor) -> Tensor:
        """The place of the nearest level, from 0 for the coarsest."""
        return (values.detach().cpu()[..., None] - self.values).abs().argmin(-1)

    def to_unit(self, values: Tensor) -> Tensor:
        """Levels lie evenly apart, whatever their numbers."""
        return self.index(values).to(values) / (len(self.values) - 1)

    def check(self, values: Tensor, name: str) -> None:
        """Refuse values that are no level."""
        slack = _SAME_LEVEL * self.values.abs().max().minimum(1e3 * self.levels.diff().min())
        if (is_off := (values - self.values[self.index(values)]).abs() > slack).any():
            raise ValueError(
                f"`{name}` gives {self.name!r} as {values[is_off][0]:g}, which is not one of its "
                f"levels {list(self.stated)}."
            )

    def describe(self) -> str:
        return ", ".join(f"{level} (cost {cost:g})" for level, cost in self.stated.items())


class NamedFidelity(Category, Fidelity):
    """Levels that have names."""


def read_fidelity(value: Any) -> Fidelity | None:
    """From `{name: {level: cost}}`."""
    if value is None:
        return None
    example = "such as {'mesh': {'coarse': 1, 'fine': 20}}"
    if not isinstance(value, Mapping) or len(value) != 1:
        raise ValueError(f"`fidelity` must be a dict with one input, {example}, not {value!r}.")
    ((name, stated),) = value.items()
    if not isinstance(name, str) or not name or not isinstance(stated, Mapping):
        raise ValueError(f"`fidelity` must give a name and each level's cost, {example}.")
    label, levels = f"fidelity[{name!r}]", list(stated)
    if not _FEWEST_LEVELS <= len(levels) <= _MOST_LEVELS:
        raise ValueError(
            f"`{label}` must have {_FEWEST_LEVELS} to {_MOST_LEVELS} levels, not {len(levels)}."
        )
    for level, cost in stated.items():
        if not _is_number(cost) or cost <= 0:
            raise ValueError(f"`{label}`: the cost of {level!r} must be above 0, not {cost!r}.")
    for coarser, finer in pairwise(levels):
        if stated[finer] <= stated[coarser]:
            raise ValueError(
                f"`{label}` must go from the cheapest level to the dearest, but {coarser!r} has "
                f"the cost {stated[coarser]:g} and {finer!r} has {stated[finer]:g}."
            )
    shared: dict[str, Any] = {"name": name, "role": "fidelity"}
    if all(map(_is_number, levels)):
        kind, values = Fidelity, torch.tensor([*map(float, levels)], dtype=torch.double)
        levels = [int(n) if isinstance(n, numbers.Integral) else float(n) for n in levels]
    elif all(isinstance(level, str) for level in levels):
        kind, values = NamedFidelity, torch.arange(len(levels), dtype=torch.double)
        shared["categories"] = read_categories(levels, label)
    else:
        raise ValueError(f"The levels of `{label}` must be all names or all numbers: {levels}.")
    costs = dict(zip(levels, map(float, stated.values()), strict=True))
    low, high = values.min().item(), values.max().item()
    return kind(stated=costs, values=values, low=low, high=high, **shared)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
