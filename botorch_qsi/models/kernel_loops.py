"""Compiled Matérn correlations. `Kernel` is their plain face; its torch version is the oracle."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from botorch_qsi.compiled import compile_loop

_INVERSE_FACTORIALS = tuple(1 / np.cumprod([1.0, *range(1, 13)])[::-1])


@intrinsic
def _power_of_two(_: Any, shifted: Any) -> Any:
    """2^k, from the float whose lowest bits hold k + 1023."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(64))
        return builder.bitcast(builder.shl(bits, ir.IntType(64)(52)), ir.DoubleType())

    return types.float64(types.float64), emit


@compile_loop
def _decay(t: float) -> float:
    """exp(-t) to rounding error. Unlike the C library's, it lets the calling loop vectorise."""
    t = min(t, 80.0)  # nothing smaller matters, and subnormal numbers are slow
    rounder = 2.0**52 + 1023
    shifted = rounder - t * 1.4426950408889634
    k = shifted - rounder
    remainder = (-t - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    series = 0.0
    for coefficient in _INVERSE_FACTORIALS:
        series = series * remainder + coefficient
    return series * _power_of_two(shifted)


@compile_loop
def _correlation(square: float, nu: float) -> float:
    if nu > 3:
        return _decay(square / 2)
    t = np.sqrt(2 * nu * square)
    return (1 + t * ((nu > 1) + t * ((nu > 2) / 3))) * _decay(t)


@compile_loop
def correlate(squares: np.ndarray, nu: float, values: np.ndarray, slopes: np.ndarray) -> None:
    """The correlation at each squared distance, and its derivative in that square."""
    if nu > 3:
        for i in range(len(squares)):
            value = _decay(squares[i] / 2)
            values[i], slopes[i] = value, -value / 2
        return
    for i in range(len(squares)):
        t = np.sqrt(2 * nu * squares[i])
        decay = _decay(t)
        values[i] = (1 + t * ((nu > 1) + t * ((nu > 2) / 3))) * decay
        slopes[i] = -nu * decay * ((1 + t) / 3 if nu > 2 else 1.0 if nu > 1 else 1 / (t + 1e-150))


@compile_loop
def add_pairs(
    start: int,
    stop: int,
    A: np.ndarray,
    B: np.ndarray,
    rates: np.ndarray,
    variances: np.ndarray,
    nu: float,
    out: np.ndarray,
) -> None:
    """Add to `out` (a x b) the covariance between the columns of A (d x a) and of B (d x b)."""
    squares = np.empty(B.shape[1])
    for i in range(start, stop):
        row = out[i]
        for term in range(len(variances)):
            for j in range(len(squares)):
                squares[j] = 0.0
            for axis in range(len(A)):
                rate, origin, others = rates[term, axis], A[axis, i], B[axis]
                if rate > 0:
                    for j in range(len(squares)):
                        gap = rate * (others[j] - origin)
                        squares[j] += gap * gap
            variance = variances[term]
            for j in range(len(squares)):
                row[j] += variance * _correlation(squares[j], nu)


@compile_loop
def add_on_grid(
    start: int,
    stop: int,
    x_squares: np.ndarray,
    s_squares: np.ndarray,
    weights: np.ndarray,
    nu: float,
    out: np.ndarray,
) -> None:
    """Add n weighted correlations with a product grid to `out`, which is (n or 1) x n_x x n_s."""
    for x in range(start, stop):
        for i in range(len(weights)):
            row = out[min(i, len(out) - 1), x]
            offset, squares, weight = x_squares[i, x], s_squares[i], weights[i]
            for s in range(len(row)):
                row[s] += weight * _correlation(offset + squares[s], nu)
