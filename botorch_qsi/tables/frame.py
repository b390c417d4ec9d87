"""A data frame as a sheet, so that it is read by the same rules as a file."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_qsi.tables.cells import Cell
from botorch_qsi.tables.sheet import LazyRows, Sheet, as_cell

if TYPE_CHECKING:
    import pandas as pd


class FrameSheet(Sheet):
    """The labels are row 0. Cells are converted on demand, since a frame may be very long."""

    def __init__(self, frame: pd.DataFrame) -> None:
        labels = [as_cell(label) for label in frame.columns.get_level_values(0)]
        columns = [column for _, column in frame.items()]
        # An index may be the `run` column, hold dates, or head a row with "mean".
        index = frame.index
        is_informative = index.name is not None or index.dtype.kind == "O"
        if is_informative and index.nlevels == 1 and index.name not in labels:
            labels.insert(0, as_cell(index.name))
            columns.insert(0, index.to_series())
        self._arrays = [
            column.to_numpy() if _is_numeric(column) else column.array for column in columns
        ]
        is_filled = np.zeros(len(frame), dtype=bool)
        for column in columns:
            is_filled |= _is_filled(column)
        self._positions = np.flatnonzero(is_filled)
        rows = LazyRows(
            1 + len(self._positions), partial(_row, labels, self._arrays, self._positions)
        )
        super().__init__("The table", [0, *(self._positions + 1).tolist()], rows)

    def unusual_rows(self, rows: range) -> Sequence[int]:
        """A comment or a repeated heading starts with text."""
        if _is_numeric(self._arrays[0]):
            return []
        first = self.rows[0][0]
        cells = self.column_cells(rows, 0)
        return [
            row
            for row, cell in zip(rows, cells, strict=True)
            if cell == first or str(cell).startswith("#")
        ]

    def column_cells(self, rows: Sequence[int], column: int) -> list[Cell]:
        return [_cell(value) for value in self._take(rows, column)]

    def stored_numbers(self, rows: Sequence[int], column: int) -> np.ndarray | None:
        if not _is_numeric(self._arrays[column]):
            return None
        return np.asarray(self._take(rows, column), dtype=float)

    def stores_text(self, column: int) -> bool:
        """A frame that holds nothing but text was read from a file without conversion."""
        array = self._arrays[column]
        if array.dtype.name == "category":
            return all(isinstance(label, str) for label in array.categories)
        is_text = (isinstance(cell, str) and cell.isdigit() for cell in array)
        return any(map(_is_numeric, self._arrays)) and all(is_text)

    def _take(self, rows: Sequence[int], column: int) -> Any:
        array = self._arrays[column]
        if len(rows) == len(array):
            return array
        return array[self._positions[np.asarray(rows, dtype=int) - 1]]


def _row(labels: list[Cell], arrays: list[Any], positions: np.ndarray, row: int) -> list[Cell]:
    if row == 0:
        return labels
    position = int(positions[row - 1])
    return [_cell(array[position]) for array in arrays]


def _cell(value: Any) -> Cell:
    is_nan = isinstance(value, float | np.floating) and np.isnan(value)
    return "" if is_nan or type(value).__name__ in ("NAType", "NaTType") else as_cell(value)


def _is_numeric(column: Any) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu"


def _is_filled(column: pd.Series) -> np.ndarray:
    is_filled = column.notna().to_numpy()
    if column.dtype.kind in "OU":
        return np.asarray(is_filled & (column.astype(str).str.strip() != "").to_numpy(dtype=bool))
    return np.asarray(is_filled)
