"""Each result as an interval that reaches half way to the next distinct one.

For a continuous output, that is the usual density. For counts or a lump it is their probability.
The outermost intervals are open, so a bare pass or fail says only on which side it fell, and so do
results far from every limit: the shape out there should not bend the tail that matters.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_SAFE_SHARE = 0.2  # of the results, at an end that no limit is near, which give only their side
_FAILED_SHARE = 0.01  # likewise beyond a limit, where penalties and the wildest outliers lie
_NEAR_ZERO = 0.1  # the quantile of the results' sizes under which a logarithm turns into a line
_TINY = 1e-300  # a limit of 0 lies this near to it, but on one side
_LEAST_WIDTH = 1e-5  # of the results' range, so that an interval's probability keeps its digits


@dataclass(frozen=True, eq=False)
class Intervals:
    """One output's `n` results, on the scale v = asinh((y - origin) / width).

    Attributes:
        levels: The `l` distinct results, in the user's units.
        is_tied: Whether each came more than once.
        edges: The `l + 1` ends of their intervals.
        is_open: Whether each of those ends is in truth infinite.
        rows: The level of each result.
    """

    origin: float
    width: float
    levels: np.ndarray
    is_tied: np.ndarray
    edges: np.ndarray
    is_open: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, limits: np.ndarray, failing: tuple[bool, bool]) -> Intervals:
        """From the output's finite `limits`, and whether its low and its high end fail."""
        y = _clipped(y, limits, failing)
        origin, width = _origin_and_width(np.concatenate([y, limits * (abs(limits) > _TINY)]))
        v = np.arcsinh((y - origin) / width)
        reach = np.arcsinh((limits - origin) / width)
        # Results that differ only by rounding are one level, unless a limit parts them.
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
        return cls(origin, width, y[first], counts > 1, edges, is_open, rows)

    def position(self, y: np.ndarray) -> np.ndarray:
        """v at any values. Between tied results none can come, so all there is one edge."""
        v, above = np.arcsinh((y - self.origin) / self.width), np.searchsorted(self.levels, y)
        is_tied, edges = np.pad(self.is_tied, 1), self.edges[above]
        snapped = np.where(above == 0, np.minimum(v, edges), edges)
        snapped = np.where(above == len(self.levels), np.maximum(v, edges), snapped)
        return np.where(
            (is_tied[above] | is_tied[above + 1]) & ~np.isin(y, self.levels), snapped, v
        )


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
