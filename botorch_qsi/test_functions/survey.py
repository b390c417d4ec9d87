"""Read a table of ground displacements, however it was saved."""

from __future__ import annotations

import csv
import math
import os
import re

import torch
from torch import Tensor

from botorch_qsi.utils.text import read_text

_COLUMNS = ["x", "y", "z", "ulos"]
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, such as #REF!
_MAX_BYTES = 2**24


def read_survey(path: str | os.PathLike[str]) -> Tensor:
    """The `n x 4` table of easting, northing, elevation and displacement.

    Fields are split at tabs, semicolons, commas or spaces. A row name may come first. Lines
    above the first station are titles or a header. A header that names x, y, z and ulos says
    where they are, and allows other columns.
    """
    rows: list[list[float]] = []
    columns, width = [-4, -3, -2, -1], 4  # counted from the end, past any row name
    for number, line in enumerate(read_text(path, _MAX_BYTES).splitlines(), start=1):
        fields = _split(line)
        if not fields or _COMMENT.match(fields[0]):
            continue
        values, names = [_number(field) for field in fields], [field.lower() for field in fields]
        if len(fields) - width in (0, 1) and all(math.isfinite(values[i]) for i in columns):
            rows.append([values[i] for i in columns])
        elif rows or sum(map(math.isfinite, values[-4:])) > 1:
            raise ValueError(
                f"`measurements`, line {number} of {path}: expected four numbers (easting, "
                f"northing, elevation, displacement) after an optional row name, got {line!r}."
            )
        elif set(_COLUMNS) <= set(names):
            columns, width = [names.index(name) - len(names) for name in _COLUMNS], len(names)
    if not rows:
        raise ValueError(f"`measurements`: {path} holds no station.")
    return torch.tensor(rows, dtype=torch.double)


def _split(line: str) -> list[str]:
    line = line.replace("\N{NO-BREAK SPACE}", " ").strip()
    for delimiter in "\t; ,":
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        fields = [field.strip(" ,") for field in row]
        while fields and not fields[-1]:
            fields.pop()
        if len(fields) >= 4:
            break
    if len(fields) == 1 and fields[0] != line:  # a spreadsheet quoted the whole line as one cell
        return _split(fields[0])
    return fields if line.strip('\t;, "') else []


def _number(field: str) -> float:
    try:
        return float(field.replace("\N{MINUS SIGN}", "-").replace(",", "."))
    except ValueError:
        return math.nan
