"""Inputs whose values are names with no order. A row holds the index of the name."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.problem.inputs.base import Input
from botorch_qsi.tables.scenarios import MAX_CATEGORIES, are_labels
from botorch_qsi.utils.checks import as_cells, as_count, as_tensor
from botorch_qsi.utils.labels import by_name, suggest
from botorch_qsi.utils.points import one_hot


class Category(Input):
    """One of some names. Runs are spread evenly over them, and any two are equally far apart."""

    categories: tuple[str, ...]

    @cached_property
    def levels(self) -> Tensor:
        return torch.arange(len(self.categories), dtype=torch.double)

    @property
    def second_scale(self) -> None:
        return None

    def across_bounds(self, unit: Tensor) -> Tensor:
        return (unit * len(self.categories)).floor().clamp(self.low, self.high)

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.across_bounds(unit)

    def coordinates(self, values: Tensor) -> Tensor:
        return one_hot(self.nearest(values), len(self.categories))

    def plain(self, value: float) -> str:
        return self.categories[self._index(float(value), self.name, is_labelled=False)]

    def indices(self, values: Any, name: str, *, is_labelled: bool) -> Tensor:
        """The index of each of the user's values, which are names or indices.

        A number may stand for a name such as "6061". If it could be an index too, it is the name
        under a label, as in a frame, and the index in a bare row of floats.
        """
        cells = as_cells(values)
        found = [self._index(cell, name, is_labelled) for cell in cells.flat]
        return torch.tensor(found, dtype=torch.double).view(cells.shape)

    @cached_property
    def _numerals(self) -> dict[float, int]:
        """The index of each name that a spreadsheet or pandas turns into a number of its own."""
        numbers = {}
        for index, category in enumerate(self.categories):
            with suppress(ValueError):
                numbers[index] = float(category)
        return {n: index for index, n in numbers.items() if [*numbers.values()].count(n) == 1}

    def _index(self, cell: Any, name: str, is_labelled: bool) -> int:
        indices = range(len(self.categories))
        if isinstance(cell, str):
            for spelling in (cell, cell.strip()):
                if spelling in self.categories:
                    return self.categories.index(spelling)
        elif isinstance(cell, int | float) and not isinstance(cell, bool):
            is_index, named = cell % 1 == 0 and 0 <= cell <= self.high, self._numerals.get(cell)
            if named is not None and (is_labelled or not is_index):
                return named
            if is_index and isinstance(cell, float) and not is_labelled:
                return int(cell)
            if is_index and all(n == i or n not in indices for n, i in self._numerals.items()):
                return int(cell)
            if is_index:
                raise ValueError(
                    f"`{name}` gives {self.name!r} as {cell!r}, which may be an index or a name. "
                    f"Write it as text: one of {list(self.categories)}."
                )
        raise ValueError(
            f"`{name}` gives {self.name!r} as {cell!r}, which is not one of "
            f"{list(self.categories)}, nor a whole index from 0 to {indices[-1]}."
            + suggest(cell, self.categories)
        )


def read_categories(names: Iterable[Any], argument: str) -> tuple[str, ...]:
    """The user's names for an input's values."""
    names = list(names)
    as_count(len(names), f"the number of categories in {argument}", MAX_CATEGORIES, least=2)
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"A category in `{argument}` must be a name in quotes, not {name!r}.")
        if names.count(name) > 1:
            raise ValueError(f"`{argument}` lists {name!r} twice.")
    return tuple(map(str, names))


def names_in(column: Any) -> list[str] | None:
    """The cells of a column of names; `None` if it holds numbers, even as text or with gaps."""
    if getattr(getattr(column, "dtype", None), "kind", "O") not in "OUT":
        return None
    cells = as_cells(column).ravel().tolist()
    if not all(isinstance(cell, str) for cell in cells):
        return None
    cells = [cell.strip() for cell in cells]
    is_stated = getattr(getattr(column, "dtype", None), "name", "") == "category"
    return cells if is_stated or (all(cells) and are_labels(set(cells))) else None


def encode(value: Any, name: str, inputs: Sequence[Input]) -> Tensor:
    """The user's values of these inputs as numbers: picked by label, and names as indices."""
    kinds = {i: entry for i, entry in enumerate(inputs) if isinstance(entry, Category)}
    readers = {e.name: partial(e.indices, name=name, is_labelled=True) for e in kinds.values()}
    value = by_name(value, [entry.name for entry in inputs], name, readers)
    if not kinds:
        return as_tensor(value, name)
    cells = as_cells(value)
    if cells.size and len(inputs) > 1 and cells.shape[-1:] != (len(inputs),):
        raise ValueError(f"`{name}` must have {len(inputs)} columns, but has shape {cells.shape}.")
    rows = np.array(cells).reshape(-1, len(inputs))
    for i, entry in kinds.items():
        rows[:, i] = entry.indices(rows[:, i], name, is_labelled=False).tolist()
    return as_tensor(rows, name).view(cells.shape)
