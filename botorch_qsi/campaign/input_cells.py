"""The inputs in a table of runs: their values as built, and whether they are those asked."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property
from itertools import compress

import numpy as np
import torch

from botorch_qsi.campaign.state import SAME_POINT, Run
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.inputs.base import Input
from botorch_qsi.problem.inputs.fidelity import Fidelity
from botorch_qsi.tables.cells import find_name, is_missing
from botorch_qsi.tables.table import read_table
from botorch_qsi.utils.limits import MAX_TABLE_RUNS

_COARSEST_INPUT = 0.05  # of an input's scale: a value further off is another run, not a rounding
_COARSEST_LEVEL = 0.005  # of a numbered level: three digits of it must be right


class InputCells:
    """Reads a table whose column of run numbers is called `run`.

    Attributes:
        table: The whole table.
        columns: The column of each input as built, then of each constant; `None` if it has none.
    """

    def __init__(self, problem: QSIProblem, source: object, run: str) -> None:
        self._problem, self._inputs = problem, problem.space.built_inputs
        names = [*problem.built_names, *problem.constants]
        categories = {entry.name: entry.categories for entry in self._inputs if entry.categories}
        categories |= {k: (v,) for k, v in problem.constants.items() if isinstance(v, str)}
        labels = [run, *names, *problem.output_names]
        self.table = read_table(source, labels, MAX_TABLE_RUNS, categories)
        self.columns = [self.table.find(name) for name in names]
        is_binary = [entry.is_whole and (entry.low, entry.high) == (0, 1) for entry in self._inputs]
        is_binary += [value in (0, 1) for value in problem.constants.values()]
        for column in compress(self.columns, is_binary):
            if column is not None:
                self.table.allow_booleans(column)
        self._box = problem.space.built_box.numpy()

    def read(self, row: int) -> np.ndarray:
        """The values as built of a row that must give them all."""
        built = np.array(
            [self._value(row, *pair) for pair in zip(self._required, self._inputs, strict=True)]
        )
        if np.isnan(built).any():
            index = int(np.isnan(built).argmax())
            missing = "a name" if self._inputs[index].categories else "a number"
            raise self.table.error(row, self._required[index], f"{missing} is missing")
        if (fidelity := self._problem.fidelity) is not None:
            built[-1] = self._level(row, fidelity, built[-1])
        self._check_constants(row)
        return built

    def _level(self, row: int, fidelity: Fidelity, written: float) -> float:
        """The level that a cell gives, up to rounding."""
        level = fidelity.values[fidelity.index(fidelity.values.new_tensor(written))].item()
        if abs(written - level) > _COARSEST_LEVEL * abs(level):
            known = ", ".join(map(_word, fidelity.stated))
            raise self.table.error(row, self._required[-1], f"{written:g} is not one of {known}")
        return level

    def whole_number(self, row: int, column: int | None) -> int | None:
        """A cell's whole number, with all its digits; `None` if it holds none."""
        if column is None:
            return None
        if (text := self.table.text(row, column)).isdecimal():
            return int(text)
        with suppress(ValueError):
            if (value := self.table.number(row, column)) % 1 == 0:
                return int(value)
        return None

    def gaps(self, runs: np.ndarray, built: np.ndarray) -> np.ndarray:
        """How far each of some runs is from these values as built, in its farthest input."""
        gaps: np.ndarray = (np.abs(runs - built) / self._scales(built)).max(-1)
        return gaps

    def check_asked(self, row: int, run: Run) -> None:
        """Refuse a row whose inputs are neither blank nor the run's own, up to rounding."""
        asked = self._problem.as_built(torch.tensor(run.x, dtype=torch.double)).numpy()
        parts = zip(self.columns, self._inputs, asked.tolist(), self._scales(asked), strict=False)
        for column, entry, value, scale in parts:
            if column is None or math.isnan(written := self._value(row, column, entry)):
                continue
            slack = 0.0 if entry.categories else self._slack(row, column, scale)
            if abs(written - value) > slack:
                problem = f"run {run.number} was asked at {_word(entry.plain(value))}"
                advice = "If it was made at other values, empty its `run`"
                text = self.table.text(row, column)
                raise self.table.error(row, column, f"{problem}, not {text}. {advice}")
        self._check_constants(row)

    def _value(self, row: int, column: int, entry: Input) -> float:
        if entry.categories:
            return self.table.category(row, column, entry.categories)
        return self.table.number(row, column)

    def _slack(self, row: int, column: int, scale: float) -> float:
        """How far a cell's number may be from the value that it stands for."""
        rounding = min(self.table.rounding(row, column), _COARSEST_INPUT * scale)
        return max(rounding, SAME_POINT * scale)

    def _check_constants(self, row: int) -> None:
        columns = self.columns[len(self._inputs) :]
        for column, value in zip(columns, self._problem.constants.values(), strict=True):
            if column is None or is_missing(self.table.cell(row, column)):
                continue
            if isinstance(value, str):
                differs = find_name(self.table.text(row, column), [value]) is None
            else:
                gap = abs(self.table.number(row, column) - value)
                differs = gap > self._slack(row, column, abs(value))
            if differs:
                problem = f"the problem holds it constant at {_word(value)}"
                raise self.table.error(row, column, problem)

    def _scales(self, built: np.ndarray) -> np.ndarray:
        """What a change of each input is measured against, at these values as built.

        It is the input's range, or less at the low end of one that spans decades: there, the
        range on a log scale, times the value.
        """
        low, high = self._box
        is_signed = low * high <= 0
        decades = np.abs(np.log(np.where(is_signed, 1, high / np.where(is_signed, 1, low))))
        size = np.maximum(np.abs(built), np.abs(self._box).min(0))
        return np.where(is_signed, high - low, np.minimum(high - low, size * decades))

    @cached_property
    def _required(self) -> list[int]:
        return [self.table.require(name) for name in self._problem.built_names]


def _word(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"
