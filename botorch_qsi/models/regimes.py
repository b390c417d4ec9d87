"""Find where a jump or folds would best explain what a smooth model cannot."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from botorch_qsi.models.reml import Evaluation, RestrictedLikelihood
from botorch_qsi.models.structure import Fit
from botorch_qsi.models.surface import fit_surface

_NUM_PLANES, _NUM_STARTS, _NUM_ROUNDS = 64, 24, 12
_MAX_MOVES, _MAX_ODDS = 8, 4.0


def best_plane(U: np.ndarray, precision: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, float]:
    """A plane across which the outputs jump, as a unit normal and an offset, and the gain in nats.

    From many starts, it fits a soft step whose size is linear in the inputs, by Gauss-Newton, and
    hardens it as it goes. A hard step would show nothing until nearly every run was on its side.

    Args:
        U: `n x d` points.
        precision: The `n x n` precision of a smooth model, which explains the rest.
        z: The outputs.
    """
    (n, dim), rng = U.shape, np.random.default_rng(len(U))
    sides, (spectrum, axes) = np.column_stack([U, np.ones(n)]), np.linalg.eigh(precision)
    root, unit = axes * np.sqrt(spectrum.clip(0)), np.eye(dim + 1)
    target, ridge = z @ root, np.diag([2.0] * dim + [0.1])

    def whitened(factors: np.ndarray) -> np.ndarray:
        return ((factors[:, None] * sides.T).reshape(-1, n) @ root).reshape(len(factors), -1, n)

    planes = rng.standard_normal((_NUM_PLANES, dim + 1))
    planes[:, -1] = -0.7 * (planes[:, :-1] * U[rng.integers(n, size=_NUM_PLANES)]).sum(1)
    for sharpness in [*np.geomspace(5, 150, 14), 1e9]:
        planes /= np.linalg.norm(planes[:, :-1], axis=1, keepdims=True)
        steps = np.tanh(sharpness * planes @ sides.T) / 2
        features = whitened(steps)
        gram = features @ features.mT + ridge
        sizes = np.linalg.solve(gram, features @ target[:, None])
        residuals = target - (sizes.mT @ features)[:, 0]
        if sharpness < 1e9:
            slopes = whitened(sizes[..., 0] @ sides.T * sharpness * (0.5 - 2 * steps**2))
            crossed, own = features @ slopes.mT, slopes @ slopes.mT
            damping = 1e-3 * np.einsum("sii->s", own)[:, None, None] + 1e-6
            own += damping * unit + 1e4 * planes[:, :, None] * planes[:, None]
            own -= crossed.mT @ np.linalg.solve(gram, crossed)
            moves = np.linalg.solve(own, slopes @ residuals[..., None])[..., 0]
            lengths = np.linalg.norm(moves, axis=1, keepdims=True) * sharpness**0.5 / 1.5
            planes += moves / lengths.clip(1)
    losses = (residuals @ target).clip(1e-300)
    return planes[losses.argmin()], n / 2 * float(np.log(target @ target / losses.min() + 1e-300))


def regroup(likelihood: RestrictedLikelihood, fit: Fit) -> Fit | None:
    """The fit with a new surface, once runs have moved to the side of its jump that suits them.

    `None` if no run is left on one side.
    """
    model, dim = likelihood.at(fit), likelihood.given.shape[1]
    assert fit.surface is not None
    U, slopes = model.U.copy(), np.array(fit.surface.weights[:dim])
    if model.loss == np.inf or not np.ptp(U[:, -1]):
        return None
    surface, odds = fit_surface(likelihood.terms, 2 * U[:, -1], slopes)
    odds = odds.clip(-_MAX_ODDS, _MAX_ODDS)
    for _ in range(_MAX_MOVES):
        gains = _gains_across(model, U) - odds
        if not gains[run := gains.argmax()] > 0:
            break
        U[run, -1], odds[run] = -U[run, -1], -odds[run]
    if not np.ptp(U[:, -1]):
        return None
    if (U != model.U).any():
        surface = fit_surface(likelihood.terms, 2 * U[:, -1], np.array(surface.weights[:dim]))[0]
    return replace(fit, surface=surface)


def _gains_across(model: Evaluation, U: np.ndarray) -> np.ndarray:
    """The rise in each run's log-density given the others, were it on the jump's other side."""
    here, across = torch.from_numpy(U), torch.from_numpy(U * [*[1] * (U.shape[1] - 1), -1])
    noise = model.data.noise + model.fitted_noise + 1e-11 * model.variances.sum()
    # A wide prior stands in for the unknown constant.
    own, crossed = (model.kernel(here, other).numpy() + 10 for other in (here, across))
    precision = np.linalg.inv(own + np.diag(noise))
    weights, solved, diagonal = precision @ model.z, precision @ crossed, precision.diagonal()
    errors = model.z - weights @ crossed + solved.diagonal() * weights / diagonal
    variances = model.kernel.diagonal(across).numpy() + 10 - (crossed * solved).sum(0)
    variances = (variances + solved.diagonal() ** 2 / diagonal).clip(0) + noise
    # The kernel was fitted to these sides, so heavy tails keep it from being too sure of them.
    before, after = weights**2 / diagonal.clip(1e-300), errors**2 / variances
    gains = 4.5 * np.log((8 + before) / (8 + after)) - np.log(variances * abs(diagonal)) / 2
    return np.asarray(gains)


def best_folds(
    U: np.ndarray, precision: np.ndarray, z: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    """`count` planes whose maximum with 0 best explains the outputs, and the fall in the loss.

    From many starts, it fits a plane to each group of runs and regroups them by the highest one,
    or by the lowest. The arguments are those of `best_plane`.
    """
    (n, dim), rng = U.shape, np.random.default_rng(len(U))
    sides, size = np.column_stack([U, np.ones(n)]), count * (dim + 1)
    weights = precision @ z
    signs = np.resize([1.0, -1.0], _NUM_STARTS)[:, None, None]
    planes = rng.standard_normal((_NUM_STARTS, dim + 1, count)) * [*[[1]] * dim, [0.1]]
    for _ in range(_NUM_ROUNDS):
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
