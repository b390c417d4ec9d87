"""Results that were printed to a few digits: each only says in which interval the output lies."""

from __future__ import annotations

import numpy as np

_MAX_DIGITS = 5  # with more, the rounding is under the nugget
# A full number ends in so many zeros by chance only if the inputs were round. This many distinct
# results, none with more digits, do not.
FEWEST_VALUES = 4


def rounding_steps(y: np.ndarray) -> np.ndarray:
    """The width of each result's interval, or zeros if the results show no rounding.

    A program prints either a number of significant digits, or a number of decimals. The last digit
    that any result uses in each of those two senses bounds the interval.
    """
    is_zero = y == 0
    leading = np.floor(np.log10(abs(y[~is_zero])))
    places = leading[:, None] - np.arange(_MAX_DIGITS)
    multiples = y[~is_zero, None] / 10.0**places
    is_whole = abs(multiples - multiples.round()) < 1e-9
    if len(np.unique(y)) < FEWEST_VALUES or not is_whole.any(1).all():
        return np.zeros(len(y))
    last = leading - is_whole.argmax(1)
    exponents = np.full(len(y), last.min())
    exponents[~is_zero] = np.maximum(last.min(), leading - (leading - last).max())
    return 10.0**exponents
