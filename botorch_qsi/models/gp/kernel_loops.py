"""The Matérn correlations among the runs and their derivatives, compiled for the likelihood."""

from __future__ import annotations

import numpy as np

from botorch_qsi.utils.compiled import compile_loop, inline


@inline
def _power_of_two(shifted: float) -> float:
    """2^k, from the float whose lowest bits hold k + 1023: they move into the exponent."""
    return np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64)


@inline
def _decay(t: float) -> float:
    """exp(-t) to rounding error. Unlike the C library's, it lets the calling loop vectorise."""
    t = min(t, 80.0)  # nothing smaller matters, and subnormal numbers are slow
    # -t = k log 2 + r. Adding `rounder` rounds k, and log 2 comes in two parts to keep r exact.
    rounder = 2.0**52 + 1023
    shifted = rounder - t * 1.4426950408889634
    k = shifted - rounder
    r = (-t - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    square = r * r
    # Taylor's series as two short chains of operations, which the processor overlaps.
    even = 1 / 40320 + square * (1 / 3628800 + square * (1 / 479001600))
    even = 1 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720 + square * even)))
    odd = 1 / 5040 + square * (1 / 362880 + square * (1 / 39916800))
    series = even + r * (1 + square * (1 / 6 + square * (1 / 120 + square * odd)))
    return series * _power_of_two(shifted)


@inline
def _correlation(square: float, nu: float) -> float:
    """At a squared distance. Any `nu` over 3 is the Gaussian kernel."""
    t = square / 2 if nu > 3 else np.sqrt(2 * nu * square)
    linear, quadratic = (1.0 if 1 < nu < 3 else 0.0), (1 / 3 if 2 < nu < 3 else 0.0)
    return (1 + t * (linear + t * quadratic)) * _decay(t)


@inline
def _slope(square: float, nu: float) -> float:
    """The derivative of `_correlation` in the squared distance."""
    t = square / 2 if nu > 3 else np.sqrt(2 * nu * square)
    rate = 0.5 if nu > 3 else (1 + t) * (5 / 6) if nu > 2 else 1.5
    return -(rate if nu > 1 else 0.5 / t if t > 1e-12 else 0.0) * _decay(t)


@inline
def _fill_squares(
    squares: np.ndarray, origin: np.ndarray, B: np.ndarray, start: int, rates: np.ndarray
) -> None:
    """The scaled squared distances from one point to the columns of B, from `start` on.

    Differences come first: the usual expansion of the square loses the digits that kriging needs.
    """
    size, axis = len(squares), 0
    for j in range(size):
        squares[j] = 0.0
    while axis < len(rates):
        a, ra, first = origin[axis], rates[axis], B[axis, start : start + size]
        # Three axes in one pass where it can, as reading and writing `squares` is the main cost.
        if ra > 0 and axis + 2 < len(rates) and rates[axis + 1] > 0:
            b, rb, second = origin[axis + 1], rates[axis + 1], B[axis + 1, start : start + size]
            c, rc, third = origin[axis + 2], rates[axis + 2], B[axis + 2, start : start + size]
            for j in range(size):
                u, v, w = ra * (first[j] - a), rb * (second[j] - b), rc * (third[j] - c)
                squares[j] += u * u + v * v + w * w
            axis += 2
        elif ra > 0:
            for j in range(size):
                u = ra * (first[j] - a)
                squares[j] += u * u
        axis += 1


@compile_loop
def correlate(
    A: np.ndarray, rates: np.ndarray, nu: float, values: np.ndarray, slopes: np.ndarray
) -> None:
    """Each term's n x n correlations among the rows of A, and their derivatives in the square."""
    columns, room = np.ascontiguousarray(A.T), np.empty(len(A))
    for term in range(len(rates)):
        for i in range(len(A)):
            squares, value, slope = room[: i + 1], values[term, i], slopes[term, i]
            _fill_squares(squares, A[i], columns, 0, rates[term])
            for j in range(i + 1):
                value[j], slope[j] = _correlation(squares[j], nu), _slope(squares[j], nu)
            for j in range(i):
                values[term, j, i], slopes[term, j, i] = value[j], slope[j]
