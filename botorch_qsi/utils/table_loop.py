"""Interpolation in evenly spaced tables, compiled."""

from __future__ import annotations

import numpy as np

from botorch_qsi.utils.compiled import compile_loop


@compile_loop
def look_up(at: np.ndarray, tables: np.ndarray, low: float, high: float, out: np.ndarray) -> None:
    """Read column j of `at` in row j of `tables`, whose knots run from `low` to `high`."""
    last = tables.shape[1] - 1
    scale = last / (high - low)
    for i in range(len(at)):
        for j in range(len(tables)):
            place = min(max((at[i, j] - low) * scale, 0.0), last - 1e-9)
            knot = int(place)
            out[i, j] = tables[j, knot] + (place - knot) * (tables[j, knot + 1] - tables[j, knot])
