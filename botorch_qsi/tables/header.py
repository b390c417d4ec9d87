"""Find the row that names a sheet's columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from botorch_qsi.tables.cells import (
    BRACKETED_UNIT,
    Cell,
    as_text,
    fold,
    is_number,
    is_unit,
)
from botorch_qsi.tables.sheet import HEAD_ROWS, Sheet

# What stands where a number was meant: 12 kN, $5, 5%, #REF!, a formula, a truth value, NaN.
# A date such as 1.3.2024 is not among them.
FAILED_NUMBER = re.compile(
    r"(?!\d\d?\.\d\d?\.\d)[<>~$€£]?\s?[+-]?\d[\d.,]*\s?([^\d\s:/.,-]\D{0,6}\d?)?|#+|#[^\sa-z\d]+0?[!?]?|=.+"
    r"|(?i:true|false|nan|null|-?inf)"
)


def labels_of(cells: Sequence[Cell]) -> list[str]:
    """A header's cells as names, without the # that NumPy and others put before the first."""
    labels = [as_text(cell).lstrip("'") for cell in cells]
    return [labels[0].lstrip("# ") or labels[0], *labels[1:]] if labels else []


def count_names(cells: Sequence[Cell], names: Sequence[str]) -> int:
    if not names:
        return 0
    labels = [label for label in labels_of(cells) if label]
    found = {fold(form) for label in labels for form in (label, BRACKETED_UNIT.sub("", label))}
    return sum(fold(name.lstrip("#")) in found for name in names)


def find_header(sheet: Sheet, names: Sequence[str]) -> int | None:
    """The row with the most of `names`; failing that, the row of words above the numbers."""
    rows = sheet.rows[:HEAD_ROWS]
    counts = [count_names(cells, names) for cells in rows]
    if names and max(counts, default=0) >= min(2, len(names)):
        return counts.index(max(counts))
    patterns = [frozenset(i for i, cell in enumerate(cells) if is_number(cell)) for cells in rows]
    if not any(patterns):
        return max(range(len(rows)), key=lambda row: _filled(rows[row]), default=None)
    # The table's rows are those that hold the most numbers; a title may hold a few too.
    tally = Counter(patterns)
    columns = max(tally, key=lambda pattern: tally[pattern] * len(pattern))
    above = range(patterns.index(columns))
    words = [row for row in above if not patterns[row] or is_units_row(rows[row])]
    words = [row for row in words if _failed_share(rows[row]) <= 0.5]

    def covered(row: int) -> int:
        return sum(cell != "" for i, cell in enumerate(rows[row]) if i in columns)

    most = max(map(covered, words), default=0)
    if not most or 2 * most < len(columns):
        return None
    widest = [row for row in words if covered(row) == most]
    while len(widest) > 1 and (is_units_row(rows[widest[-1]]) or is_comment(rows[widest[-1]])):
        if is_comment(rows[widest[-2]]) and not is_units_row(rows[widest[-1]]):
            break
        widest.pop()
    return widest[-1]


def check_one_header(sheet: Sheet, header: int) -> None:
    """With no names to go by, refuse a header that may be the units of the row right above."""
    if header == 0 or sheet.row_numbers[header] - sheet.row_numbers[header - 1] > 1:
        return
    upper, lower = labels_of(sheet.rows[header - 1]), labels_of(sheet.rows[header])
    is_prose = sheet.is_prose(header - 1) and not sheet.is_prose(header)
    is_hint = upper[0].startswith("sep=")  # tells Excel the separator
    is_title = is_prose or any(text.endswith(":") or text.count(" ") > 1 for text in upper)
    if is_hint or is_title or is_comment(sheet.rows[header - 1]) or any(map(is_number, upper)):
        return
    if len(set(upper) - {""}) == _filled(upper) == _filled(lower):
        raise ValueError(
            f"{sheet.place(header)}, may hold the names, or the units of {upper} above it. Put "
            "units in brackets, or leave a blank row under a title."
        )


def is_units_row(cells: Sequence[Cell]) -> bool:
    filled = [cell for cell in labels_of(cells) if cell not in ("", "#")]
    may_be_data = "1" in filled and set(filled) <= {"1", "-"}
    return bool(filled) and all(map(is_unit, filled)) and not may_be_data


def is_description(cells: Sequence[Cell]) -> bool:
    """Whether a row under the header says what the columns hold, and so is not data."""
    return is_units_row(cells) or is_words(cells)


def is_words(cells: Sequence[Cell]) -> bool:
    """Whether a row holds no number, no failed one, and no data saved with another separator."""
    tokens = re.split(r"[\s,;|]+", " ".join(map(as_text, cells)).strip())
    is_data = sum(map(is_number, tokens)) > max(1, len(tokens) / 2)
    return not (is_data or any(map(is_number, cells)) or _failed_share(cells))


def is_comment(cells: Sequence[Cell]) -> bool:
    """Words after a #. A specimen "#2" has numbers beside it, and #N/A is not words."""
    first = as_text(cells[0])
    is_sentence = first.startswith("# ") and first.count(" ") > 2 and sum(map(is_number, cells)) < 2
    return is_sentence or (first.startswith("#") and is_words(cells))


def _failed_share(cells: Sequence[Cell]) -> float:
    texts = [as_text(cell) for cell in cells if cell not in ("", "#")]
    failed = [bool(FAILED_NUMBER.fullmatch(text)) or fold(text) in ("na", "n/a") for text in texts]
    return 0 if is_units_row(cells) else sum(failed) / max(len(failed), 1)


def _filled(cells: Sequence[Cell]) -> int:
    return sum(cell != "" for cell in cells)
