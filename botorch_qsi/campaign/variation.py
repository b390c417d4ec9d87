"""Notice a simulator that is declared stochastic, but whose results do not vary."""

from __future__ import annotations

import numpy as np
import torch
from scipy.interpolate import RBFInterpolator

from botorch_qsi.campaign.repeats import has_many_digits
from botorch_qsi.campaign.state import State

_MIN_REPEATS = 5  # fewer may be rows of old data that were told twice
_MIN_POINTS, _MAX_POINTS = 20, 400  # for an interpolation that is both telling and quick
_HELD_OUT = 4  # every fourth point is predicted from the others
_NEGLIGIBLE = 1e-3  # of the results' spread

_ADVICE = (
    "The problem is stochastic, but the runs hardly scatter: {}. If the simulator uses a fixed "
    "seed, τ leaves out its randomness and may be far too low. Give it an argument `seed`, and "
    "draw from that."
)


def lack_of_variation(state: State) -> str | None:
    """A warning if no output shows any randomness."""
    if not state.problem.stochastic or not state.results:
        return None
    X, Y = state.points(state.results), state.outputs().numpy()
    _, first, groups = np.unique(X.numpy(), axis=0, return_index=True, return_inverse=True)
    if (Y[first][groups.ravel()] != Y).any():
        return None
    # Counts and rounded readings may repeat by chance.
    is_repeat = np.bincount(groups.ravel())[groups.ravel()] > 1
    precise = [row for row in np.flatnonzero(is_repeat) if any(map(has_many_digits, Y[row]))]
    if len(precise) - len(set(groups.ravel()[precise])) >= _MIN_REPEATS:
        return _ADVICE.format("every repeated point gave the same result again")
    rows = np.sort(first)[:_MAX_POINTS]
    inputs = state.problem.space.inputs
    unit = torch.cat([entry.coordinates(X[rows, i]) for i, entry in enumerate(inputs)], dim=-1)
    if len(rows) >= _MIN_POINTS and _is_smooth(unit.numpy(), Y[rows]):
        return _ADVICE.format("they follow a smooth function of the inputs")
    return None


def _is_smooth(X: np.ndarray, Y: np.ndarray) -> bool:
    """Whether interpolation predicts held-out results of every output that is not constant."""
    X, Y = X[:, np.ptp(X, axis=0) > 0], Y[:, np.ptp(Y, axis=0) > 0]
    if not Y.size:
        return False
    is_held = np.arange(len(X)) % _HELD_OUT == 0
    try:
        predicted = RBFInterpolator(X[~is_held], Y[~is_held], kernel="quintic")(X[is_held])
    except (ValueError, np.linalg.LinAlgError):  # too few points, or too few values of an input
        return False
    errors = np.median(np.abs(predicted - Y[is_held]), axis=0)
    spreads = np.median(np.abs(Y - np.median(Y, axis=0)), axis=0)
    return bool((errors < _NEGLIGIBLE * spreads).all())
