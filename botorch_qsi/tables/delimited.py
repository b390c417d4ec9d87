"""Split a text file into cells, whatever its encoding and separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, repeat
from pathlib import Path

import numpy as np

from botorch_qsi.tables.cells import Cell, as_text, fold, is_number, is_unit
from botorch_qsi.tables.header import count_names, find_header
from botorch_qsi.tables.sheet import HEAD_ROWS, SPARE_ROWS, LazyRows, Sheet, check_size, check_width
from botorch_qsi.utils.limits import MAX_TABLE_COLUMNS, MAX_TABLE_LINE_LENGTH, MAX_TABLE_LINES

_SEPARATORS = "\t;|, "
_BLANKS = _SEPARATORS + '"\n\xa0\x00\x1a\ufeff'
_RULE = re.compile(r"\s*```\w*\s*|[-=+:|,;\s]*(---|===)[-=+:|,;\s]*")  # a fence, or a drawn line
_ONE_CELL = re.compile(r'"([^"]|"")*"')
_OLD_ENCODINGS = ("cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gbk")
_SAMPLE_BYTES = 2**16  # from which the encoding is told
_BLOCK_BYTES = 2**18  # read at once
_BLOCK_ROWS = 2**14  # parsed at once; an odd cell slows down only its block

Lines = Iterator[tuple[int, str]]


class TextSheet(Sheet):
    """Keeps each row as its text, and splits it only when asked."""

    separator: str

    def __init__(self, source: str, lines: Lines, separator: str) -> None:
        self.separator, self._texts, row_numbers = separator, [], []
        for number, text in lines:
            if separator == " ":
                text = text.replace("\t", " ").replace("\xa0", " ").strip()
            if '"' in text and text.count('"') % 2 and not text.startswith("# "):
                text = _whole_row(f"{source}, row {number} (line {number})", text, lines, separator)
            row_numbers.append(number)
            self._texts.append(text)
        texts = self._texts
        rows = LazyRows(len(texts), lambda row: _split(texts[row], separator))
        super().__init__(source, row_numbers, rows)

    def unusual_rows(self, rows: range) -> list[int]:
        texts = self._texts[rows.start : rows.stop]
        if self.separator == " ":
            widths = list(map(len, map(str.split, texts)))
        else:
            widths = list(map(str.count, texts, repeat(self.separator)))
        # A comment or a repeated heading is told by its start.
        starts = ("#", " #", '"#', *self._texts[: rows.start])
        is_other = np.fromiter(map(str.startswith, texts, repeat(starts)), bool, len(texts))
        is_other |= np.array(widths) != widths[0]
        is_other[0] = True
        return (rows.start + np.flatnonzero(is_other)).tolist()

    def is_prose(self, row: int) -> bool:
        return self.separator == "," and ", " in self._texts[row]

    def quotes_only_first_cell(self, row: int) -> bool:
        text = self._texts[row]
        cells = text.split(self.separator)
        return text.startswith('"') and any(map(is_number, cells))

    def plain_numbers(self, rows: Sequence[int], width: int, decimal: str) -> np.ndarray:
        import pandas as pd

        values = np.empty((len(rows), width), order="F")
        header = self.separator.join(map(str, range(width)))
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = [self._texts[row] for row in rows[start : start + _BLOCK_ROWS]]
            content = "\n".join([header, *block]).encode()
            # Later versions of pandas always round correctly, and warn that asking is needless.
            with warnings.catch_warnings(action="ignore"):
                frame = pd.read_csv(
                    io.BytesIO(content),
                    sep=self.separator,
                    decimal=decimal,
                    usecols=range(width),
                    index_col=False,
                    skipinitialspace=self.separator == " " or b'"' in content,  # else it only slows
                    low_memory=False,
                    na_filter=False,
                    float_precision="round_trip",
                )
            for index, (_, column) in enumerate(frame.items()):
                is_read = column.dtype.kind in "fiu" and len(column) == len(block)
                values[start : start + len(block), index] = column.to_numpy() if is_read else np.nan
        return values


def read_delimited(
    path: Path, names: Sequence[str], max_rows: int, labels: Sequence[str] = ()
) -> TextSheet:
    """`names` are those that the header may hold, and `labels` those that the cells may.

    They help to tell how the file was saved.
    """
    encoding, source = _encoding(path, names), str(path)
    if _has_more_lines(path, max_rows + SPARE_ROWS):
        size = sum(1 for _ in islice(_lines(path, encoding), max_rows + SPARE_ROWS + 1))
        check_size(path, size, max_rows, "rows", SPARE_ROWS)
    head, lines = list(islice(_lines(path, encoding), HEAD_ROWS)), _lines(path, encoding)
    if all(_ONE_CELL.fullmatch(text) for _, text in head):
        # A spreadsheet that did not know the separator has quoted each line as one cell.
        head, lines = list(_unquoted(head)), _unquoted(lines)
    phrases = [phrase for phrase in (*names, *labels) if " " in phrase.strip()]
    heads = dict.fromkeys(_SEPARATORS, head) | {" ": list(_quote_phrases(head, phrases))}
    try:
        separator = max(_SEPARATORS, key=lambda mark: _fit(heads[mark], names, mark))
        if not names and _is_one_column(source, head, separator):
            separator = "\t"
        if separator == " ":
            lines = _quote_phrases(lines, phrases)
        sheet = TextSheet(source, lines, separator)
        for cells in sheet.rows[:HEAD_ROWS]:
            check_width(path, cells)
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}.") from None
    return sheet


def _quote_phrases(lines: Iterable[tuple[int, str]], phrases: Sequence[str]) -> Lines:
    """Keep each known name of several words in one cell, where spaces separate the cells."""
    if not phrases:
        return iter(lines)
    known = "|".join(map(re.escape, sorted(phrases, key=len, reverse=True)))
    pattern = re.compile(rf'"[^"]*"|(?<!\S)({known})(?!\S)', re.IGNORECASE)

    def quote(match: re.Match[str]) -> str:
        return f'"{match[1]}"' if match[1] else match[0]

    return ((number, pattern.sub(quote, text)) for number, text in lines)


def _is_one_column(source: str, head: list[tuple[int, str]], separator: str) -> bool:
    """Whether the separator only cuts up single numbers, such as 40 502,5. Refuses if unclear."""
    texts = [text.strip() for _, text in head]
    start = next((row for row, text in enumerate(texts) if is_number(text)), 0)
    body = texts[start:]
    if separator not in ", " or not start or not all(map(is_number, body)):
        return False
    sheet = Sheet(source, [number for number, _ in head], [_split(t, separator) for t in texts])
    if (header := find_header(sheet, ())) is None or len(sheet.rows[header]) < 2:
        return False
    text, (first, *_, last) = texts[header], map(as_text, sheet.rows[header])
    if separator == ",":
        has_unit = is_unit(last) and len(first) > 2
        if re.search(r"\([^)]*,|\[[^\]]*,", text) or (has_unit and ", " in text):
            return True
        if not has_unit and ", " not in text:
            return False
    elif not any(" " in line for line in body):
        return True  # the thousands are set off by a space that does not break
    raise ValueError(
        f"{sheet.place(start)}: {body[0]!r} may be one number or several. If {text!r} is one name, "
        "put it in quotation marks. Otherwise separate the columns by semicolons, or name them in "
        "`botorch_qsi.read_scenarios`."
    )


def _fit(head: list[tuple[int, str]], names: Sequence[str], separator: str) -> tuple[int, ...]:
    """How well a separator explains the first lines. The greatest is the best."""
    # One cell past the limit shows that a file is too wide, and the rest would only take time.
    rows = [_split(text, separator)[: MAX_TABLE_COLUMNS + 1] for _, text in head]
    sheet = Sheet("", [number for number, _ in head], rows)
    index = find_header(sheet, names)
    header = [] if index is None else rows[index]
    body = [cells for cells in rows[0 if index is None else index :] if any(map(is_number, cells))]
    width = len(header or next(iter(body), []))
    # Only a comma or a space is likely inside a cell. Between spaces no cell can be blank.
    most = width if separator in ", " or width == 1 else MAX_TABLE_COLUMNS
    least = width if separator == " " else 1
    fitting = sum(least <= len(cells) <= most for cells in body)
    if width == 1 and header and re.search(r"\w[,;|]\w", as_text(header[0])):
        fitting = 0  # several names, left unsplit
    numbers = "".join(as_text(cell) for cells in body for cell in cells if is_number(cell))
    return count_names(header, names), fitting, sum(map(str.isdigit, numbers)), width > 1


def _encoding(path: Path, names: Sequence[str]) -> str:
    with path.open("rb") as file:
        sample = file.read(_SAMPLE_BYTES)
    if sample.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if sample.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (sample[start::2].count(0) for start in (0, 1))
    if abs(even - odd) > len(sample) / 4:  # in UTF-16, every other byte of a number is zero
        return "utf-16-le" if odd > even else "utf-16-be"

    def matches(encoding: str) -> int:
        text = fold(sample.decode(encoding, "replace"))
        return sum(fold(name) in text for name in names)

    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        return max((*_OLD_ENCODINGS, "utf-8-sig"), key=matches)
    return "utf-8-sig"


def _has_more_lines(path: Path, size: int) -> bool:
    """A quick count of line ends, which takes in blank lines too."""
    count = 0
    with path.open("rb") as file:
        while count < size and (block := file.read(_BLOCK_BYTES)):
            end = "\n" if b"\n" in block else "\r"
            count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(end)))
    return count >= size


def _lines(path: Path, encoding: str) -> Lines:
    """The lines that hold something, each with its number."""
    number = 0
    with path.open(encoding=encoding, errors="replace") as file:
        while block := file.read(_BLOCK_BYTES) + file.readline(MAX_TABLE_LINE_LENGTH):
            lines = block.removesuffix("\n").split("\n")
            check_size(path, number + len(lines), MAX_TABLE_LINES, "lines")
            check_size(
                path, max(map(len, lines)) + 1, MAX_TABLE_LINE_LENGTH, "characters in a line"
            )
            for line in lines:
                number += 1
                if line[-1:].isdigit() and line[0] != "\ufeff":  # most are plainly data
                    yield number, line
                # A lone quotation mark ends a cell of several lines.
                elif (line.lstrip(_BLANKS) or line.count('"') % 2) and not _RULE.fullmatch(line):
                    yield number, line.strip("\x00\x1a\ufeff")


def _unquoted(lines: Iterable[tuple[int, str]]) -> Lines:
    for number, text in lines:
        yield number, text[1:-1].replace('""', '"') if _ONE_CELL.fullmatch(text) else text


def _whole_row(place: str, text: str, lines: Lines, separator: str) -> str:
    """The row that starts with `text`. A quoted cell may go on over the next of `lines`."""
    taken, width = [text], len(_split(text, separator))

    def following() -> Iterator[str]:
        for _, line in islice(lines, HEAD_ROWS):
            # An unclosed quotation mark, or two ditto marks, would swallow rows of data.
            if _is_data(line, separator, width):
                break
            taken.append(line)
            yield line
        raise ValueError(
            f"{place}, opens a quotation mark that takes in the rows below. Close it or remove it."
        )

    next(csv.reader(chain([text], following()), delimiter=separator, skipinitialspace=True))
    return "\n".join(taken)


def _is_data(line: str, separator: str, width: int) -> bool:
    cells = [cell.strip() for cell in line.split('"')[0].split(separator)]
    return len(cells) >= width and 2 * sum(map(is_number, cells)) >= len(cells)


def _split(text: str, separator: str) -> list[Cell]:
    if '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]
