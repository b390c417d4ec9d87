"""Open a file or a frame as sheets, and choose the one that holds the table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from botorch_qsi.tables.cells import fold, is_number
from botorch_qsi.tables.delimited import read_delimited
from botorch_qsi.tables.frame import FrameSheet
from botorch_qsi.tables.header import count_names, find_header
from botorch_qsi.tables.sheet import HEAD_ROWS, Sheet, check_size
from botorch_qsi.tables.workbook import read_workbook
from botorch_qsi.utils.limits import MAX_TABLE_BYTES, MAX_TABLE_COLUMNS

_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = (b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"PAR1", b"\x93NUM", b"\x89HDF")
_NOTES = re.compile(
    r"notes?|read ?me|info(rmation)?|about|remarks|comments|meta ?data|cover|legend"
)


class EmptyTableError(ValueError):
    """A file holds nothing at all."""


def read_sheets(
    path: Path, names: Sequence[str], max_rows: int, labels: Sequence[str] = ()
) -> list[Sheet]:
    """A file's sheets; a text file has one. Its content tells its format, whatever its suffix."""
    check_size(path, path.stat().st_size, MAX_TABLE_BYTES, "bytes")
    with path.open("rb") as file:
        signature = file.read(len(_ZIP))
    if signature.startswith(_OTHER_FORMATS):
        raise ValueError(f"{path} is not CSV or xlsx, or is encrypted. Save it as one of them.")
    if signature == _ZIP:
        return read_workbook(path, max_rows)
    return [read_delimited(path, names, max_rows, labels)]


def choose_sheet(source: str, sheets: list[Sheet], names: Sequence[str]) -> Sheet:
    """The one sheet with the most of `names` above rows of numbers."""
    annotations = [annotation for sheet in sheets for annotation in sheet.annotations]
    sheets = [sheet for sheet in sheets if sheet.rows]
    if not sheets and annotations:
        raise ValueError(f"{source} holds no table, but {annotations[0]}.")
    if not sheets:
        raise EmptyTableError(f"{source} is empty.")

    def rank(sheet: Sheet) -> tuple[int, bool, bool]:
        header = find_header(sheet, names)
        if header is None:
            return 0, False, False
        body = sheet.rows[header + 1 : HEAD_ROWS]
        has_numbers = sum(any(map(is_number, cells)) for cells in body) > (0 if names else 1)
        is_notes = bool(_NOTES.fullmatch(fold(sheet.name)))
        return count_names(sheet.rows[header], names), has_numbers, not is_notes

    ranks = list(map(rank, sheets))
    best = [sheet for sheet, own_rank in zip(sheets, ranks, strict=True) if own_rank == max(ranks)]
    if len(best) > 1:
        found = [sheet.name for sheet in best]
        raise ValueError(f"{source} has several sheets that could be the table, {found}. Keep one.")
    return best[0]


def read_frame(source: object, max_rows: int) -> Sheet:
    """A frame's cells, under its labels as row 0."""
    import pandas as pd

    if not isinstance(source, pd.DataFrame | dict | list):
        raise ValueError(f"A table must be a path or a data frame, not a {type(source).__name__}.")
    frame = pd.DataFrame(source)
    check_size("The table", len(frame), max_rows, "rows")
    check_size("The table", frame.shape[1], MAX_TABLE_COLUMNS, "columns")
    if not frame.shape[1]:
        raise EmptyTableError("The table is empty.")
    return FrameSheet(frame)
