"""One step towards the largest safe box: sequential convex programming in a trust region.

Each of the box's worst designs gives a constraint, linear in the sides, as that design moves with
them. The objective, the logarithm of the volume, is concave. Names and cells are then chosen by
trying the few likeliest ways.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from botorch_qsi.estimate.window_box import Box

_MOST_SHRINKAGE = 0.35  # of a width, by which one side may move inwards
_PENALTY = 100.0  # on a violation that is left, in widths: more than any volume is worth
_REACHABLE = 0.8  # of what the trust region could mend at the most, so that one row cannot fill it


@dataclass(frozen=True, eq=False)
class Linearised:
    """`r` functions of the design that must be at most 0, each at one design of the box.

    Attributes:
        levels: Those `r x d_x` designs.
        values: The `r` values there.
        slopes: `r x d_x`, along the inputs that have an order; 0 along the others.
        renamed: For each other column, the `r x names` changes that its names would bring.
    """

    levels: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    renamed: dict[int, np.ndarray]


def step(
    box: Box, rows: Linearised, growth: np.ndarray, anchor: np.ndarray | None, jumps: bool
) -> Box:
    """The best box by the linear model.

    Args:
        box: The box so far.
        rows: The model.
        growth: For each input, how far a side may move outwards.
        anchor: A design that must stay inside.
        jumps: Whether it may also gain a name, or a cell that is wider than that.
    """
    program = _Program(box, rows, growth, anchor, jumps)
    best = program.solve(box.names, program.bounds)
    for column in box.names:
        for names in program.other_names(column):
            tried = program.solve(best[1].names | {column: names}, program.bounds)
            best = max(best, tried, key=lambda pair: pair[0])
    relaxed, is_listed = best[1], np.tile((box.cells > 0) & box.has_order, 2)
    if not is_listed.any():
        return relaxed
    tries, rounded = [], [(box.low, box.high)]
    for down, up in ((np.round, np.round), (np.ceil, np.floor), (np.floor, np.ceil)):
        rounded.append((box.on_cells(relaxed.low, down), box.on_cells(relaxed.high, up)))
    for sides in np.unique([np.concatenate(pair)[is_listed] for pair in rounded], axis=0):
        bounds = program.bounds.copy()
        bounds[is_listed] = (sides - program.sides[is_listed])[:, None]
        is_in_reach = (np.abs(bounds.clip(*program.bounds.T[..., None]) - bounds) < 1e-6).all()
        if is_in_reach and np.diff(sides.reshape(2, -1), axis=0).min() > 1e-6:
            tries.append(program.solve(relaxed.names, bounds))
    return max(tries, key=lambda pair: pair[0])[1]


class _Program:
    """Its variables are the moves of the lower sides, then of the upper ones."""

    def __init__(
        self, box: Box, rows: Linearised, growth: np.ndarray, anchor: np.ndarray | None, jumps: bool
    ) -> None:
        self._box, self._anchor, self._jumps = box, anchor, jumps
        self.sides, self._widths = np.concatenate([box.low, box.high]), box.widths.clip(1e-9)
        outwards = np.maximum(growth, box.cells * jumps) * box.has_order
        inwards = np.maximum(_MOST_SHRINKAGE * self._widths, box.cells) * box.has_order
        first = box.high if anchor is None else anchor - box.cells / 2
        last = box.low if anchor is None else anchor + box.cells / 2
        least = [-np.minimum(outwards, box.low), -np.minimum(inwards, box.high - last)]
        most = [np.minimum(inwards, first - box.low), np.minimum(outwards, 1 - box.high)]
        self.bounds = np.stack(
            [np.concatenate(least).clip(None, 0), np.concatenate(most).clip(0)], 1
        )
        # Each row is measured by how much it changes across the box.
        sizes = np.abs(rows.slopes) @ self._widths
        sizes = sizes + sum(np.ptp(changes, axis=1) for changes in rows.renamed.values())
        kept = sizes > 1e-12 * np.abs(rows.values)
        sizes, slopes = sizes[kept, None], rows.slopes[kept]
        self._renamed = {j: changes[kept] / sizes for j, changes in rows.renamed.items()}
        self._values = rows.values[kept] / sizes[:, 0]
        # A design in the only cell would go with whichever side is worse for it.
        is_single = box.widths < 1.5 * box.cells
        places = np.where(is_single, slopes > 0, box.places_of(rows.levels[kept]))
        self._matrix = np.hstack([slopes * (1 - places), slopes * places]) / sizes
        self._caps = -_REACHABLE * (self._matrix[..., None] * self.bounds).min(-1).sum(-1)

    def _values_with(self, names: dict[int, np.ndarray]) -> np.ndarray:
        changes = [self._renamed[j][:, kept].max(-1) for j, kept in names.items()]
        return self._values + sum(changes)

    def other_names(self, column: int) -> list[np.ndarray]:
        """Its safest names: a few more than now, a few less, and as many as are safe already."""
        names, changes = self._box.names[column], self._renamed[column]
        others = self._values_with(self._box.names) - changes[:, names].max(-1)
        risks = (others[:, None] + changes).max(0, initial=-np.inf)
        if not self._jumps:
            risks[np.setdiff1d(np.arange(len(risks)), names)] = np.inf
        if self._anchor is not None:
            risks[self._box.index(self._anchor, column)] = -np.inf
        size, stride = len(names), max(1, len(names) // 4)
        sizes = [size - stride, size - 1, size, size + 1, size + stride, (risks <= 0).sum()]
        counts = np.unique(np.clip(sizes, 1, (risks < np.inf).sum()))
        choices = [np.sort(risks.argsort()[:count]) for count in counts]
        return [choice for choice in choices if not np.array_equal(choice, names)]

    def solve(self, names: dict[int, np.ndarray], bounds: np.ndarray) -> tuple[float, Box]:
        """The best box with these names and moves, and the logarithm of its volume, penalised."""
        box, dim, units = self._box, len(self._widths), np.tile(self._widths, 2)
        values = self._values_with(names)
        # What the present box already violates beyond reach is left for the next step.
        added = (values - self._values_with(box.names)).clip(0)
        values = np.minimum(values, self._caps + added)
        can_bind = values + (self._matrix[..., None] * bounds).max(-1).sum(-1) > 0
        # The variables are in widths, and the last one is the violation. Further rows keep a cell.
        narrowing = np.hstack([np.eye(dim), -np.eye(dim), np.zeros((dim, 1))])
        matrix = np.hstack([self._matrix * units, -np.ones((len(values), 1))])[can_bind]
        matrix = np.vstack([matrix, narrowing])
        room = np.concatenate([-values[can_bind], 1 - box.cells / self._widths + 1e-9])

        def loss(moves: np.ndarray) -> tuple[float, np.ndarray]:
            ratios = (1 - narrowing @ moves).clip(1e-3)
            gradient = narrowing.T @ (1 / ratios)
            gradient[-1] = _PENALTY
            return _PENALTY * moves[-1] - np.log(ratios).sum(), gradient

        limits = np.vstack([bounds / units[:, None], [0, np.inf]])
        start = np.zeros(len(limits)).clip(*limits.T)
        start[-1] = (matrix @ start - room).max(initial=0.0)
        moves = optimize.minimize(
            loss,
            start,
            jac=True,
            method="SLSQP",
            bounds=limits,
            constraints={
                "type": "ineq",
                "fun": lambda y: room - matrix @ y,
                "jac": lambda _: -matrix,
            },
            options={"ftol": 1e-5, "maxiter": 30},
        ).x.clip(*limits.T)
        low, high = (self.sides + units * moves[:-1]).clip(0, 1).reshape(2, -1)
        if self._anchor is not None:  # against rounding
            low, high = np.minimum(low, self._anchor), np.maximum(high, self._anchor)
        moved = replace(box, low=low, high=np.maximum(high, low), names=names)
        violation = (values + self._matrix @ (units * moves[:-1])).max(initial=0.0)
        return np.log(moved.widths.clip(1e-300)).sum() - _PENALTY * violation, moved
