"""The covariances, means and projections of kriging, compiled for a vector of points at a time.

`Kernel`, `Expansion` and `Kriging` are their plain faces, and hold the torch twins.
"""

from __future__ import annotations

import numpy as np

from botorch_qsi.utils.compiled import compile_loop, inline
from botorch_qsi.utils.vectors import WIDTH, exp, item, load, repeat, room, sqrt, store

ROWS = 4  # that are served together, which fills the registers


@compile_loop
def _squares(rows: np.ndarray, points: np.ndarray, begin: int, end: int, out: np.ndarray) -> None:
    """The squared distances from each row to a vector of points, along the axes `begin:end`.

    Differences come first: the usual expansion of the square loses the digits that kriging needs.
    """
    width = rows.shape[1]
    for i in range(0, len(rows), ROWS):
        s0 = s1 = s2 = s3 = repeat(0.0)
        for axis in range(begin, end):
            b, at = load(points, axis * WIDTH), i * width + axis
            g0, g1 = b - item(rows, at), b - item(rows, at + width)
            s0, s1 = s0 + g0 * g0, s1 + g1 * g1
            g2, g3 = b - item(rows, at + 2 * width), b - item(rows, at + 3 * width)
            s2, s3 = s2 + g2 * g2, s3 + g3 * g3
        store(out, i * WIDTH, s0)
        store(out, (i + 1) * WIDTH, s1)
        store(out, (i + 2) * WIDTH, s2)
        store(out, (i + 3) * WIDTH, s3)


@compile_loop
def _products(rows: np.ndarray, points: np.ndarray, band: int, out: np.ndarray) -> None:
    """`rows @ points`, where the rows are 0 from `band` places past the diagonal."""
    width = rows.shape[1]
    for i in range(0, len(rows), ROWS):
        s0 = s1 = s2 = s3 = repeat(0.0)
        for axis in range(min(i + ROWS + band, width)):
            b, at = load(points, axis * WIDTH), i * width + axis
            s0, s1 = s0 + b * item(rows, at), s1 + b * item(rows, at + width)
            s2, s3 = s2 + b * item(rows, at + 2 * width), s3 + b * item(rows, at + 3 * width)
        store(out, i * WIDTH, s0)
        store(out, (i + 1) * WIDTH, s1)
        store(out, (i + 2) * WIDTH, s2)
        store(out, (i + 3) * WIDTH, s3)


@compile_loop
def _correlate(squares: np.ndarray, count: int, nu: float) -> None:
    """Turn vectors of squared distances into correlations. Any `nu` over 3 is the Gaussian."""
    if nu > 3:
        for at in range(0, count * WIDTH, WIDTH):
            store(squares, at, exp(load(squares, at) * -0.5))
        return
    linear, quadratic = (1.0 if nu > 1 else 0.0), (1 / 3 if nu > 2 else 0.0)
    for at in range(0, count * WIDTH, WIDTH):
        t = sqrt(2 * nu * load(squares, at))
        store(squares, at, (1 + t * (linear + t * quadratic)) * exp(0 - t))


@compile_loop
def fill_covariances(
    start: int,
    stop: int,
    A: np.ndarray,
    B: np.ndarray,
    weights: np.ndarray,
    matrix: np.ndarray,
    rates: np.ndarray,
    variances: np.ndarray,
    trend: np.ndarray,
    nu: float,
    out: np.ndarray,
) -> None:
    """For each point of B, its covariances with the rows of A, or what is made of them.

    With `weights`, that is their weighted sum. With a `matrix`, it is their product with that,
    followed by the sum of the squares of the product's first a entries.

    Args:
        start: The first vector of B's points to serve, counted through all k batches.
        stop: One past the last.
        A: `k x a x d`.
        B: `k x b x d`.
        weights: `a`; or none.
        matrix: Lower triangular, with a columns and a multiple of `ROWS` rows; or none.
        rates: As in `Kernel`.
        variances: Likewise.
        trend: Likewise; or none.
        nu: Likewise.
        out: `k x b x r`, for the last r results of each point.
    """
    (_, num_rows, dim), size, is_sum = A.shape, B.shape[1], len(weights) > 0
    num_vectors, num_results = -(-size // WIDTH), 1 if is_sum else num_rows
    axes, used, ends = _used_axes(rates)
    rows = np.zeros((num_rows + -num_rows % ROWS, len(axes)))
    slopes = np.zeros((num_results + -num_results % ROWS, len(trend)))
    basis, scaled, totals = room(2 * dim), room(len(axes)), room(len(rows))
    terms = room(max(len(rows), len(matrix) + 1))
    results, end = (terms, len(matrix) + 1) if len(matrix) else (totals, num_results)
    for piece in range(start, stop):
        k, first = piece // num_vectors, piece % num_vectors * WIDTH
        count = min(WIDTH, size - first)
        if piece == start or first == 0:
            _prepare(A[k], weights, axes, used, trend, rows, slopes)
        for axis in range(dim):
            for j in range(count):
                basis[np.uintp(axis * WIDTH + j)] = item(B, (k * size + first + j) * dim + axis)
        for axis in range(dim):
            b = load(basis, axis * WIDTH)
            store(basis, (dim + axis) * WIDTH, b * b)
        for c in range(len(axes)):
            store(scaled, c * WIDTH, used[c] * load(basis, axes[c] * WIDTH))
        _products(slopes, basis, len(trend), totals)
        for term in range(len(variances)):
            _squares(rows, scaled, ends[term], ends[term + 1], terms)
            _correlate(terms, num_rows, nu)
            variance = variances[term]
            if is_sum:
                total = repeat(0.0)
                for i in range(num_rows):
                    total += item(weights, i) * load(terms, i * WIDTH)
                store(totals, 0, load(totals, 0) + variance * total)
            else:
                for at in range(0, num_rows * WIDTH, WIDTH):
                    store(totals, at, load(totals, at) + variance * load(terms, at))
        if len(matrix):
            _products(matrix, totals, 0, results)
            total = repeat(0.0)
            for at in range(0, num_rows * WIDTH, WIDTH):
                total += load(results, at) * load(results, at)
            store(results, len(matrix) * WIDTH, total)
        # Each point's results lie together: scattered writes would cost more than all the rest.
        skipped = end - out.shape[2]
        for j in range(count):
            for i in range(out.shape[2]):
                out[k, np.uintp(first + j), i] = item(results, (skipped + i) * WIDTH + j)


@inline
def _used_axes(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The axes that each term uses in turn, their rates, and where each term begins among them."""
    axes, used = np.empty(rates.size, np.intp), np.empty(rates.size)
    ends, count = np.zeros(len(rates) + 1, np.intp), 0
    for term in range(len(rates)):
        for axis in range(rates.shape[1]):
            axes[count], used[count] = axis, rates[term, axis]
            count += rates[term, axis] > 0
        ends[term + 1] = count
    return axes[:count], used[:count], ends


@inline
def _prepare(
    A: np.ndarray,
    weights: np.ndarray,
    axes: np.ndarray,
    rates: np.ndarray,
    trend: np.ndarray,
    rows: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Scale A's `rows`, and give each the `slopes` of its trend; with weights, their one sum."""
    for i in range(len(A)):
        for c in range(len(axes)):
            rows[i, c] = rates[c] * A[i, axes[c]]
    dim = len(trend) // 2
    for c in range(2 * dim):
        total = 0.0
        for i in range(len(A)):
            slope = trend[c] * (A[i, c] if c < dim else A[i, c - dim] * A[i, c - dim])
            if len(weights):
                slopes[0, c] = total = total + weights[i] * slope
            else:
                slopes[i, c] = slope
