"""The posterior density of the scatter model's weights, and Gauss-Newton steps to its mode.

A result in the interval (a, b) has the probability Φ(z(b)) - Φ(z(a)), with the normal score
z(y) = k((h(y) - μ) / σ). All weights are standard normal under the prior.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.special import log_ndtr, ndtri

from botorch_qsi.models.scatter.intervals import Intervals
from botorch_qsi.models.scatter.splines import Spline

_TOLERANCE = 0.05  # nats that a step must promise
_NUM_HALVINGS = 12  # of a step that loses
_FARTHEST = 1e3  # a normal score, beyond which a log-probability would lose all its digits


class StandIns(NamedTuple):
    """A field's values at the `n` runs, and the log-likelihood as a parabola in each."""

    values: np.ndarray
    slopes: np.ndarray
    precisions: np.ndarray


@dataclass(frozen=True, eq=False)
class ScatterModel:
    """One output's results, with the `n x p` features of μ and of log σ, and the two splines.

    Attributes:
        pull: The slope, in the weights, of what integrating out μ adds to the log-density.
    """

    intervals: Intervals
    location: np.ndarray
    log_width: np.ndarray
    scale: Spline
    shape: Spline
    pull: np.ndarray | float = 0.0

    @cached_property
    def ramps(self) -> np.ndarray:
        """Those of h at the intervals' edges."""
        return self.scale.ramps(self.intervals.edges)

    def split(self, weights: np.ndarray) -> list[np.ndarray]:
        """The weights of μ, of log σ, of h and of k."""
        sizes = [part.shape[1] for part in (self.location, self.log_width, self.scale.basis)]
        return np.split(weights, np.cumsum(sizes))

    def restricted(self, weights: np.ndarray) -> ScatterModel:
        """With the correction that ReML makes, taken as linear about these weights.

        A fitted μ takes a share of each run's scatter, its leverage. Without the correction, the
        mode would find σ too small and the tails too thin.
        """
        density = Density(self, weights)
        precisions = density.stand_ins(0).precisions
        precision = self.location.T * precisions @ self.location + np.eye(self.location.shape[1])
        variances = (self.location * np.linalg.solve(precision, self.location.T).T).sum(1)
        leverages = precisions * variances
        # A run's precision on μ goes as (k' / σ)², at the ends of its interval that are closed.
        is_closed = ~self.intervals.is_open[self.intervals.ends]
        shares = self.shape.bumps(density.residuals) * self.shape.slopes(self.split(weights)[3])
        shares = (shares / shares.sum(-1, keepdims=True) * is_closed[..., None]).sum(0)
        by_shape = leverages / is_closed.sum(0).clip(1) @ shares @ self.shape.basis
        of_location, _, of_scale, _ = self.split(0 * weights)
        pull = np.concatenate([of_location, leverages @ self.log_width, of_scale, -by_shape])
        return replace(self, pull=pull)

    def mode(self, weights: np.ndarray, max_steps: int) -> Density:
        """The density at its highest, or as near to it as so many steps come."""
        best = Density(self, weights)
        for _ in range(max_steps):
            step = cho_solve((best.root, True), best.gradient, check_finite=False)
            if step @ best.gradient / 2 < _TOLERANCE:
                break
            trials = (Density(self, best.weights + step / 2**i) for i in range(_NUM_HALVINGS))
            if (better := next((t for t in trials if t.value > best.value), None)) is None:
                break
            best = better
        return best


class Density:
    """The log of the posterior density at some weights, and its derivatives.

    Attributes:
        value: Up to a constant.
        locations: μ at the `n` runs.
        log_widths: log σ there.
        residuals: `2 x n`: (h - μ) / σ at the ends of their intervals.
        scores: The normal scores of those ends; infinite if open.
    """

    @np.errstate(all="ignore")  # a wild step gives NaN, and is then refused
    def __init__(self, model: ScatterModel, weights: np.ndarray) -> None:
        self.model, self.weights = model, weights
        of_location, of_width, of_scale, of_shape = model.split(weights)
        self.locations, self.log_widths = model.location @ of_location, model.log_width @ of_width
        self._scale_slopes = model.scale.slopes(of_scale)
        self._shape_slopes = model.shape.slopes(of_shape)
        heights = (model.ramps @ self._scale_slopes)[model.intervals.ends]
        self._per_width = np.exp(-self.log_widths)
        self.residuals = (heights - self.locations) * self._per_width
        self._shape_ramps = model.shape.ramps(self.residuals)
        self._finite = (self._shape_ramps @ self._shape_slopes).clip(-_FARTHEST, _FARTHEST)
        self.scores = np.where(
            model.intervals.is_open[model.intervals.ends], [[-np.inf], [np.inf]], self._finite
        )
        # By symmetry, each interval is taken in the lower tail, where Φ keeps its digits.
        low, high = log_ndtr(np.where(self.scores.sum(0) > 0, -self.scores[::-1], self.scores))
        self._log_chances = high + np.log(-np.expm1(np.minimum(low - high, -1e-14)))
        self.value = float(self._log_chances.sum() + weights @ (model.pull - weights / 2))

    @cached_property
    def _by_score(self) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood's `2 x n` slopes in the scores, and a `2 x 2 x n` root of its bend."""
        densities = np.exp(-(self.scores**2) / 2 - self._log_chances) / math.sqrt(2 * math.pi)
        slopes = np.array([[-1], [1]]) * densities
        lower, upper = (slopes * (slopes + self._finite)).clip(0)
        first = np.sqrt(lower)
        cross = slopes.prod(0) / first.clip(1e-150)
        return slopes, np.array([[first, cross], [0 * first, np.sqrt((upper - cross**2).clip(0))]])

    @cached_property
    def _rates(self) -> tuple[np.ndarray, np.ndarray]:
        """The `2 x n` derivatives of the scores in μ, and in log σ."""
        steepness = self.model.shape.bumps(self.residuals) @ self._shape_slopes
        return -steepness * self._per_width, -steepness * self.residuals

    @cached_property
    def _by_splines(self) -> np.ndarray:
        """`2 x n x p`: their derivatives in the weights of h and of k."""
        model = self.model
        heights = (model.ramps @ (self._scale_slopes[:, None] * model.scale.basis))[
            model.intervals.ends
        ]
        by_shape = self._shape_ramps @ (self._shape_slopes[:, None] * model.shape.basis)
        return np.concatenate([-self._rates[0][..., None] * heights, by_shape], axis=-1)

    def _combined(self, factors: np.ndarray) -> np.ndarray:
        """`n x p`: the derivatives in all weights of a sum of both scores, with `2 x n` factors."""
        fields = self.model.location, self.model.log_width
        parts = [
            (factors * rate).sum(0)[:, None] * F
            for rate, F in zip(self._rates, fields, strict=True)
        ]
        return np.hstack([*parts, np.einsum("en,enp->np", factors, self._by_splines)])

    @cached_property
    def gradient(self) -> np.ndarray:
        return np.asarray(self._combined(self._by_score[0]).sum(0) + self.model.pull - self.weights)

    @cached_property
    def root(self) -> np.ndarray:
        """The lower Cholesky factor of the weights' posterior precision."""
        rows = np.vstack([*map(self._combined, self._by_score[1])])
        precision = rows.T @ rows
        precision.flat[:: len(precision) + 1] += 1 + 1e-13 * precision.diagonal()
        return np.asarray(cholesky(precision, lower=True, check_finite=False))

    @property
    def log_likelihood(self) -> float:
        return float(self._log_chances.sum())

    @cached_property
    def variances(self) -> np.ndarray:
        """Of the weights. What each lacks of 1 is how far the runs have settled it."""
        return np.asarray(cho_solve((self.root, True), np.eye(len(self.root))).diagonal())

    def with_jeffreys_risk(self) -> Density:
        """For n equal results: with μ moved so that a run differs with probability 1 / (2n + 2).

        Their likelihood is flat on one side, where Laplace's method would put far too little mass.
        """
        is_closed = ~self.model.intervals.is_open[self.model.intervals.ends]
        loadings = solve_triangular(self.root, self._combined(is_closed).T, lower=True)
        spread = math.sqrt(1 + (loadings**2).sum(0).mean())
        score = self._finite[is_closed].mean()
        wanted = math.copysign(spread * ndtri(0.5 / (len(self.locations) + 1)), score)
        moved, constant = copy.copy(self), self.model.location.shape[1] - 1
        moved.weights = self.weights.copy()
        moved.weights[constant] -= (wanted - score) / self.model.location[0, constant]
        return moved

    def stand_ins(self, field: int) -> StandIns:
        """For μ (0) or for log σ (1)."""
        (slopes, root), rates = self._by_score, self._rates[field]
        values = (self.locations, self.log_widths)[field]
        return StandIns(values, (slopes * rates).sum(0), ((root * rates).sum(1) ** 2).sum(0))
