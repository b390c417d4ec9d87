"""Write inputs into text, at the marks `{{name}}` and `{{name:format}}`.

A format is Python's, as in `format(value, "8.3f")`. As in Jinja, `{{"{{"}}` is a literal `{{`.
"""

from __future__ import annotations

import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from botorch_qsi.problem.seeds import ONLY_IF_STOCHASTIC, SEED
from botorch_qsi.simulators.errors import SetupError
from botorch_qsi.utils.labels import suggest

Value = float | str

_MARK = re.compile(
    r"""\{\{\s*(?:(?P<quote>["'])(?P<literal>\{\{|\}\})(?P=quote)|(?P<body>[^{}\r\n]*?))\s*\}\}"""
)
_FORMAT = re.compile(
    r"(?:.?[<>=^])?[-+ ]?z?#?0?(?P<width>\d{0,4})[,_]?(?:\.\d{1,3})?(?P<type>[deEfFgGs]?)"
)
# Rounding by more than this share of an input's range shows in the outputs as scatter.
_MAX_ROUNDING = 0.01


class Mark(NamedTuple):
    """One input's name, and the format that it is written in; empty for full precision."""

    name: str
    format: str

    def write(self, value: Value) -> str:
        """The value as text. It is refused if it would shift the columns after it."""
        if not isinstance(value, str):
            value = int(value) if isinstance(value, numbers.Integral) else float(value)
        parts = _FORMAT.fullmatch(self.format)
        if parts is None:
            raise SetupError(f"{self} has an unknown format. Write, say, 8.3f, 12.5E, 5d or <8s.")
        if isinstance(value, float) and parts["type"] == "d" and value.is_integer():
            value = int(value)
        elif isinstance(value, int) and "." in self.format:
            value = float(value)  # Python takes no precision for an integer
        try:
            text = format(value, self.format)
        except ValueError:
            raise SetupError(f"{self} cannot write {value!r}: it needs another format.") from None
        if parts["width"] and len(text) > int(parts["width"]):
            raise SetupError(f"{text} does not fit the width of {self}.")
        return text

    def rounds_coarsely(self, values: Sequence[Value]) -> bool:
        """Whether the format hides much of the differences between these values of the input."""
        texts = [self.write(value) for value in values]
        if any(isinstance(value, str) for value in values):
            return len(set(texts)) < len(set(values))
        try:
            exact = [float(value) for value in values]
            error = max(abs(float(text) - value) for text, value in zip(texts, exact, strict=True))
        except ValueError:
            return False  # a number padded with other signs than blanks
        return error > _MAX_ROUNDING * (max(exact) - min(exact) or abs(exact[0]))

    def __str__(self) -> str:
        return "{{" + ":".join(filter(None, self)) + "}}"


class MarkedText:
    """A text that may hold marks. `source` names it in errors."""

    def __init__(self, text: str, source: str) -> None:
        self.text, self.source = text, source
        bodies = (match["body"] for match in _MARK.finditer(text) if match["body"] is not None)
        self._bodies = list(dict.fromkeys(bodies))

    @property
    def has_marks(self) -> bool:
        return bool(self._bodies)

    def has_mark(self, name: str) -> bool:
        return any(name in (body, body.rpartition(":")[0].rstrip()) for body in self._bodies)

    def marks(self, names: Collection[str]) -> list[Mark]:
        """The distinct marks. One that is of none of these inputs is refused."""
        return [self._parse(body, names) for body in self._bodies]

    def fill(self, values: Mapping[str, Value]) -> str:
        """The text with a value in place of each mark."""
        marks = zip(self._bodies, self.marks(values), strict=True)
        written = {body: mark.write(values[mark.name]) for body, mark in marks}
        return _MARK.sub(lambda match: match["literal"] or written[match["body"]], self.text)

    def _parse(self, body: str, names: Collection[str]) -> Mark:
        if body in names:  # a name may itself hold a colon
            return Mark(body, "")
        name, _, form = body.rpartition(":") if ":" in body else (body, "", "")
        if (name := name.rstrip()) not in names:
            hint = suggest(name, names) or ' For a literal {{, write {{"{{"}}.'
            hint = ONLY_IF_STOCHASTIC if name == SEED else hint
            raise SetupError(
                f"`{self.source}` names {name!r}, which is not one of {list(names)}.{hint}"
            )
        return Mark(name, form)
