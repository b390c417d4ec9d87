"""Keep a whole box within the problem's constraint, which is cheap to ask thousands of times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from botorch_qsi.estimate.window_box import Box

Constraint = Callable[[np.ndarray], np.ndarray]  # from `n x d_x` levels; allowed where at most 0

_NUM_PROBES = 4096
_CLEARANCE = 1.0002  # a box is checked this much larger, for a curved edge between the probes
_SPREADS = (1.0, 0.3, 0.1, 0.03, 0.01)  # of the moves by which the worst probes climb
_LOSSES = np.geomspace(1e-4, 0.2, 20)  # of a width, tried in turn
_MAX_ROUNDS = 12
_NUM_HALVINGS = 12  # find an edge to 1/4096 of the way


def gauge(constraint: Constraint, box: Box, levels: np.ndarray) -> np.ndarray:
    """For a constraint that says only yes or no, a function of the same sign that has a slope.

    It is a design's distance from the box's centre over the edge's on that ray, less 1.
    """
    rays = np.where(box.has_order, levels - box.centre, 0.0)
    inside = 1.0 * (constraint(levels) <= 0)
    for halving in range(1, _NUM_HALVINGS + 1):
        further = inside + 0.5**halving
        is_allowed = constraint((levels + (further[:, None] - 1) * rays).clip(0, 1)) <= 0
        inside = np.where(is_allowed, further, inside)
    return 1 / inside.clip(0.1) - 1


def allowed_part(constraint: Constraint, box: Box, pivot: np.ndarray) -> Box | None:
    """The box, shrunk or cut about a design until nothing in it is forbidden; or `None`."""
    rng = np.random.default_rng(0)

    def values(box: Box, places: np.ndarray) -> np.ndarray:
        return constraint(box.scaled(pivot, _CLEARANCE).at(places))

    for attempt in range(_MAX_ROUNDS + 1):
        found = values(box, places := box.probes(_NUM_PROBES))
        for spread in _SPREADS:
            starts = places[np.argsort(-found)[:16]].repeat(32, axis=0)
            moves = rng.normal(0, spread, starts.shape) * (rng.random(starts.shape) < 0.5)
            places = np.vstack([places, moved := (starts + moves).clip(0, 1)])
            found = np.r_[found, values(box, moved)]
        if found.max() <= 0:
            return box
        worst = places[np.argsort(-found)[: min(64, (found > 0).sum())]]
        if attempt == _MAX_ROUNDS - 1:
            box = _with_corner_at(pivot, box, box.at(worst[:1])[0])
            continue
        smaller = [box.scaled(pivot, 1 - loss) for loss in _LOSSES]
        # Sides that lie on a bound stay there, if moving the others will do.
        smaller[:0] = [
            replace(b, low=b.low * (box.low > 0), high=np.where(box.high < 1, b.high, 1.0))
            for b in smaller
        ]
        mended = next((other for other in smaller if values(other, worst).max() <= 0), None)
        box = mended or box.without(box.at(places[found > 0]), pivot)
    return None


def _with_corner_at(pivot: np.ndarray, box: Box, forbidden: np.ndarray) -> Box:
    """The box, with its continuous ranges cut at the pivot on the side of a forbidden design.

    A pivot that lies exactly on the constraint must be a corner, which no shrinking makes it.
    """
    is_range = box.cells == 0
    low = np.where(is_range & (forbidden < pivot), pivot, box.low)
    high = np.where(is_range & (forbidden > pivot), pivot, box.high)
    return replace(box, low=low, high=high)
