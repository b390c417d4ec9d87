"""Account for every row of a sheet: it is a title, the header, units, data, or a note."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from botorch_qsi.tables.cells import BRACKETED_UNIT, Cell, as_text, find_name, fold, is_number
from botorch_qsi.tables.header import is_comment, is_description, is_units_row, labels_of
from botorch_qsi.tables.sheet import HEAD_ROWS, Sheet
from botorch_qsi.tables.summaries import find_summaries

# The headings, once folded, of a column that numbers or names the rows.
ROW_LABEL = re.compile(
    r"#|unnamed: \d+|(.* )?(id|no\.?|nr\.?|index|idx)|number"
    r"|(scenario|sample|case|run|row|record|specimen|trial|test) ?(id|number|#)?"
)
REMARKS = re.compile(r"(remark|comment|note)s?|description|name|label|date|time ?stamp")

_MAX_DESCRIPTIONS = 2  # lines under the header: one of units and one of words


class Layout(NamedTuple):
    """A name for each column, or "", if there is a header; the rows of data; and all the others."""

    labels: list[str] | None
    body: list[int]
    asides: list[int]


def lay_out(
    sheet: Sheet, header: int | None, names: Sequence[str], categories: Mapping[str, Sequence[str]]
) -> Layout:
    """Refuses a row that may be data and would be lost, or whose cells may have slipped."""
    rows, size = sheet.rows, len(sheet.rows)
    start = 0 if header is None else header + 1
    named = {} if header is None else _category_columns(sheet.rows[header], categories)

    def names_a_category(cells: list[Cell]) -> bool:
        """Such a row is data, though its words may look like a description or a comment."""
        return any(find_name(cells[i], named[i]) is not None for i in named if i < len(cells))

    # In a table of nothing but labels, a row of words is data.
    has_numbers = bool(names) or any(
        is_number(cell) for cells in rows[start : start + HEAD_ROWS] for cell in cells
    )
    # Units, or a line of description. Without any number after it, it is more likely bad data.
    while (
        start < size
        and (not names_a_category(rows[start]) or is_units_row(rows[start]))
        and (
            is_comment(rows[start])
            or (
                start - (header or 0) <= _MAX_DESCRIPTIONS
                and start + 1 < size
                and has_numbers
                and is_description(rows[start])
            )
        )
    ):
        start += 1
    asides, headings = set(range(start)) - {header}, rows[header or 0 : start]
    numeric = [name for name in names if name not in categories]
    labels = None if header is None else _align(sheet, header, start, numeric)
    head = rows[start : start + HEAD_ROWS]
    columns = [i for i, cell in enumerate(head[0] if head else ()) if is_number(cell)]
    for row, cells in enumerate(rows[: header or 0]):
        numbers = [i for i, cell in enumerate(cells) if is_number(cell)]
        if len(numbers) > 1 and set(numbers) >= set(columns):
            raise ValueError(f"{sheet.place(row)}, holds numbers above the header.")
    repeats = set()
    unusual = sheet.unusual_rows(range(start, size)) if head else []
    for row in unusual:
        cells = rows[row]
        if cells in headings:
            repeats.add(row)
        elif names_a_category(cells):
            continue
        elif is_comment(cells) or (sheet.separator == " " and _is_spaced_comment(cells)):
            asides.add(row)
    others = asides | repeats
    body = [row for row in range(start, size) if row not in others]
    asides |= (summaries := find_summaries(sheet, body, named))
    if labels and sheet.separator:
        for row in unusual:
            if row not in others and row not in summaries:
                _check_width(sheet, row, labels, head, numeric)
    return Layout(labels, [row for row in body if row not in summaries], sorted(asides))


def _category_columns(
    header: list[Cell], categories: Mapping[str, Sequence[str]]
) -> dict[int, Sequence[str]]:
    folded = {fold(name): values for name, values in categories.items()}
    labels = (fold(BRACKETED_UNIT.sub("", label)) for label in labels_of(header))
    return {column: folded[label] for column, label in enumerate(labels) if label in folded}


def _is_spaced_comment(cells: list[Cell]) -> bool:
    """Split at its spaces, a comment may seem to hold a number or two."""
    return cells[0] == "#" and 2 * sum(map(is_number, cells)) < len(cells) - 1


def _align(sheet: Sheet, header: int, start: int, names: Sequence[str]) -> list[str]:
    """The header's labels, each above its column."""
    labels, head = labels_of(sheet.rows[header]), sheet.rows[start : start + HEAD_ROWS]
    if not sheet.separator or not head:
        return labels
    if sheet.separator == " ":  # a unit in brackets belongs to the name before it
        labels = [label for label in labels if not BRACKETED_UNIT.fullmatch(label)] or labels
    if sheet.separator == " " and labels[0] == "#" and len(head[0]) < len(labels):
        return labels[1:]
    longer = [cells for cells in head if len(cells) == len(labels) + 1]
    firsts = [as_text(cells[0]) for cells in longer]
    if not longer or not labels[0] or not _may_name_rows(firsts):
        return labels
    has_surplus = 2 * len(longer) > len(head) and any(cells[-1] != "" for cells in longer)
    is_remarks = REMARKS.fullmatch(fold(labels[-1]))
    has_numbers_as_remarks = is_remarks and all(is_number(cells[-2]) for cells in longer)
    if not has_surplus and not has_numbers_as_remarks:
        return labels
    # R gives its row names no label. A scratch column at the right has none either, so it takes
    # more than the count of cells to move the header.
    is_labelled = ROW_LABEL.fullmatch(fold(labels[0]))
    if (
        is_labelled
        and not has_numbers_as_remarks
        and not _may_name_rows([as_text(cells[1]) for cells in longer])
    ):
        return labels
    is_count = len(firsts) > 2 and firsts == [str(i + 1) for i in range(len(firsts))]
    if (
        (is_number(firsts[0]) and sheet.quotes_only_first_cell(start))
        or (is_count and sheet.separator in " \t" and not is_labelled)
        or (not any(map(is_number, firsts)) and fold(labels[0]) in map(fold, names))
    ):
        return ["", *labels]
    # Words past the last label are remarks, if that label has its numbers.
    if all(is_number(cells[-2]) and not is_number(cells[-1]) for cells in longer) and (
        fold(labels[-1]) in map(fold, names)
    ):
        return labels
    raise _misfit(sheet, start, len(labels))


def _may_name_rows(texts: list[str]) -> bool:
    is_whole = all(text.isdigit() or not is_number(text) for text in texts)
    return is_whole and len(set(texts)) == len(texts)


def _check_width(
    sheet: Sheet, row: int, labels: list[str], head: Sequence[list[Cell]], names: Sequence[str]
) -> None:
    """A comma or a space may stand inside a cell, and then moves those after it to the right."""
    cells, width = sheet.rows[row], len(labels)
    if sheet.separator not in (",", " ") or len(cells) == width:
        return
    is_last_read = fold(labels[-1]) in map(fold, names)
    if len(cells) < width:
        ends_in_numbers = any(len(other) == width and is_number(other[-1]) for other in head)
        has_slipped = sheet.separator == " " and ends_in_numbers and not is_last_read
    elif not is_number(cells[width - 1]):
        if sheet.separator == ",":
            has_slipped = cells[width - 1] == "" and any(cells[width:])
        else:
            has_slipped = is_last_read and is_number(cells[-1])
    else:
        is_number_column = all(
            len(other) >= width and is_number(other[width - 1]) for other in head
        )
        has_slipped = any(map(is_number, cells[width:])) or not (is_last_read or is_number_column)
    if has_slipped:
        raise _misfit(sheet, row, width)


def _misfit(sheet: Sheet, row: int, width: int) -> ValueError:
    return ValueError(
        f"{sheet.place(row)}, has {len(sheet.rows[row])} cells under {width} names. Give every "
        f"column a name, and quote any cell that holds the separator {sheet.separator!r}."
    )
