"""What one cell holds: a number in any of the usual spellings, a unit, or a name."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

Cell = str | float  # a blank cell is ""

_MISSING = ("", "na", "n/a", "-", "\N{EN DASH}", "\N{EM DASH}")
BRACKETED_UNIT = re.compile(r"\s*(\[[^\]]*\]|\([^)]*\))$")

_FULL_WIDTH = {code: chr(code - 0xFEE0) for code in range(0xFF08, 0xFF1A)}
_ASCII = _FULL_WIDTH | str.maketrans("\u2212\xa0\u202f\u2009\u2019", "-   '")
_DECIMAL = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_ACCOUNTING = re.compile(r"\((\d[\d., ']*)\)|(\d[\d., ']*)-")
_SYMBOL = (
    r"([pnuμmcdhkKMG]?(m|g|s|N|Nm|Pa|pa|J|W|Wh|V|A|F|H|Hz|Ω|[oO]hms?|[lL]|mol|bar|rad)"
    r"|[KC%t1-]|°[CF]?|(?i:deg(rees?)? ?[CF]?|h|hr|min|sec|in|ft|lbf?|[pk]si|kips?|rpm|mph|knots"
    r"|ppm|dB|kelvin|celsius|units?|(newton|meter|metre|second|hour|day|year|cycle|volt)s?))"
    r"(\^?[-\u2212]?\d)?"
)
_UNIT = re.compile(rf"{_SYMBOL}([/*·. ]{_SYMBOL})*|\[.*\]|\(\D.*\)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d+:\d\d.*"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d\d?\2\d{{1,4}}|\d{{4}}-(\d\d|w\d\d)|\d\d?/\d{{4}}|\d{{4}}[- ]?q[1-4]"
    rf"|\d\d?\.?[- /]?{_MONTH}([- /]?\d+)?|{_MONTH}[- ]\d+(,? \d+)?)([ t,]+\d.*)?"
    rf"|(.* )?{_TIME}|\d{{8}}t\d+z?|-?\d+ days.*",
    re.IGNORECASE,
)


def fold(text: str) -> str:
    """Without the differences of case, spacing and Unicode form that people do not mean."""
    plain = unicodedata.normalize("NFKC", text).casefold().replace("\u200b", "")
    return " ".join(plain.replace("_", " ").split()).lstrip("'\ufeff")


def as_text(cell: Cell) -> str:
    """A cell as a name: the alloy that a spreadsheet stores as 6061.0 is "6061"."""
    return cell if isinstance(cell, str) else str(cell).removesuffix(".0")


def find_name(cell: Cell, names: Sequence[str]) -> int | None:
    """Which of the names a cell holds, whatever its case, or the number that it was turned into."""
    text, number = as_text(cell), _value(cell)
    for found in (
        [i for i, name in enumerate(names) if name == text],
        [i for i, name in enumerate(names) if fold(name) == fold(text)],
        [i for i, name in enumerate(names) if number is not None and _value(name) == number],
    ):
        if found:
            return found[0] if len(found) == 1 else None
    return None


def _value(cell: Cell) -> float | None:
    return float(written) if (written := numeral(cell)) else None


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_boolean(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in ("true", "false")


def is_date(cell: Cell) -> bool:
    """Whether a cell holds a date, a time of day or a duration."""
    return isinstance(cell, str) and bool(_DATE.fullmatch(cell)) and not is_number(cell)


def is_unit(cell: Cell) -> bool:
    return bool(_UNIT.fullmatch(unicodedata.normalize("NFKC", as_text(cell))))


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_DECIMAL.fullmatch(cell) or numeral(cell))


def numeral(cell: Cell, thousands: str = "") -> str | None:
    """A number as Python spells it, with the digits that were written; `None` for other text.

    The mark in 1,052 or 1.052 is read as a decimal one, unless it is `thousands`.
    """
    if not isinstance(cell, str):
        return as_text(cell)
    text = _plain(cell)
    grouped = _GROUPED.fullmatch(text)
    if grouped and (grouped[1] == thousands or not _AMBIGUOUS.fullmatch(text)):
        text = text.replace(grouped[1], "")
    elif not _DECIMAL.fullmatch(text):
        return None
    return text.replace(",", ".").lower().replace("d", "e")


def ambiguous_mark(cell: Cell) -> str | None:
    """The mark of a number such as 1,052, which may set off thousands or decimals."""
    match = _AMBIGUOUS.fullmatch(_plain(cell)) if isinstance(cell, str) else None
    return match[1] if match else None


def decimal_mark(cell: Cell) -> str | None:
    """The mark that this cell can only mean as a decimal one."""
    if not isinstance(cell, str) or not is_number(cell) or ambiguous_mark(cell):
        return None
    marks = re.findall("[.,]", _plain(cell))
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else None


def thousands_mark(cell: Cell) -> str | None:
    """The mark that this cell can only mean as one of thousands."""
    grouped = _GROUPED.fullmatch(_plain(cell)) if isinstance(cell, str) else None
    return grouped[1] if grouped and grouped[1] in ".," and not ambiguous_mark(cell) else None


def rounding(written: str) -> float:
    """How far a value may be from the numeral that it was rounded to: half of the last digit.

    The zeros that end a whole number may be rounding too, but two digits are taken to count.
    """
    value = Decimal(written)
    place = int(value.as_tuple().exponent)
    if place == 0 and value:
        place = max(0, min(int(value.normalize().as_tuple().exponent), value.adjusted() - 1))
    return 0.501 * float(f"1e{place}")  # a little over half, for values that fall on the half


def _plain(text: str) -> str:
    """In ASCII, and with its sign first."""
    if text.isascii() and text[-1:].isdigit():
        return text.lstrip("'")
    text = text.translate(_ASCII).lstrip("'")
    negative = _ACCOUNTING.fullmatch(text)
    return "-" + (negative[1] or negative[2]) if negative else text
