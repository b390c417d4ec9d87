"""Which rows of old data were told before, where a stochastic simulator may repeat a result.

An equal result at an equal point proves nothing there: a pass follows a pass. A row is a known run
if its seed or its many digits say so, or if the table holds all of an earlier table again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from botorch_qsi.campaign.state import Run
from botorch_qsi.problem.seeds import SEED

_FEW_DIGITS = 5  # counts, verdicts and rounded readings have no more


class OldRow(NamedTuple):
    """A row with no number: its outputs, any seed, and whether each run has its point and those."""

    y: list[float]
    seed: int | None
    is_alike: np.ndarray


def find_retold(rows: dict[int, OldRow], runs: Sequence[Run], told: list[int]) -> dict[int, Run]:
    """For each row that was told before, its run. That is at one of the places `told`."""
    seeds = np.array([run.extras.get(SEED) for run in runs], dtype=object)
    has_seed = np.array([seed is not None for seed in seeds], dtype=bool)
    is_alike, is_same = np.zeros((2, len(rows), len(runs)), dtype=bool)
    for i, row in enumerate(rows.values()):
        by_seed = has_seed & (row.seed is not None)
        is_alike[i] = row.is_alike & (~by_seed | (seeds == row.seed))
        is_same[i] = is_alike[i] & (by_seed | any(map(has_many_digits, row.y)))
    found = _pair(told, is_same, {})
    known, tables = set(found.values()), dict[int | None, list[int]]()
    for index in told:  # the runs that came in no table count as one
        if index not in known:
            tables.setdefault(runs[index].table, []).append(index)
    for table in sorted(tables.values(), key=len, reverse=True):
        if len(more := _pair(table, is_alike, found)) == len(table):
            found |= more
    numbers = list(rows)
    return {numbers[row]: runs[index] for row, index in found.items()}


def _pair(runs: list[int], matches: np.ndarray, taken: dict[int, int]) -> dict[int, int]:
    """A row of its own for as many of the runs as have one, among the rows not yet taken."""
    pairs, is_free = {}, np.ones(len(matches), dtype=bool)
    is_free[list(taken)] = False
    for run in runs:
        if (rows := matches[:, run] & is_free).any():
            pairs[row := int(rows.argmax())] = run
            is_free[row] = False
    return pairs


def has_many_digits(value: float) -> bool:
    """Whether no other run would give this result by chance."""
    return math.isfinite(value) and float(f"{value:.{_FEW_DIGITS}g}") != value
