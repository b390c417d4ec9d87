"""Find the planes along which a jump or folds would best explain what a smooth model cannot."""

from __future__ import annotations

import numpy as np

_NUM_PLANES, _NUM_ROUNDS, _NUM_KEPT = 400, 6, 12
_NUM_STARTS = 24


def best_plane(
    U: np.ndarray, precision: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """A plane's unit normal and offset, and the fall in the loss from a step across it.

    Args:
        U: `n x d` points.
        precision: The smooth model's `n x n` precision, P.
        weights: P times the outputs.
    """
    (n, dim), rng = U.shape, np.random.default_rng(len(U))
    # Few inputs decide a change of regime, so most normals start sparse.
    normals = rng.standard_normal((3 * _NUM_PLANES, dim))
    normals *= rng.random(normals.shape) < rng.random((len(normals), 1))
    normals[np.arange(len(normals)), rng.integers(dim, size=len(normals))] += 1
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    through = (U[rng.integers(n, size=len(normals))] + U[rng.integers(n, size=len(normals))]) / 2
    planes = np.column_stack([normals, -(normals * through).sum(1)])
    for round_ in range(_NUM_ROUNDS + 1):
        sides = (U @ planes[:, :-1].T + planes[:, -1] > 0).astype(float)
        gains = (weights @ sides) ** 2 / ((precision @ sides * sides).sum(0) + 1e-3) / 2
        gains[np.minimum(sides.sum(0), n - sides.sum(0)) < 2] = 0
        order = np.argsort(-gains, kind="stable")[:_NUM_KEPT]
        kept = planes[order]
        moves = rng.standard_normal((_NUM_PLANES, dim + 1)) * [*[1] * dim, 0.3]
        moves *= (rng.random(moves.shape) < 0.5) * 0.4 * 0.7**round_
        planes = np.concatenate([kept, kept[rng.integers(_NUM_KEPT, size=_NUM_PLANES)] + moves])
        planes /= np.linalg.norm(planes[:, :-1], axis=1, keepdims=True)
    return kept[0], float(gains[order[0]])


def best_folds(
    U: np.ndarray, precision: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    """`count` planes whose maximum with 0 best explains the outputs, and the fall in the loss.

    From many starts, it fits a plane to each group of runs and regroups them by the highest one,
    or by the lowest. The arguments are those of `best_plane`.
    """
    (n, dim), rng = U.shape, np.random.default_rng(len(U))
    sides, size = np.column_stack([U, np.ones(n)]), count * (dim + 1)
    signs = np.resize([1.0, -1.0], _NUM_STARTS)[:, None, None]
    planes = rng.standard_normal((_NUM_STARTS, dim + 1, count)) * [*[[1]] * dim, [0.1]]
    for _ in range(2 * _NUM_ROUNDS):
        heights = sides @ planes
        is_own = heights >= np.maximum(heights.max(-1, keepdims=True), 0)
        features = (sides[:, :, None] * is_own[:, :, None]).reshape(-1, n, size)
        matrices = features.mT @ (precision @ features) + 0.3 * np.eye(size)
        solved = np.linalg.solve(matrices, (weights @ features)[..., None])
        planes = signs * solved.reshape(planes.shape)
    folded = np.maximum((sides @ planes).max(-1), 0)
    gains = (folded @ weights) ** 2 / ((folded @ precision * folded).sum(1) + 1e-3) / 2
    best = planes[gains.argmax()].T
    return best / max(np.linalg.norm(best, axis=1).max(), 1e-9), float(gains.max())
