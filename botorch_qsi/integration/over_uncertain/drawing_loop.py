"""The draws of `ScoreSampler` and their importance weights, compiled."""

from __future__ import annotations

import numpy as np

from botorch_qsi.utils.compiled import compile_loop
from botorch_qsi.utils.vectors import WIDTH, exp, item, load, repeat, room, store


@compile_loop
def draw_mixture(
    start: int,
    stop: int,
    normals: np.ndarray,
    mirrors: np.ndarray,
    centres: np.ndarray,
    num_plain: int,
    width: float,
    scores: np.ndarray,
    weights: np.ndarray,
) -> None:
    """For each design, draw equally from `c` normal laws: shifted ones, plain ones, then wide ones.

    Args:
        start: The first design to serve.
        stop: One past the last.
        normals: `p x size` standard normal scores, which the designs share. Each component gets
            whole vectors.
        mirrors: `n x c x p` unit vectors, in whose normal planes those scores are reflected.
        centres: `n x shifted x p`.
        num_plain: The number of components that are the standard normal law itself.
        width: The standard deviation of the rest.
        scores: `n x size x p`, for the draws.
        weights: `n x size`, for their weights under the standard normal law.
    """
    (dim, size), num_shifted = normals.shape, centres.shape[1]
    each, num_wide = size // mirrors.shape[1], mirrors.shape[1] - num_shifted - num_plain
    drawn, wide_rate, wide_level = room(dim), (1 - width**-2) / 2, dim * np.log(width)
    for i in range(start, stop):
        for first in range(0, size, WIDTH):
            c, along, square = first // each, repeat(0.0), repeat(0.0)
            mirror = (i * mirrors.shape[1] + c) * dim
            for j in range(dim):
                along += load(normals, j * size + first) * item(mirrors, mirror + j)
            for j in range(dim):
                z = load(normals, j * size + first) - along * (2 * item(mirrors, mirror + j))
                if c < num_shifted:
                    z += centres[i, c, j]
                elif c >= num_shifted + num_plain:
                    z *= width
                store(drawn, j * WIDTH, z)
                square += z * z
            # Each component's density, over that of the standard normal law.
            total = num_plain + num_wide * exp(square * wide_rate - wide_level)
            for other in range(i * num_shifted, (i + 1) * num_shifted):
                power = repeat(0.0)
                for j in range(dim):
                    centre = item(centres, other * dim + j)
                    power += centre * (load(drawn, j * WIDTH) - centre / 2)
                total += exp(power)
            store(weights, i * size + first, 1 / (each * total))
            for k in range(WIDTH):
                for j in range(dim):
                    scores[i, np.uintp(first + k), j] = item(drawn, j * WIDTH + k)
