"""Results that are words, such as "diverged", by which a simulator says that a run crashed."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from botorch_qsi.tables.cells import fold
from botorch_qsi.utils.labels import columns_of

_CRASH = re.compile(
    r"((solver|run|mesh|meshing|job) )?(crash|error\b(?![ -]free)|abort|diverg|killed|timed? ?-?out"
    r"|segfault|exception|invalid|fail(ed|ure)\b|(did not|not?|non|un)[ -]?converg"
    r"|segmentation fault|out of memory|(oom|dnf|nan)$)"
)


def read_crashes(results: Any, names: Sequence[str]) -> tuple[Any, list[str]]:
    """Results with NaN in place of each word for a crash in the named outputs, and those words.

    A result that lacks an output is a crash if any of its entries, such as a status, says so.
    """
    words: list[str] = []

    def cleaned(value: Any) -> Any:
        if isinstance(value, str) and _CRASH.match(fold(value)):
            words.append(str(value))
            return math.nan
        if isinstance(value, list | tuple):
            return [cleaned(item) for item in value]
        if getattr(getattr(value, "dtype", None), "kind", "") in ("O", "U"):
            return cleaned(np.asarray(value).tolist())
        return value

    columns = columns_of(results)
    if columns is None:
        numbers = cleaned(results)
    elif columns.keys() >= set(names):
        numbers = {name: cleaned(columns[name]) for name in names}
    else:
        cleaned([value for value in columns.values() if isinstance(value, str)])
        numbers = dict.fromkeys(names, math.nan)
    return (numbers if words else results), words
