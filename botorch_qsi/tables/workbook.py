"""The cells of an xlsx workbook's sheets."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import IO, TYPE_CHECKING

from botorch_qsi.tables.sheet import SPARE_ROWS, Sheet, as_cell, check_size, check_width
from botorch_qsi.utils.limits import MAX_WORKBOOK_BYTES

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_FORMULA = re.compile(rb"[<:]f[ >]")
_ANNOTATION = re.compile(
    r"xl/(comments|threadedComments|drawings|charts|media|embeddings|pivot|vbaProject)"
)
_WORKSHEET = re.compile(r".*worksheets/[^/]+")


def read_workbook(path: Path, max_rows: int) -> list[Sheet]:
    """A formula whose value was never computed is kept as its text."""
    import openpyxl

    with _as_value_error(path), zipfile.ZipFile(path) as archive:
        size = sum(part.file_size for part in archive.infolist())
        parts = archive.namelist() if size <= MAX_WORKBOOK_BYTES else []
        scans = [
            _scan(archive.open(part), max_rows) for part in parts if _WORKSHEET.fullmatch(part)
        ]
        # A program that cannot compute formulas asks the next one to, and may store 0 for each.
        is_uncomputed = "xl/workbook.xml" in parts and bool(
            re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        )
    check_size(path, size, MAX_WORKBOOK_BYTES, "bytes, once unpacked")
    check_size(path, max((n for n, _ in scans), default=0), max_rows, "rows", SPARE_ROWS)
    notes = ["a comment, a picture or another object"] if any(map(_ANNOTATION.match, parts)) else []
    with _as_value_error(path), warnings.catch_warnings(action="ignore"), ExitStack() as stack:

        def worksheets(data_only: bool) -> list[Worksheet]:
            file = stack.enter_context(path.open("rb"))  # by name, openpyxl would ask for .xlsx
            book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
            return stack.enter_context(closing(book)).worksheets

        formulas = worksheets(False) if any(found for _, found in scans) else repeat(None)
        pairs = zip(worksheets(True), formulas, strict=False)
        sheets = [_read_sheet(path, *pair, is_uncomputed, notes) for pair in pairs]
        # openpyxl skips in silence what it does not know, such as all of Strict Open XML.
        if not sheets or len(sheets) < len(scans):
            raise ValueError("a sheet is in an unknown format. Save it as a plain Excel workbook.")
    if sum(bool(sheet.rows) for sheet in sheets) < sum(count > 0 for count, _ in scans):
        sheets[0].annotations = [*sheets[0].annotations, "cells that could not be read"]
    return sheets


@contextmanager
def _as_value_error(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a damaged archive can raise nearly anything
        raise ValueError(f"{path} cannot be read as a workbook: {error}") from None


def _scan(xml: IO[bytes], max_rows: int) -> tuple[int, bool]:
    """Without parsing: how many rows hold a value, and whether any cell holds a formula."""
    count, has_formulas, rest = 0, False, b""
    with xml:
        for block in iter(partial(xml.read, 2**20), b""):
            text = rest + block
            has_formulas = has_formulas or bool(_FORMULA.search(text))
            *rows, rest = text.split(b"row>")
            count += sum(b"v>" in row or b"is>" in row for row in rows)
            rest = rest[-(2**20) :]
            if count > max_rows + SPARE_ROWS:
                break
    return count, has_formulas


def _read_sheet(
    path: Path, values: Worksheet, formulas: Worksheet | None, is_uncomputed: bool, notes: list[str]
) -> Sheet:
    row_numbers, rows, annotations = [], [], list(notes)
    for worksheet in filter(None, (values, formulas)):
        worksheet.reset_dimensions()  # some programs state a wrong size
    pairs = zip(values.iter_rows(), formulas.iter_rows() if formulas else repeat(()), strict=False)
    for number, (stored, typed) in enumerate(pairs, 1):
        cells = [as_cell(cell.value) for cell in stored]
        for column, cell in enumerate(typed):
            if cell.data_type != "f":
                continue
            if cells[column] == "" and stored[column].data_type in ("s", "str"):
                annotations.append(f"a formula in {cell.coordinate}")  # which shows as blank
            elif cells[column] == "" or (is_uncomputed and cells[column] == 0):
                cells[column] = str(getattr(cell.value, "text", cell.value))
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            check_width("its table", cells)
            row_numbers.append(number)
            rows.append(cells)
    return Sheet(f"{path}, sheet {values.title!r}", row_numbers, rows, values.title, annotations)
