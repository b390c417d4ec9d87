"""Which rows of old data were told before, where a stochastic simulator may repeat a result.

An equal result at an equal point proves nothing there: a pass follows a pass. A row is a known run
if its seed or its many digits say so, or if the table holds all of an earlier table again.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def find_retold(
    is_alike: np.ndarray, is_same: np.ndarray, tables: Sequence[int | None]
) -> dict[int, int]:
    """For each row that was told before, the run that it is.

    Args:
        is_alike: `rows x runs`: whether nothing tells the two apart.
        is_same: Likewise, whether they cannot be alike by chance.
        tables: For each run, the table that it came in, if any. The others count as one table.
    """
    found: dict[int, int] = {}
    is_free = np.ones(len(is_alike), dtype=bool)

    def pair(runs: Sequence[int], matches: np.ndarray) -> dict[int, int]:
        pairs, is_left = {}, is_free.copy()
        for run in runs:
            if (rows := matches[:, run] & is_left).any():
                pairs[row := int(rows.argmax())] = run
                is_left[row] = False
        return pairs

    def accept(pairs: dict[int, int]) -> None:
        found.update(pairs)
        is_free[list(pairs)] = False

    accept(pair(range(len(tables)), is_same))
    known, groups = set(found.values()), dict[int | None, list[int]]()
    for run, table in enumerate(tables):
        if run not in known:
            groups.setdefault(table, []).append(run)
    for runs in sorted(groups.values(), key=len, reverse=True):
        if len(pairs := pair(runs, is_alike)) == len(runs):
            accept(pairs)
    return found
