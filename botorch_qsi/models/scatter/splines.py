"""Increasing splines, with a Gaussian prior on the logarithm of their slope.

The line is cut into equal cells with soft edges. Each has a slope of its own, and the outermost
ones go on for ever.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

_SOFTNESS = 0.35  # of a cell's width: neighbouring slopes then blend without a ripple
_NUM_SCALE_CELLS = 10  # enough for a lump, a gap and a tail
# The scale's log-slope: any level; from a logarithm (0) to the output itself (1), as in Box and
# Cox's family; and a tilt across the results' range.
_LEVEL_DEVIATION, _POWER, _POWER_DEVIATION, _TILT_DEVIATION = 3.0, 0.5, 0.4, 0.7
_SCALE_RANGE = 0.3  # of its wiggles, as a share of that range
_SHAPE_CELLS = np.arange(-5.0, 6.0)
_SHAPE_RANGE = 2.0  # of its wiggles, in widths of the scatter


@dataclass(frozen=True, eq=False)
class Spline:
    """f(v) = ramps(v) @ exp(centre + basis @ a), where the coefficients a are standard normal.

    Attributes:
        cells: The `c` cells' middles.
        anchor: Where f is 0.
        centre: The prior mean of their `c` log-slopes.
        smooth: The columns of the basis that give the usual families.
        wiggles: The others, which give any further detail, up to their `amplitude`.
    """

    cells: np.ndarray
    anchor: float
    centre: np.ndarray
    smooth: np.ndarray
    wiggles: np.ndarray
    amplitude: float

    @property
    def basis(self) -> np.ndarray:
        return np.hstack([self.smooth, self.amplitude * self.wiggles])

    def slopes(self, coefficients: np.ndarray) -> np.ndarray:
        return np.exp((self.centre + self.basis @ coefficients).clip(-30, 30))

    def ramps(self, v: np.ndarray) -> np.ndarray:
        """`... x c`: how much of each cell lies between the anchor and v."""

        def from_the_left(v: np.ndarray) -> np.ndarray:
            beyond = self._softness * np.logaddexp(0, self._past_edges(v))
            return -np.diff(beyond, prepend=v[..., None], append=0)

        return from_the_left(v) - from_the_left(np.array(self.anchor))

    def bumps(self, v: np.ndarray) -> np.ndarray:
        """Their derivatives, which sum to 1."""
        return -np.diff(expit(self._past_edges(v)), prepend=1, append=0)

    @property
    def _softness(self) -> float:
        return float(_SOFTNESS * (self.cells[1] - self.cells[0]))

    def _past_edges(self, v: np.ndarray) -> np.ndarray:
        return (v[..., None] - (self.cells[1:] + self.cells[:-1]) / 2) / self._softness


def scale_spline(low: float, high: float, anchor: float, slope: float, amplitude: float) -> Spline:
    """h, as a function of v = asinh of the output. It starts with about this `slope`."""
    cells, unit = np.linspace(low, high, _NUM_SCALE_CELLS), np.linspace(-0.5, 0.5, _NUM_SCALE_CELLS)
    to_linear = np.logaddexp(cells, -cells)  # log dy/dv
    to_linear -= to_linear.mean()
    smooth = [_LEVEL_DEVIATION + 0 * unit, _POWER_DEVIATION * to_linear, _TILT_DEVIATION * unit]
    centre = np.log(slope) + _POWER * (to_linear - to_linear.max() / 2)
    wiggles = _root(unit / _SCALE_RANGE)
    return Spline(cells, anchor, centre, np.column_stack(smooth), wiggles, amplitude)


def shape_spline(amplitude: float) -> Spline:
    """k, which is about the identity near 0. So μ is the median, and σ the width around it."""
    cells, wiggles = _SHAPE_CELLS, _root(_SHAPE_CELLS / _SHAPE_RANGE)
    skew, tail = 2 * np.arcsinh(cells / 2), np.log1p((cells / 2) ** 2)
    # One amplitude serves all, so a shape that is far from normal in one way may be so in others.
    departures = np.column_stack([skew, tail, wiggles - wiggles[len(cells) // 2]])
    return Spline(cells, 0.0, 0 * cells, departures[:, :0], departures, amplitude)


def _root(positions: np.ndarray) -> np.ndarray:
    """A root of the Matérn 3/2 correlations among positions, in units of its range."""
    t = np.sqrt(3) * abs(positions[:, None] - positions)
    return np.linalg.cholesky((1 + t) * np.exp(-t))
