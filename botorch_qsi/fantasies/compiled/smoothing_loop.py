"""The softened count of reconditioned paths and its gradient, compiled. See `smoothing.py`."""

from __future__ import annotations

from typing import Any

import numpy as np

from botorch_qsi.utils.compiled import compile_loop, inline
from botorch_qsi.utils.vectors import WIDTH, clip, exp, item, load, repeat, room, store, total


@inline
def _step(t: Any) -> Any:
    """From 1 at -1 to 0 at 1, as a cubic."""
    t = clip(t, -1.0, 1.0)
    return 0.5 - t * (0.75 - 0.25 * t * t)


@inline
def _slope(t: Any) -> Any:
    t = clip(t, -1.0, 1.0)
    return 0.75 * (t * t - 1)


@compile_loop
def count_softly(
    start: int,
    stop: int,
    paths: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
    widths: np.ndarray,
    shares: np.ndarray,
    normals: np.ndarray,
    loadings: np.ndarray,
    outcomes: np.ndarray,
    nodes: np.ndarray,
    out: np.ndarray,
    by_loadings: np.ndarray,
    by_outcomes: np.ndarray,
    by_nodes: np.ndarray,
) -> None:
    """For each candidate, x and fantasy, the soft share of paths whose weight is below the edge.

    A *row* is one half-space at one value of S. Its excess is a part for the path (`left`) plus a
    part for the fantasy (`right`), as in `count_paths`.

    Args:
        start: The first candidate to serve.
        stop: One past the last.
        paths: `n_x x n_s x h x P`, with P padded to whole vectors.
        means: `n_x x n_s x h x N`.
        scales: `n_x x n_s x h` inverse reaches of the soft indicator.
        weights: `n_x x n_s`.
        edges: For each x, the weight in the box at which a path counts half.
        widths: For each x, the scale of the sigmoid about that.
        shares: `P`: each path's probability, and 0 for the padding.
        normals: `h x k`.
        loadings: `n_x x b x k x n_s`.
        outcomes: `n_x x b x k x P`.
        nodes: `b x N x k`.
        out: `b x n_x x N`, for the result. For a backward pass, the gradient in it instead.
        by_loadings: For a backward pass, zeros that become the gradient; or else empty.
        by_outcomes: Likewise.
        by_nodes: Likewise.
    """
    num_x, num_s, num_limits, num_paths = paths.shape
    (size, num_nodes, rank), num_rows = nodes.shape, num_s * num_limits
    is_backward, num_vectors = len(by_nodes) > 0, num_paths // WIDTH
    left, by_left = room(num_rows * num_vectors), room(num_rows * num_vectors)
    right, by_right = np.empty((num_rows, num_nodes)), np.empty((num_rows, num_nodes))
    pulls, ends, lanes = np.empty((num_rows, rank)), np.empty((num_rows, 2)), room(2)
    opened, is_moved = np.empty(num_s, np.intp), np.empty(num_s, np.bool_)
    for b in range(start, stop):
        for x in range(num_x):
            first_outcome = (x * size + b) * rank * num_paths
            for row in range(num_rows):
                s, h = divmod(row, num_limits)
                scale, low, high = scales[x, s, h], repeat(np.inf), repeat(-np.inf)
                for k in range(rank):
                    pulls[row, k] = scale * normals[h, k] * loadings[x, b, k, s]
                for i in range(num_nodes):
                    right[row, i], by_right[row, i] = scale * means[x, s, h, i], 0.0
                    for k in range(rank):
                        right[row, i] += pulls[row, k] * nodes[b, i, k]
                for p in range(0, num_paths, WIDTH):
                    value = scale * load(paths, (x * num_rows + row) * num_paths + p)
                    for k in range(rank):
                        outcome = load(outcomes, first_outcome + k * num_paths + p)
                        value = value - item(pulls, row * rank + k) * outcome
                    store(left, row * num_paths + p, value)
                    store(by_left, row * num_paths + p, repeat(0.0))
                    low, high = clip(low, -np.inf, value), clip(high, value, np.inf)
                store(lanes, 0, low)
                store(lanes, WIDTH, high)
                least, most = np.inf, -np.inf
                for j in range(WIDTH):
                    least, most = min(least, lanes[j]), max(most, lanes[WIDTH + j])
                ends[row, 0], ends[row, 1], is_moved[s] = least, most, False

            for i in range(num_nodes):
                # Most values of S are in the box on every path, or on none.
                settled, num_open, count = -edges[x], 0, repeat(0.0)
                for s in range(num_s):
                    is_out, is_in = False, True
                    for row in range(s * num_limits, (s + 1) * num_limits):
                        is_out |= ends[row, 0] + right[row, i] >= 1
                        is_in &= ends[row, 1] + right[row, i] <= -1
                    settled += is_in * weights[x, s]
                    opened[num_open] = s
                    num_open += not (is_in or is_out)
                for p in range(0, num_paths, WIDTH):
                    surplus = repeat(settled)
                    for j in range(num_open):
                        s = item(opened, j)
                        term = repeat(item(weights, x * num_s + s))
                        for row in range(s * num_limits, (s + 1) * num_limits):
                            shift = item(right, row * num_nodes + i)
                            term *= _step(load(left, row * num_paths + p) + shift)
                        surplus += term
                    below = 1 / (1 + exp(surplus * (1 / widths[x])))
                    count += load(shares, p) * below
                    if not is_backward:
                        continue
                    upstream = load(shares, p) * below * (below - 1) * (out[b, x, i] / widths[x])
                    for j in range(num_open * num_limits):
                        # Each limit in turn gives the product its slope, in place of its value.
                        s = item(opened, j // num_limits)
                        varied, term = s * num_limits + j % num_limits, upstream * weights[x, s]
                        for row in range(s * num_limits, (s + 1) * num_limits):
                            t = load(left, row * num_paths + p) + item(right, row * num_nodes + i)
                            term *= _slope(t) if row == varied else _step(t)
                        at, is_moved[s] = varied * num_paths + p, True
                        store(by_left, at, load(by_left, at) + term)
                        by_right[varied, i] += total(term)
                if not is_backward:
                    out[b, x, i] = total(count)

            for row in range(num_rows * is_backward):
                s, h = divmod(row, num_limits)
                for k in range(rank * is_moved[s]):
                    pull, by_pull, products = pulls[row, k], 0.0, repeat(0.0)
                    for i in range(num_nodes):
                        by_pull += by_right[row, i] * nodes[b, i, k]
                        by_nodes[b, i, k] += by_right[row, i] * pull
                    for p in range(0, num_paths, WIDTH):
                        slope = load(by_left, row * num_paths + p)
                        at = first_outcome + k * num_paths + p
                        products += slope * load(outcomes, at)
                        store(by_outcomes, at, load(by_outcomes, at) - pull * slope)
                    by_pull -= total(products)
                    by_loadings[x, b, k, s] += scales[x, s, h] * normals[h, k] * by_pull
