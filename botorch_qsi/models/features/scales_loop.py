"""The two scales of the inputs, compiled. `Scales` holds the torch twin."""

from __future__ import annotations

import numpy as np

from botorch_qsi.utils.compiled import compile_loop
from botorch_qsi.utils.vectors import WIDTH, clip, copy, load, log, room, store


@compile_loop
def put_on_scales(
    built: np.ndarray, constants: np.ndarray, given: np.ndarray, bent: np.ndarray
) -> None:
    """Fill `given` and `bent` from `built`. All three are flat, and hold d values for each point.

    `constants` has a row for each of those that `Scales._constants` lists. A row repeats its d
    values `WIDTH` times, so that it lines up with whole vectors.
    """
    period, at, values = constants.shape[1], 0, room(1)
    for first in range(0, len(built), WIDTH):
        count = min(WIDTH, len(built) - first)
        copy(built, first, values, 0, count)
        value = load(values, 0)
        store(values, 0, (value - load(constants, at)) * load(constants, period + at))
        copy(values, 0, given, first, count)
        ratio = value * load(constants, 2 * period + at)
        value = clip(ratio, -np.inf, load(constants, 3 * period + at))
        value += log(clip(ratio, 1.0, load(constants, 4 * period + at)))
        value = (value - load(constants, 5 * period + at)) * load(constants, 6 * period + at)
        store(values, 0, value)
        copy(values, 0, bent, first, count)
        at = at + WIDTH if at + WIDTH < period else 0
