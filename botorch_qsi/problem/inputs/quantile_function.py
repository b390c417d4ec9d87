"""Read a distribution from any library through its quantile function alone."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sized
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy import special

# Containers of data have some of the later names too, such as `pandas.Series.quantile`.
_DISTRIBUTION_METHODS = ("ppf", "icdf")
QUANTILE_METHODS = (*_DISTRIBUTION_METHODS, "computeQuantile", "quantile", "inv_cdf", "inv")

_MAX_ATOMS = 4096  # a distribution with more values than this is treated as continuous
_NUM_BISECTIONS = 52  # locates a step of the quantile function to double precision
_TAIL = 1e-7
_NEAR_END = 0.01  # an end is real if the tail quantile is this near it, relative to the median


def quantile_method(value: Any) -> Callable[[Any], Any] | None:
    """The quantile function of a distribution; `None` for anything else, such as a sample."""
    is_data = hasattr(value, "__array__") or (isinstance(value, Sized) and len(value) > 1)
    names = _DISTRIBUTION_METHODS if is_data else QUANTILE_METHODS
    return next(filter(callable, (getattr(value, name, None) for name in names)), None)


class QuantileFunction:
    """Calls a distribution's quantile function on arrays, whatever argument it takes itself."""

    def __init__(self, distribution: Any) -> None:
        if (method := quantile_method(distribution)) is None:
            raise TypeError("it has no quantile function")
        self._distribution, self._method = distribution, method

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        """The `n` quantiles; `n x d` for a distribution of several variables."""
        values = self._call(levels).reshape(len(levels), -1)
        if getattr(self._distribution, "interpret_as_integer", False):
            values = values.round()  # chaospy leaves this to its sampler
        return values[:, 0] if values.shape[1] == 1 else values

    def _call(self, levels: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            for convert in (np.array, torch.tensor):
                with suppress(Exception):  # each library refuses an argument in its own way
                    values = np.asarray(self._method(convert(levels)), dtype=float)
                    if values.size == levels.size:
                        return values
            return np.asarray([self._method(level) for level in levels.tolist()], dtype=float)

    def support(self) -> np.ndarray:
        """The two ends of the range, which may be infinite.

        OpenTURNS and chaospy cut an infinite tail at some far quantile. Such a cut is not an end.
        """
        if callable(stated := getattr(self._distribution, "support", None)):
            return np.array(stated(), dtype=float).reshape(2)
        tails, ends = self.ppf(np.array([_TAIL, 1 - _TAIL])), np.array([-np.inf, np.inf])
        median = self.ppf(np.array([0.5])).item()
        for side in (0, 1):
            with suppress(Exception):  # some functions refuse the levels 0 and 1
                end = self.ppf(np.array([float(side)])).item()
                if abs(end - tails[side]) <= _NEAR_END * abs(median - tails[side]):
                    ends[side] = end
        return ends

    def atoms(self, farthest_score: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The values and their probabilities if the function is a staircase, or else `None`.

        Each interval of normal scores over which the function changes is bisected. For a discrete
        distribution, one interval remains for each step. Otherwise their number keeps doubling.
        """
        scores = np.array([-farthest_score, farthest_score])
        values = self.ppf(special.ndtr(scores))
        for _ in range(_NUM_BISECTIONS):
            steps = np.flatnonzero(values[1:] != values[:-1])
            if len(steps) >= _MAX_ATOMS:
                return None
            if len(steps):
                middles = (scores[steps] + scores[steps + 1]) / 2
                scores = np.insert(scores, steps + 1, middles)
                values = np.insert(values, steps + 1, self.ppf(special.ndtr(middles)))
        steps = np.flatnonzero(values[1:] != values[:-1])
        masses = np.diff(special.ndtr(scores[steps]), prepend=0, append=1)
        distinct, index = np.unique(values[[*steps, -1]], return_inverse=True)
        masses = np.bincount(index, masses)
        return distinct[masses > 0], masses[masses > 0]

    def __str__(self) -> str:
        kind = type(self._distribution)
        if kind.__str__ is object.__str__ and kind.__repr__ is object.__repr__:
            return kind.__name__
        return textwrap.shorten(str(self._distribution), 80, placeholder="...")
