"""Read a table of ground displacements, however it was saved."""

from __future__ import annotations

import csv
import math
import os

import torch
from torch import Tensor

from botorch_qsi.text import read_text

_COLUMNS = ["x", "y", "z", "ulos"]
_MAX_BYTES = 2**24


def read_survey(path: str | os.PathLike[str]) -> Tensor:
    """The `n x 4` table of easting, northing, elevation and displacement.

    Fields are split at tabs, semicolons, commas or spaces. A row name may come first. Lines
    above the first station are titles or a header; a header of x, y, z, ulos sets the order.
    """
    rows: list[list[float]] = []
    order = list(range(4))
    for number, line in enumerate(read_text(path, _MAX_BYTES).splitlines(), start=1):
        fields = _split(line)
        if not fields or fields[0].startswith("#"):
            continue
        values = [_number(field) for field in fields[-4:]]
        if len(fields) in (4, 5) and all(map(math.isfinite, values)):
            rows.append([values[column] for column in order])
        elif rows or sum(map(math.isfinite, values)) > 1:
            raise ValueError(
                f"`measurements`, line {number} of {path}: expected four numbers (easting, "
                f"northing, elevation, displacement) after an optional row name, got {line!r}."
            )
        elif sorted(names := [field.lower() for field in fields[-4:]]) == sorted(_COLUMNS):
            order = [names.index(name) for name in _COLUMNS]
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
    return fields if line.strip('\t;, "') else []


def _number(field: str) -> float:
    try:
        return float(field.replace("\N{MINUS SIGN}", "-").replace(",", "."))
    except ValueError:
        return math.nan
