"""The cells of a file, a worksheet or a frame, before anything is known of their meaning."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from typing import overload

import numpy as np

from botorch_qsi.tables.cells import Cell
from botorch_qsi.utils.limits import MAX_TABLE_COLUMNS

HEAD_ROWS = 100  # the header is looked for among this many rows
SPARE_ROWS = 128  # what titles, units and summaries may add to a table that is at its limit


class Sheet:
    """The rows that are not blank.

    Args:
        source: The file, for messages.
        row_numbers: Each row's number as the user sees it.
        rows: Their cells.
        name: A worksheet's name.
        annotations: What else was typed into the file, such as comments on cells.
    """

    separator: str | None = None

    def __init__(
        self,
        source: str,
        row_numbers: Sequence[int],
        rows: Sequence[list[Cell]],
        name: str = "",
        annotations: Sequence[str] = (),
    ) -> None:
        self.source, self.row_numbers, self.rows = source, row_numbers, rows
        self.name, self.annotations = name, annotations

    def place(self, row: int) -> str:
        number = self.row_numbers[row]
        return f"{self.source}, row {number} (line {number})"

    def unusual_rows(self, rows: range) -> Sequence[int]:
        """Those that may be something other than data shaped like the first."""
        return rows

    def is_prose(self, row: int) -> bool:
        """Whether a row's commas may be those of a sentence."""
        return False

    def quotes_only_first_cell(self, row: int) -> bool:
        return False

    def column_cells(self, rows: Sequence[int], column: int) -> list[Cell]:
        found = (self.rows[row] for row in rows)
        return [cells[column] if column < len(cells) else "" for cells in found]

    def stored_numbers(self, rows: Sequence[int], column: int) -> np.ndarray | None:
        """A column that the source holds as an array of numbers already."""
        return None

    def stores_text(self, column: int) -> bool:
        """Whether the source says that a column is text, even where it looks like numbers."""
        return False

    def plain_numbers(self, rows: Sequence[int], width: int, decimal: str) -> np.ndarray:
        """`len(rows) x width` values, read in bulk. NaN is for a cell to be read by itself."""
        return np.full((len(rows), width), np.nan)


class LazyRows(Sequence[list[Cell]]):
    """Rows whose cells are made only when asked for."""

    def __init__(self, size: int, make_row: Callable[[int], list[Cell]]) -> None:
        self._indices, self._make_row = range(size), make_row

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> list[Cell]: ...
    @overload
    def __getitem__(self, index: slice) -> list[list[Cell]]: ...
    def __getitem__(self, index: int | slice) -> list[Cell] | list[list[Cell]]:
        if isinstance(index, slice):
            return [self._make_row(row) for row in self._indices[index]]
        return self._make_row(self._indices[index])


def as_cell(value: object) -> Cell:
    """A value of a workbook or a frame, as a finite number or as text."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return "" if value is None else str(value).strip()


def check_size(source: object, size: int, limit: int, what: str, spare: int = 0) -> None:
    if size > limit + spare:
        raise ValueError(f"{source} is past the limit of {limit:,} {what}.")


def check_width(source: object, cells: Sequence[Cell]) -> None:
    """Blank cells past the limit are no fault: a spreadsheet saves every one that has a format."""
    if any(cell != "" for cell in cells[MAX_TABLE_COLUMNS:]):
        check_size(source, len(cells), MAX_TABLE_COLUMNS, "columns")
