"""Each result as an interval that reaches half way to the next distinct one.

For a continuous output, that is the usual density. For counts or a lump it is their probability.
The outermost intervals are open, so a bare pass or fail says only on which side it fell, and so do
results far from every limit: the shape out there should not bend the tail that matters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

_SAFE_SHARE = 0.2  # of the results, at an end that no limit is near, which give only their side
_FAILED_SHARE = 0.01  # likewise beyond a limit, where penalties and the wildest outliers lie
_NEAR_ZERO = 0.1  # the quantile of the results' sizes under which a logarithm turns into a line
_MISSING_AT_A_WALL = 10  # results, none of which would come by chance once in 20,000 studies
_TINY = 1e-300  # a limit of 0 lies this near to it, but on one side
_LEAST_WIDTH = 1e-5  # of the results' range, so that an interval's probability keeps its digits


@dataclass(frozen=True, eq=False)
class Intervals:
    """One output's `n` results, on the scale v = asinh((y - origin) / width).

    Attributes:
        values: The `l` distinct results, in the user's units.
        is_tied: Whether each came more than once.
        edges: The `l + 1` ends of their intervals.
        is_open: Whether each of those ends is in truth infinite.
        ends: `2 x n`: the lower and the upper edge of each result.
        limits: The limits that results may pass.
        walls: The least and the greatest result that can come; mostly infinite.
    """

    origin: float
    width: float
    values: np.ndarray
    is_tied: np.ndarray
    edges: np.ndarray
    is_open: np.ndarray
    ends: np.ndarray
    limits: np.ndarray
    walls: tuple[float, float]

    @classmethod
    def of(cls, y: np.ndarray, box: np.ndarray, failing: tuple[bool, bool]) -> Intervals:
        """From the output's lower and upper limit, and whether failures lie at each end."""
        # Results that tie at a limit keep within it, so the limit counts as just beyond them.
        ends, walls = np.nextafter(box, [-np.inf, np.inf]), _walls(y, box)
        is_in_reach = np.isfinite(box) & (walls[0] <= ends) & (ends <= walls[1])
        limits = ends[is_in_reach]
        if not len(limits) and not np.ptp(y):  # a scale needs one edge at least
            limits = np.nextafter(y[:1], np.inf)
        y = _clipped(y, limits, failing)
        origin, width = _origin_and_width(np.concatenate([y, limits * (abs(limits) > _TINY)]))
        v = np.arcsinh((y - origin) / width)
        reach = np.arcsinh((limits - origin) / width)
        # Results that differ only by rounding are one value, unless a limit parts them.
        cells = np.round(v / (_LEAST_WIDTH * np.ptp(v) or 1)) + np.searchsorted(limits, y) / 4
        _, first, rows, counts = np.unique(
            cells, return_index=True, return_inverse=True, return_counts=True
        )
        v = v[first]
        gaps = np.diff(v) if len(v) > 1 else 2 * abs(reach - v).max(initial=0, keepdims=True)
        gaps = np.where(gaps > 1e-12, gaps, 1.0)
        edges = np.concatenate([v[:1] - gaps[0] / 2, (v[1:] + v[:-1]) / 2, v[-1:] + gaps[-1] / 2])
        is_open = np.zeros(len(edges), dtype=bool)
        is_open[[0, -1]] = not (limits < y.min()).any(), not (limits > y.max()).any()
        return cls(
            origin,
            width,
            y[first],
            counts > 1,
            edges,
            is_open,
            np.stack([rows, rows + 1]),
            limits,
            walls,
        )

    def only_sides(self) -> Intervals | None:
        """The results as passes and failures; `None` if that is all they are, or if all agree."""
        cuts = np.union1d(np.searchsorted(self.values, self.limits), [0, len(self.values)])
        if len(cuts) in (2, len(self.edges)):
            return None
        parts = np.searchsorted(cuts, self.ends[0], side="right")
        is_open = self.is_open | ~np.isin(np.arange(len(self.edges)), cuts)
        ends, is_tied = np.stack([cuts[parts - 1], cuts[parts]]), np.ones_like(self.is_tied)
        return replace(self, ends=ends, is_open=is_open, is_tied=is_tied)

    def position(self, y: np.ndarray) -> np.ndarray:
        """v at any values. Between tied results none can come, so all there is one edge."""
        v, above = np.arcsinh((y - self.origin) / self.width), np.searchsorted(self.values, y)
        is_tied, edges = np.pad(self.is_tied, 1), self.edges[above]
        snapped = np.where(above == 0, np.minimum(v, edges), edges)
        snapped = np.where(above == len(self.values), np.maximum(v, edges), snapped)
        return np.where(
            (is_tied[above] | is_tied[above + 1]) & ~np.isin(y, self.values), snapped, v
        )


def _walls(y: np.ndarray, box: np.ndarray) -> tuple[float, float]:
    """A lump at an end of the results, with a limit at or beyond it, is where the output stops.

    A smooth law would spill some of the lump over the limit, as that of a wait over 0.
    """
    values, counts = np.unique(y, return_counts=True)
    if len(values) == 1:  # equal results have no scale, so they can judge only one limit
        return (values[0] if box[0] <= values[0] <= box[1] < np.inf else -np.inf), np.inf
    # Were the counts to fall on as they do, so many results would have come beyond the last.
    missing = counts[[0, -1]] ** 2 / np.maximum(counts[[1, -2]], _MISSING_AT_A_WALL)
    is_limited = np.isfinite(box) & np.array([box[0] <= values[0], box[1] >= values[-1]])
    low, high = np.where(
        is_limited & (missing >= _MISSING_AT_A_WALL), values[[0, -1]], [-np.inf, np.inf]
    )
    return low, high


def _clipped(y: np.ndarray, limits: np.ndarray, failing: tuple[bool, bool]) -> np.ndarray:
    """The results, with the far ones at each end set equal. None moves across a limit."""
    for side, fails in zip((-1, 1), failing, strict=True):
        share = _FAILED_SHARE if fails or not len(limits) else _SAFE_SHARE
        far = np.quantile(side * y, 1 - share, method="higher")
        beyond = side * y[side * y > (side * limits).max(initial=-np.inf)]
        if len(beyond):
            y = side * np.minimum(side * y, max(far, beyond.min()))
    return y


def _origin_and_width(y: np.ndarray) -> tuple[float, float]:
    """Values of one sign are nearly on a log scale. Others have both their tails drawn in."""
    if y.min() >= 0 or y.max() <= 0:
        return 0.0, float(np.quantile(abs(y[y != 0]), _NEAR_ZERO)) if y.any() else 1.0
    origin = float(np.median(y))
    return origin, 2 * float(np.median(abs(y - origin)[y != origin]))
