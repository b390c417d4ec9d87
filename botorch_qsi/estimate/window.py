"""An operating window: a range for each design input, within which every combination is safe."""

from __future__ import annotations

from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.estimate import diagnostic_warnings
from botorch_qsi.estimate.chosen_design import target_in_words
from botorch_qsi.estimate.queries import read_designs
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.inputs.base import Input

_DIGITS = 3  # of a range's width that are shown, so rounding inwards loses 2% of it at the most
_MAX_LISTED = 8  # numbers of a catalogue that are spelt out


class NoWindowError(ValueError):
    """No box of designs is in Γ with the confidence that was asked for."""


@dataclass(frozen=True, eq=False, repr=False)
class Window:
    """A box of designs that are all in Γ at once.

    Attributes:
        ranges: For each design input in order, `(low, high)`; or a list of the values of a
            catalogue or category.
        volume: Its share of the allowed designs.
        confidence: The probability that was asked for.
        probability: The model's probability that all its designs are in Γ; at least `confidence`.
        doubts: The estimate's diagnostic warnings, which are printed with the window.
    """

    ranges: dict[str, tuple[float, float] | list[Any]]
    volume: float
    confidence: float
    probability: float
    _problem: QSIProblem = field(repr=False)
    doubts: list[str] = field(default_factory=list)

    @classmethod
    def between(
        cls,
        problem: QSIProblem,
        ends: Tensor,
        names: dict[int, np.ndarray],
        share: float,
        confidence: float,
        probability: float,
    ) -> Window:
        """From its `2 x d_x` ends, its names by column, and its share of the whole box."""
        ranges: dict[str, tuple[float, float] | list[Any]] = {}
        for j, entry in enumerate(problem.space.design_inputs):
            low, high = ranges[entry.name] = ends[0, j].item(), ends[1, j].item()
            if (levels := entry.levels) is not None:
                kept = levels[names[j] if j in names else (low <= levels) & (levels <= high)]
                ranges[entry.name] = [entry.plain(value) for value in kept.tolist()]
        volume = min(share / problem.space.allowed_share, 1.0)
        return cls(ranges, volume, confidence, max(probability, confidence), problem)

    def contains(self, x: Any) -> Tensor:
        """Whether each design is in the window. They are given as to an estimate."""
        designs, batch = read_designs(self._problem, x)
        is_inside = torch.stack([self.admits(j, v) for j, v in enumerate(designs.T)]).all(0)
        return is_inside if batch is None else is_inside.view(batch)

    def admits(self, column: int, values: Tensor) -> Tensor:
        """Whether these values of one design input, as rows hold them, are in its range."""
        entry = self._problem.space.design_inputs[column]
        kept = self.ranges[entry.name]
        if entry.levels is None:
            return (kept[0] <= values) & (values <= kept[1])
        kept = [*map(entry.categories.index, kept)] if entry.categories else kept
        return torch.isclose(values[..., None], values.new_tensor(kept), 1e-9, 0.0).any(-1)

    def describe(self) -> dict[str, str]:
        """Each range in words. Its ends are rounded inwards, so what is read off is safe too."""
        inputs = self._problem.space.design_inputs
        return {e.name: f"{_in_words(e, self.ranges[e.name])} {e.unit}".strip() for e in inputs}

    def headline(self, where: str = "this window") -> str:
        """What it promises, and how large it is."""
        which = "the designs" if self._problem.space.allowed is None else "the allowed designs"
        return (
            f"With {100 * self.confidence:.10g}% confidence, every design meets "
            f"{target_in_words(self._problem)} in {where}. "
            f"That is {float(f'{100 * self.volume:.3g}'):g}% of {which}."
        )

    def _sentences(self) -> str:
        *others, last = (f"{name} is {words}" for name, words in self.describe().items())
        return self.headline(
            f"the window where {'; '.join(others) + '; and ' if others else ''}{last}"
        )

    def __repr__(self) -> str:
        return diagnostic_warnings.as_text(self._sentences(), self.doubts)

    def _repr_html_(self) -> str:
        return diagnostic_warnings.as_html(self._sentences(), self.doubts)


def _in_words(entry: Input, kept: tuple[float, float] | list[Any]) -> str:
    if isinstance(kept, list):
        *others, last = (value if isinstance(value, str) else f"{value:.12g}" for value in kept)
        if len(kept) > _MAX_LISTED and not entry.categories:
            return f"any listed value from {others[0]} to {last}"
        return f"{', '.join(others)} or {last}" if others else last
    low, high = (Decimal(f"{value:.15g}") for value in kept)
    # On a log scale, the lower end deserves digits of its own.
    widths = [
        min(high - low, end) if entry.axis_scale == "log" else high - low for end in (low, high)
    ]
    shown = []
    for end, width, rounding in zip((low, high), widths, (ROUND_CEILING, ROUND_FLOOR), strict=True):
        is_given = float(end) in (entry.low, entry.high) or not width
        unit = Decimal(1).scaleb(width.adjusted() + 1 - _DIGITS)
        shown.append(f"{float(end if is_given else end.quantize(unit, rounding)) + 0.0:.15g}")
    return "from {} to {}".format(*shown)
