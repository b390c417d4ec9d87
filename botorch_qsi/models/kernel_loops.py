"""Compiled Matérn correlations. `Kernel` is their plain face; its torch version is the oracle."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from botorch_qsi.utils.compiled import compile_loop, inline, intrinsic


@intrinsic
def _power_of_two(_: Any, shifted: Any) -> Any:
    """2^k, from the float whose lowest bits hold k + 1023."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(64))
        return builder.bitcast(builder.shl(bits, ir.IntType(64)(52)), ir.DoubleType())

    return types.float64(types.float64), emit


@inline
def _decay(t: float) -> float:
    """exp(-t) to rounding error. Unlike the C library's, it lets the calling loop vectorise."""
    t = min(t, 80.0)  # nothing smaller matters, and subnormal numbers are slow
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
    t = square / 2 if nu > 3 else np.sqrt(2 * nu * square)
    linear, quadratic = (1.0 if 1 < nu < 3 else 0.0), (1 / 3 if 2 < nu < 3 else 0.0)
    return (1 + t * (linear + t * quadratic)) * _decay(t)


@compile_loop
def correlate(squares: np.ndarray, nu: float, values: np.ndarray, slopes: np.ndarray) -> None:
    """The correlation at each squared distance, and its derivative in that square."""
    for i in range(len(squares)):
        t = squares[i] / 2 if nu > 3 else np.sqrt(2 * nu * squares[i])
        rate = (
            0.5
            if nu > 3
            else (1 + t) * (5 / 6)
            if nu > 2
            else 1.5
            if nu > 1
            else 0.5 / (t + 1e-150)
        )
        values[i], slopes[i] = _correlation(squares[i], nu), -rate * _decay(t)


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
