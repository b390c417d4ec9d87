"""Warn about numbers, such as -9999, that loggers and archives write for a missing value."""

from __future__ import annotations

import numpy as np

from botorch_qsi.utils.checks import warn

_NINES = [10.0**digits - 10.0**-decimals for digits in range(2, 10) for decimals in range(4)]
_INTEGER_LIMITS = [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31]
_HUGE = [1e20, 1e30, 1e35, 1e36, 1e37, 1e38, 9.96921e36, 3.4028235e38]
_CODES = np.array([*_NINES, 999.25, 7777, 8888, *_INTEGER_LIMITS, *_HUGE])  # with either sign
_SINGLE_PRECISION = 1e-7
_MIN_CONTINUOUS = 10  # distinct values; fewer may be a list of settings, with wide gaps


def warn_about_missing_codes(values: np.ndarray, name: str) -> None:
    """Warn if a column holds a usual code that lies far outside the range of its other values."""
    if not _is_code(np.array([values.min(), values.max()])).any():
        return
    distinct = np.unique(values)
    is_code = _is_code(distinct)
    codes, others = distinct[is_code], distinct[~is_code]
    if not len(others):
        return
    low, high = others[0], others[-1]
    is_continuous = len(others) >= _MIN_CONTINUOUS
    margin = (high - low) / 2 if is_continuous else 3 * max(abs(low), abs(high))
    for code in codes[(codes < low - margin) | (codes > high + margin)]:
        warn(
            f"The scenarios of {name!r} hold {code:.10g} in {np.sum(values == code):,} of "
            f"{len(values):,} rows, and the other values lie between {low:g} and {high:g}. It is "
            "used as a measurement. If it is a code for a missing value, remove those rows."
        )


def _is_code(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(values)
    is_code = np.zeros(len(values), dtype=bool)
    for code in _CODES:
        is_code |= np.abs(sizes - code) <= _SINGLE_PRECISION * code
    # At single precision, a round number such as 100,000 is as near as that to 99,999.999.
    return is_code & ((sizes % 10 != 0) | (sizes >= min(_HUGE)))
