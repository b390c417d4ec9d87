"""Measured scenarios: which columns of a file or a frame are inputs, and of which kind."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import Any

from botorch_qsi.tables.cells import fold, is_boolean, is_date, is_missing, is_number
from botorch_qsi.tables.header import FAILED_NUMBER
from botorch_qsi.tables.layout import REMARKS
from botorch_qsi.tables.sheet import HEAD_ROWS
from botorch_qsi.tables.table import Table, read_table
from botorch_qsi.utils.checks import warn
from botorch_qsi.utils.labels import columns_of

MAX_CATEGORIES = 100  # each needs runs of its own; more are likely to be serial numbers or text

_MAX_EXTRA_HEADERS = 8
_MAX_NUMBERED_LABELS = 5  # more whole numbers beside a word are measurements with a bad cell
_GRADE = re.compile(r"\d+[A-Z][A-Z\d]*")  # such as 316L, which is not a number with a unit
_ERROR = re.compile(r"[#=].*|nan|null|-?inf", re.IGNORECASE)
_ADVICE = "`botorch_qsi.read_scenarios` lets you choose the `columns`, and name the `categories`."


def read_scenarios(
    source: Any, columns: Sequence[str] | None = None, *, categories: Sequence[str] = ()
) -> dict[str, Any]:
    """Read measured scenarios, to be passed as `uncertain`.

    Args:
        source: The path of a CSV or xlsx file, or a data frame.
        columns: The columns to read. By default, all but dates, row labels and remarks.
        categories: Columns that hold labels, even if these look like numbers.

    Returns:
        Each column by name: an array of numbers, or a `pandas.Categorical` of labels.

    Example:
        >>> uncertain = read_scenarios("tests.csv", ["load", "alloy"], categories=["alloy"])
        >>> problem = QSIProblem.define(design, uncertain, specs=specs, alpha=0.05)
    """
    return _read(source, columns, categories, reads_labels=True)


def read_uncertain_table(source: Any, columns: Sequence[str] | None = None) -> dict[str, Any]:
    """Read a path or a frame that is passed directly as `uncertain`.

    A file's columns of words are then left out unless they are named, as released programs expect.
    """
    return _read(source, columns, (), reads_labels=not isinstance(source, str | os.PathLike))


def _read(
    source: Any, columns: Sequence[str] | None, categories: Sequence[str], reads_labels: bool
) -> dict[str, Any]:
    is_file = isinstance(source, str | os.PathLike)
    categories = _listed(categories)
    names = [] if columns is None else list(dict.fromkeys([*_listed(columns), *categories]))
    if columns is not None and not names:
        raise ValueError("`columns` must name at least one column.")
    table = read_table(source if is_file else _as_frame(source, [*names, *categories]), names)
    if table.header is None or not len(table):
        raise ValueError(f"{table.source} needs a header of names, and rows of numbers.")
    _drop_extra_headers(table)
    stated = {table.require(name) for name in categories}
    chosen = {table.require(name): name for name in names}
    headed = {column: label for column, label in enumerate(table.header) if label}
    found = {}
    for column, name in (chosen or headed).items():
        is_chosen = column in chosen or column in stated
        try:
            values = _read_column(table, column, is_chosen, column in stated, reads_labels)
        except ValueError as error:
            raise ValueError(f"{error} {_ADVICE}") from None
        # In a file, a word that never changes describes the record, as its site or operator do.
        is_caption = is_file and not is_chosen and len(getattr(values, "categories", ())) == 1
        if values is not None and not is_caption:
            table.require(name)  # refuses a name that stands twice
            found[name] = values
    if not found:
        raise ValueError(f"{table.source} needs a header of names, and rows of numbers.")
    return found


def is_table(source: Any) -> bool:
    """Whether it is a path, or a frame whose columns have names."""
    if isinstance(source, str | os.PathLike):
        return True
    labels = getattr(source, "column_names", getattr(source, "columns", None))
    return labels is not None and any(isinstance(label, str | tuple) for label in labels)


def are_labels(texts: set[str]) -> bool:
    """Whether a column's distinct cells are labels, and not numbers with some bad cells.

    Beside other labels, "NA" is a label too, and so is a whole number such as "6061".
    """
    numerals = set(filter(is_number, texts))
    words = {text for text in texts - numerals if not is_missing(text)}
    failed = {word for word in words if FAILED_NUMBER.fullmatch(word)}
    if not words or not all(map(str.isdigit, numerals)) or any(map(_ERROR.fullmatch, failed)):
        return False
    if numerals and not all(map(_GRADE.fullmatch, failed)):
        return False
    return len(numerals | failed) <= max(_MAX_NUMBERED_LABELS, len(words - failed))


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _as_frame(source: Any, names: Sequence[str]) -> Any:
    """A pandas frame, whose index is an input only if it is asked for by name."""
    import pandas as pd

    if not isinstance(source, pd.DataFrame):
        if (columns := columns_of(source)) is None:
            raise ValueError("Scenarios must be a path, or a data frame whose columns have names.")
        return pd.DataFrame(columns)
    if source.index.name is None or source.index.name in names:
        return source
    frame = source.copy(deep=False)
    frame.index = source.index.rename(None)
    return frame


def _drop_extra_headers(table: Table) -> None:
    """Leave out the first rows if they have no date, or no row number, where all others do."""
    for column in range(table.width):
        cells = [table.cell(row, column) for row in range(min(len(table), HEAD_ROWS))]
        label = fold(table.label(column))
        is_counter = column == 0 and not (label and table.is_quantity(column))
        fits = [is_date(cell) or (is_counter and is_number(cell)) for cell in cells]
        count = fits.index(True) if any(fits) else 0
        if 0 < count <= min(_MAX_EXTRA_HEADERS, len(fits) // 3) and all(fits[count:]):
            if column > 0 and all(is_missing(cell) for cell in cells[:count]):
                continue  # a gap in a further column of dates
            for row in range(count):
                problem = f"{cells[row]!r} is unlike the dates or row numbers below it"
                warn(str(table.error(row, column, problem, " The row is left out, as a heading.")))
            table.drop_first(count)
            return


def _read_column(
    table: Table, column: int, is_chosen: bool, is_category: bool, reads_labels: bool
) -> Any:
    """Numbers or labels; `None` for a column that only describes its rows."""
    if is_category:
        return _labels(table, column, table.texts(column))
    sample = [cell for cell in table.sampled(column) if not is_missing(cell)]
    if 2 * sum(map(is_date, sample)) > len(sample):
        if is_chosen:
            raise table.error(0, column, "dates and times cannot be an uncertain input")
        return None
    label = fold(table.label(column))
    if sample and all(map(is_boolean, sample)):
        table.allow_booleans(column)
        return table.column(column)
    is_quantity = table.is_quantity(column)
    is_text = table.stores_text(column)
    is_remarks = REMARKS.fullmatch(label) and label not in ("name", "label")
    if (is_chosen or not is_remarks) and (is_text or not all(map(is_number, sample))):
        texts = table.texts(column)
        distinct, size = set(texts) - {""}, len(texts) - texts.count("")
        repeats = len(distinct) < size and len(distinct) <= MAX_CATEGORIES
        is_numbered = is_text and repeats and all(map(str.isdigit, distinct))
        if is_numbered or are_labels(distinct):
            is_sparse = 2 * size <= len(texts)  # such as a flag on some rows
            if (repeats and not is_sparse) or (is_chosen and not is_quantity):
                if reads_labels or is_chosen or is_quantity:
                    return _labels(table, column, texts)
                if len(distinct) > 1:
                    warn(
                        f"The column {table.label(column)!r} of {table.source} holds words, and is "
                        f"left out. Pass `read_scenarios(path)` to make it a category. {_ADVICE}"
                    )
    return table.column(column) if is_chosen or is_quantity else None


def _labels(table: Table, column: int, texts: list[str]) -> Any:
    import pandas as pd

    if "" in texts:
        raise table.error(texts.index(""), column, "a label is missing")
    return pd.Categorical(texts)
