"""What every kind of input offers, so that no other code needs to know its kind."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from botorch_qsi.utils.points import distances


@dataclass(frozen=True, eq=False, kw_only=True)
class Input:
    """One input, which takes any value between its bounds. Each kind overrides what differs.

    Every method that takes a tensor acts on each of its entries.

    Attributes:
        name: The user's name for it.
        role: Whether the user chooses it, it follows a law, or it picks the model that runs.
        low: The least value at which the simulator may be run.
        high: The greatest.
        unit: Shown in tables and on axes.
        axis_scale: The scale on which its values are spread, compared and drawn.
        categories: The names that its values 0, 1, ... stand for, if it is a category.
    """

    name: str = ""
    role: Literal["design", "uncertain", "fidelity"] = "design"
    low: float
    high: float
    unit: str = ""
    axis_scale: Literal["linear", "log"] = "linear"
    categories: tuple[str, ...] | None = None

    @property
    def levels(self) -> Tensor | None:
        """The only values that it takes, in increasing order; `None` if they are not listed."""
        return None

    @cached_property
    def is_whole(self) -> bool:
        """Whether its values are whole numbers."""
        return self.levels is not None and bool((self.levels % 1 == 0).all())

    @property
    def second_scale(self) -> Tensor | None:
        """Values that are evenly spaced on another scale, on which a model may be smoother."""
        return None

    def across_bounds(self, unit: Tensor) -> Tensor:
        """Values that fill the bounds evenly, when `unit` is uniform on [0, 1]."""
        return self.nearest(torch.lerp(unit.new_tensor(self.low), unit.new_tensor(self.high), unit))

    def from_unit(self, unit: Tensor) -> Tensor:
        """Values spread over where runs belong, when `unit` is uniform on [0, 1]."""
        return self.across_bounds(unit)

    def to_unit(self, values: Tensor) -> Tensor:
        """A coordinate from 0 to 1 over where runs belong, in which values are compared."""
        return (values - self.low) / (self.high - self.low)

    def coordinates(self, values: Tensor) -> Tensor:
        """`... x c` coordinates, in which the distance between values is Euclidean."""
        return self.to_unit(values)[..., None]

    def nearest(self, values: Tensor) -> Tensor:
        """The nearest values that it can take."""
        if (levels := self.levels) is None:
            return values.clamp(self.low, self.high)
        return levels[torch.bucketize(values.contiguous(), (levels[1:] + levels[:-1]) / 2)]

    def plain(self, value: float) -> float | str:
        """A value as the simulator gets it: an `int`, if the input takes whole numbers."""
        return int(value) if self.is_whole and value % 1 == 0 else value

    def describe(self) -> str:
        """Its values, in words."""
        return f"{self.low:g} to {self.high:g}"


def by_column(maps: Iterable[Callable[[Tensor], Tensor]], X: Tensor) -> Tensor:
    """Apply the i-th map to the i-th column."""
    columns = [function(X[..., i]) for i, function in enumerate(maps)]
    return torch.stack(columns, dim=-1) if columns else X[..., :0]


def input_distances(inputs: Sequence[Input], A: Tensor, B: Tensor) -> Tensor:
    """The `a x b` distances between two sets of rows, each input on its own scale."""
    first, second = (
        torch.cat([entry.coordinates(X[..., i]) for i, entry in enumerate(inputs)], dim=-1)
        for X in (A, B)
    )
    return distances(first, second)
