"""Read a table as people save it: its columns by name, as numbers or as text.

Every cell that is not blank is accounted for. It is read; or it lies in a title, a note or a
column that is plainly not ours; or an error names it.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import filterfalse, islice
from pathlib import Path

import numpy as np

from botorch_qsi.tables import cells
from botorch_qsi.tables.cells import BRACKETED_UNIT, Cell, as_text, fold, is_missing
from botorch_qsi.tables.header import FAILED_NUMBER, check_one_header, find_header
from botorch_qsi.tables.layout import REMARKS, ROW_LABEL, lay_out
from botorch_qsi.tables.sheet import Sheet, check_size
from botorch_qsi.tables.sources import choose_sheet, read_frame, read_sheets
from botorch_qsi.tables.writing import FORMULA_STARTS
from botorch_qsi.utils.labels import suggest
from botorch_qsi.utils.limits import MAX_SCENARIOS

_SAMPLE_ROWS = 1000  # show what a column holds; a longer table is parsed in bulk


def read_table(
    source: object,
    names: Sequence[str],
    max_rows: int = MAX_SCENARIOS,
    categories: Mapping[str, Sequence[str]] | None = None,
) -> Table:
    """A CSV or xlsx file, or a frame. `names` are the columns that will be read, if known.

    `categories` gives, for some of them, the names that they hold in place of numbers.
    """
    if not isinstance(source, str | os.PathLike):
        return Table(read_frame(source, max_rows), 0, names, max_rows, categories or {})
    labels = [label for known in (categories or {}).values() for label in known]
    sheets = read_sheets(Path(source).expanduser(), names, max_rows, labels)
    sheet = choose_sheet(str(source), sheets, names)
    header = find_header(sheet, names)
    if header is not None and not names:
        check_one_header(sheet, header)
    others = [other for other in sheets if other is not sheet]
    return Table(sheet, header, names, max_rows, categories or {}, others)


class Table:
    """The data of a sheet. Rows and columns count from 0, and messages give the user's numbers.

    Attributes:
        header: Each column's label, or `None` if the table has no header.
        asides: Where the file holds something besides its header and its data.
    """

    def __init__(
        self,
        sheet: Sheet,
        header: int | None,
        names: Sequence[str],
        max_rows: int,
        categories: Mapping[str, Sequence[str]],
        other_sheets: Sequence[Sheet] = (),
    ) -> None:
        self.source, self._sheet, self._names = sheet.source, sheet, names
        self._categories = categories
        self.header, self._body, asides = lay_out(sheet, header, names, categories)
        check_size(self.source, len(self._body), max_rows, "rows")
        self.asides = [
            *(f"row {sheet.row_numbers[row]}" for row in asides),
            *(f"the sheet {other.name!r}" for other in other_sheets if other.rows),
            *(annotation for each in (sheet, *other_sheets) for annotation in each.annotations),
        ]
        self._sample = [sheet.rows[row] for row in self._body[:_SAMPLE_ROWS]]
        self.width = max([len(self.header or []), *map(len, self._sample)])
        self._marks: dict[tuple[int, object], set[str]] = {}
        self._booleans: set[int] = set()

    def __len__(self) -> int:
        return len(self._body)

    def drop_first(self, count: int) -> None:
        """Leave out the first rows, before any column is read."""
        self._body, self._sample = self._body[count:], self._sample[count:]

    def allow_booleans(self, column: int) -> None:
        """Read TRUE and FALSE in this column as 1 and 0. Elsewhere they are errors."""
        self._booleans.add(column)

    def label(self, column: int) -> str:
        return self.header[column] if self.header and column < len(self.header) else ""

    def find(self, name: str) -> int | None:
        """The column of this name, whatever its case or unit."""
        header, name = self.header or [], name.lstrip("#")
        labels = [label.lstrip("#") for label in header]
        # A label that is exactly another of the names is taken.
        free = [i for i, label in enumerate(labels) if label == name or label not in self._names]
        for found in (
            [i for i in free if labels[i] == name],
            [i for i in free if fold(labels[i]) == fold(name)],
            [i for i in free if fold(BRACKETED_UNIT.sub("", labels[i])) == fold(name)],
        ):
            if len(found) > 1:
                raise ValueError(f"{self.source} has {len(found)} columns named {name!r}.")
            if found:
                return found[0]
        return None

    def require(self, name: str) -> int:
        if (column := self.find(name)) is None:
            spare = [label for label in self.header or () if label not in self._names]
            header = f"its header is {self.header}" if self.header else "it has no header"
            raise ValueError(
                f"{self.source} has no column {name!r}; {header}.{suggest(name, spare)}"
            )
        return column

    def cells(self, row: int) -> list[Cell]:
        return self._sample[row] if row < len(self._sample) else self._sheet.rows[self._body[row]]

    def cell(self, row: int, column: int) -> Cell:
        found = self.cells(row)
        return found[column] if column < len(found) else ""

    def text(self, row: int, column: int) -> str:
        """A cell as a name or a remark, even if it looks like a number."""
        return _unescaped(self.cell(row, column))

    def texts(self, column: int) -> list[str]:
        return list(map(_unescaped, self._sheet.column_cells(self._body, column)))

    def stores_text(self, column: int) -> bool:
        return self._sheet.stores_text(column)

    def number(self, row: int, column: int) -> float:
        """A cell's finite value, or NaN if it is empty."""
        if math.isinf(value := float(self._numeral(row, column))):
            raise self.error(row, column, f"{self.cell(row, column)!r} is too large")
        return value

    def category(self, row: int, column: int, names: Sequence[str]) -> float:
        """The index of the name that a cell holds, or NaN if it is empty."""
        text = self.text(row, column)
        if (index := cells.find_name(text, names)) is not None:
            return index
        if is_missing(text):
            return math.nan
        known = ", ".join(map(repr, names))
        raise self.error(row, column, f"{text!r} is not one of {known}", suggest(text, names))

    def rounding(self, row: int, column: int) -> float:
        """How far a cell's number may have been rounded, by the digits that were written."""
        return cells.rounding(self._numeral(row, column))

    def column(self, column: int) -> np.ndarray:
        """A column that must be full of numbers."""
        stored = self._sheet.stored_numbers(self._body, column)
        if stored is not None and np.isfinite(stored).all():
            return stored
        is_bulk = len(self) > _SAMPLE_ROWS and (
            self._is_decimal(self._bulk_mark, column)
            or all(as_text(cell).lstrip("-").isdigit() for cell in self.sampled(column))
        )
        values = self._bulk[:, column] if is_bulk else np.full(len(self), np.nan)
        if is_bulk and not self._is_decimal(self._bulk_mark, column):
            values = np.where(values % 1 == 0, values, np.nan)  # the mark may set off thousands
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            values[row] = self.number(row, column)
            if math.isnan(values[row]):
                raise self.error(row, column, "a number is missing")
        return values

    def to_numbers(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """The named columns, which must be full of numbers."""
        if self.header is None or not self._body:
            raise ValueError(f"{self.source} needs a header of names, and rows of numbers.")
        return {name: self.column(self.require(name)) for name in names}

    def error(self, row: int, column: int, problem: str, hint: str = "") -> ValueError:
        label, place = self.label(column), self._sheet.place(self._body[row])
        return ValueError(f"{place}, column {label or column + 1!r}: {problem}.{hint}")

    def _numeral(self, row: int, column: int) -> str:
        cell, thousands = self.cell(row, column), ""
        if (mark := cells.ambiguous_mark(cell)) and not self._is_decimal(mark, column):
            thousands = mark
            if mark not in self._marks_in([column], cells.thousands_mark):
                advice = "Save the numbers without a separator of thousands"
                raise self.error(row, column, f"{cell!r} may hold thousands or decimals. {advice}")
        if written := cells.numeral(cell, thousands):
            return written
        if is_missing(cell):
            return "nan"
        if column in self._booleans and cells.is_boolean(cell):
            return "1.0" if fold(as_text(cell)) == "true" else "0.0"
        if as_text(cell).startswith("="):
            advice = "Open the file in a spreadsheet and save it, or type the value"
            raise self.error(row, column, f"the formula {cell!r} has no stored value. {advice}")
        raise self.error(row, column, f"{cell!r} is not a number")

    def _is_decimal(self, mark: str, column: int) -> bool:
        """Whether 1,052 or 1.052 is near 1: by its own column, or else by the others read."""
        if mark in self._marks_in([column], cells.thousands_mark):
            return False
        for columns in ([column], self._read_columns):
            if marks := self._marks_in(columns, cells.decimal_mark):
                return marks == {mark}
        # Semicolons, or a column that is not read, may cast doubt on the point. Neither vouches
        # for the comma.
        if self._sheet.separator == "\t":
            return mark == "." and "," not in self._marks_in(range(self.width), cells.decimal_mark)
        return mark == "." and self._sheet.separator != ";"

    def _marks_in(self, columns: Sequence[int], mark_of: Callable[[Cell], str | None]) -> set[str]:
        for column in columns:
            if (column, mark_of) not in self._marks:
                found = map(mark_of, set(self.sampled(column)))
                self._marks[column, mark_of] = set(filter(None, found))
        return set().union(*(self._marks[column, mark_of] for column in columns))

    def sampled(self, column: int) -> list[Cell]:
        return [row[column] for row in self._sample if column < len(row) and row[column] != ""]

    @cached_property
    def _read_columns(self) -> list[int]:
        if self._names:
            numeric = [name for name in self._names if name not in self._categories]
            found = [column for column in map(self.find, numeric) if column is not None]
            return found or list(range(self.width))
        return [i for i, label in enumerate(self.header or []) if label and self.is_quantity(i)]

    def is_quantity(self, column: int) -> bool:
        """Whether a column is meant to hold numbers, and not to label or describe its rows."""
        label = fold(self.label(column))
        if REMARKS.fullmatch(label):
            filled = self.sampled(column)
            is_full = len(filled) == len(self._sample) and all(map(cells.is_number, filled))
            is_measured = is_full and len(set(filter(_has_decimals, filled))) > 2
            return is_measured and not label.startswith(("date", "time"))
        rest = (self.cell(row, column) for row in range(len(self._sample), len(self)))
        sample = [cell for cell in self.sampled(column) if not is_missing(cell)]
        sample = sample or list(islice(filterfalse(is_missing, rest), 1))
        if ROW_LABEL.fullmatch(label):
            values = [float(written) for written in map(cells.numeral, sample) if written]
            return len(set(values)) < len(values) or not all(map(float.is_integer, values))
        # A column that is empty, or full of failed numbers, is read so that an error names it.
        failed = (bool(FAILED_NUMBER.fullmatch(as_text(cell))) for cell in sample)
        return any(map(cells.is_number, sample)) or 2 * sum(failed) >= len(sample)

    @cached_property
    def _bulk_mark(self) -> str:
        marks = [cells.decimal_mark(cell) for row in self._sample[:10] for cell in row]
        is_comma = marks.count(",") > marks.count(".") and self._sheet.separator != ","
        return "," if is_comma else "."

    @cached_property
    def _bulk(self) -> np.ndarray:
        return self._sheet.plain_numbers(self._body, self.width, self._bulk_mark)


def _has_decimals(cell: Cell) -> bool:
    return not float(cells.numeral(cell) or 0).is_integer()


def _unescaped(cell: Cell) -> str:
    text = as_text(cell)
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_STARTS) else text
