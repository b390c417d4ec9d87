"""A box of designs: an interval of each input that has an order, and some names of each other one.

It lives in the unit cube of `Space.levels_of`, where volumes are uniform whatever the scales. An
input with listed values divides its side of the cube into a *cell* for each.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from botorch_qsi.problem.inputs.space import Space
from botorch_qsi.utils.points import sobol

_GAP = 1e-9  # by which a side passes a point that it leaves out
# Probes are spread over boxes this many times as wide, and then pressed back. So they fall inside,
# on faces and on edges.
_STRETCHES = (1.0, 1.5, 2.5, 6.0)


@dataclass(frozen=True, eq=False)
class Box:
    """Its methods take and give `... x d_x` levels, or *places*: levels relative to the box.

    Attributes:
        low: The `d_x` lower sides. Those of listed inputs lie between cells.
        high: The upper sides.
        cells: The width of each input's cells; 0 for a range.
        names: For each column with no order, the indices of the names in the box.
    """

    low: np.ndarray
    high: np.ndarray
    cells: np.ndarray
    names: dict[int, np.ndarray]

    @classmethod
    def whole(cls, space: Space) -> Box:
        inputs = space.design_inputs
        cells = np.array([0.0 if e.levels is None else 1 / len(e.levels) for e in inputs])
        names = {j: np.arange(len(e.categories)) for j, e in enumerate(inputs) if e.categories}
        return cls(np.zeros(len(inputs)), np.ones(len(inputs)), cells, names)

    @cached_property
    def has_order(self) -> np.ndarray:
        return np.array([j not in self.names for j in range(len(self.cells))])

    @property
    def widths(self) -> np.ndarray:
        widths = self.high - self.low
        for j, names in self.names.items():
            widths[j] = len(names) * self.cells[j]
        return widths

    @property
    def volume(self) -> float:
        return float(self.widths.prod())

    @property
    def centre(self) -> np.ndarray:
        return self.at(np.full(len(self.cells), 0.5))

    def holds(self, levels: np.ndarray) -> np.ndarray:
        is_inside = np.asarray(((self.low <= levels) & (levels <= self.high)).all(-1))
        for j, names in self.names.items():
            is_inside &= (self.index(levels, j)[..., None] == names).any(-1)
        return is_inside

    def index(self, levels: np.ndarray, column: int) -> np.ndarray:
        """The cell in which each design lies along a listed input."""
        return (levels[..., column] / self.cells[column]).astype(int)

    def at(self, places: np.ndarray) -> np.ndarray:
        """The levels at places from 0 to 1. Each cell gets an equal share of those."""
        levels = self.low * (1 - places) + self.high * places
        levels = self.centred(levels.clip(self.low + self.cells / 2, self.high - self.cells / 2))
        for j, names in self.names.items():
            picks = np.minimum(places[..., j] * len(names), len(names) - 1).astype(int)
            levels[..., j] = (names[picks] + 0.5) * self.cells[j]
        return levels

    def places_of(self, levels: np.ndarray) -> np.ndarray:
        """The inverse of `at`. The first and the last cell are at 0 and 1."""
        spans = np.maximum(self.high - self.low - self.cells, _GAP)
        places = ((levels - self.low - self.cells / 2) / spans).clip(0, 1)
        for j, names in self.names.items():
            places[..., j] = (names.searchsorted(self.index(levels, j)) + 0.5) / len(names)
        return places

    def centred(self, levels: np.ndarray) -> np.ndarray:
        """With each listed input at the middle of its cell."""
        return self.on_cells(levels - self.cells / 2, np.round) + self.cells / 2

    def on_cells(
        self, sides: np.ndarray, rounding: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """With the sides of listed inputs rounded to between two cells."""
        cells = np.where(self.cells > 0, self.cells, 1.0)
        return np.where(self.cells > 0, rounding((sides / cells).round(6)) * cells, sides)

    def probes(self, size: int) -> np.ndarray:
        """Up to `size` places on corners, edges, faces and inside; or every design, if so few."""
        counts = np.round(self.widths / np.where(self.cells > 0, self.cells, 1.0)).astype(int)
        if self.cells.all() and math.prod(counts.tolist()) <= size:
            return np.array([*itertools.product(*((np.arange(n) + 0.5) / n for n in counts))])
        return _probes(size, tuple(self.has_order.tolist()))

    def scaled(self, pivot: np.ndarray, factor: float) -> Box:
        """About a design that stays in it. It keeps its names, and stays in the unit cube."""
        factors = np.where(self.has_order, factor, 1.0)
        first, last = pivot - self.cells / 2, pivot + self.cells / 2
        low = self.on_cells((first + factors * (self.low - first)).clip(0, 1), np.round)
        high = self.on_cells((last + factors * (self.high - last)).clip(0, 1), np.round)
        return replace(self, low=low, high=high)

    def pressed(self, pivot: np.ndarray, share: float) -> Box:
        """With each side of a range on that design, if within this share of a width from it."""
        reach = share * self.widths * (self.cells == 0)
        low = np.where((pivot - self.low < reach) & (self.low > 0), pivot, self.low)
        high = np.where((self.high - pivot < reach) & (self.high < 1), pivot, self.high)
        return replace(self, low=low, high=high)

    def around(self, pivot: np.ndarray) -> Box:
        """With only that design's names."""
        return replace(self, names={j: self.index(pivot[None], j) for j in self.names})

    def without(
        self, levels: np.ndarray, pivot: np.ndarray, prices: np.ndarray | None = None
    ) -> Box:
        """Cut until it holds none of these designs, but still the pivot.

        The nearest goes first, each by the cut that loses least volume. `prices` weigh that loss
        for each input, so that several tries give different boxes.
        """
        prices = np.ones(len(pivot)) if prices is None else prices
        levels, margins = levels[self.holds(levels)], np.maximum(self.cells / 2, _GAP)
        levels = levels[(np.abs(levels - pivot) > margins).any(-1)]
        gaps = np.where(self.has_order, levels - pivot, np.abs(levels - pivot) > margins)
        levels = levels[(np.square(gaps) @ prices).argsort()]
        low, high, names, widths = self.low.copy(), self.high.copy(), dict(self.names), self.widths
        while len(levels):
            point = levels[0]
            kept = np.where(point > pivot, point - low, high - point) - margins
            kept = np.where(self.has_order, kept, widths - self.cells).clip(1e-300)
            losses = prices * np.log(widths.clip(1e-300) / kept)
            j = int(np.where(np.abs(point - pivot) > margins, losses, np.inf).argmin())
            widths[j] = kept[j]
            if j in names:
                names[j] = names[j][names[j] != self.index(point, j)]
                levels = levels[np.abs(levels[:, j] - point[j]) > margins[j]]
            elif point[j] > pivot[j]:
                high[j] = point[j] - margins[j]
                levels = levels[levels[:, j] <= high[j]]
            else:
                low[j] = point[j] + margins[j]
                levels = levels[levels[:, j] >= low[j]]
        return Box(low, high, self.cells, names)

    def near(self, levels: np.ndarray, slack: np.ndarray) -> Box:
        """With no range reaching more than `slack` past those of these designs that it holds."""
        levels, slack = levels[self.holds(levels)], np.where(self.cells > 0, 1.0, slack)
        low, high = levels.min(0) - slack, levels.max(0) + slack
        return replace(self, low=np.maximum(self.low, low), high=np.minimum(self.high, high))

    def overlap(self, other: Box) -> float:
        """The volume of the intersection, over that of the larger box."""
        names = {j: np.intersect1d(mine, other.names[j]) for j, mine in self.names.items()}
        low, high = np.maximum(self.low, other.low), np.minimum(self.high, other.high)
        both = Box(low, np.maximum(high, low), self.cells, names)
        return both.volume / max(self.volume, other.volume, 1e-300)


@lru_cache(16)
def _probes(size: int, has_order: tuple[bool, ...]) -> np.ndarray:
    """Corners take up to half of the places."""
    places = sobol(size, len(has_order), np.random.default_rng(0)).numpy()
    stretches = np.resize(_STRETCHES, size)[np.random.default_rng(0).permutation(size), None]
    pressed, num_ordered = (0.5 + stretches * (places - 0.5)).clip(0, 1), sum(has_order)
    if 2**num_ordered <= size // 2:
        corners = np.array([*itertools.product((0.0, 1.0), repeat=num_ordered)])
        pressed[: len(corners), list(has_order)] = corners
    else:
        pressed[: size // 2] = places[: size // 2].round()
    return np.where(has_order, pressed, places)
