"""Errors by step, grouped for a summary or a plot."""

from __future__ import annotations

from typing import Any, NamedTuple

LEVELS = {"median": 0.5, "q75": 0.75, "q95": 0.95}


class Series(NamedTuple):
    """The runs that are summarised together."""

    problem: str
    method: str
    family: str
    batch_size: int


Curves = dict[Series, dict[int, Any]]  # by step, the errors of all runs
