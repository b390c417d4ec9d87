"""Fit one stochastic output: its weights and its kernels in turn. Then how outputs go together."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri, ndtr, ndtri
from torch import Tensor

from botorch_qsi.models.scatter.fields import Field, Pools
from botorch_qsi.models.scatter.intervals import Intervals
from botorch_qsi.models.scatter.latent import QuantileLatent
from botorch_qsi.models.scatter.likelihood import Density, ScatterModel, StandIns
from botorch_qsi.models.scatter.splines import Spline, scale_spline, shape_spline

_FEWEST_ROUNDS, _MOST_ROUNDS = 5, 9  # the most are for a scatter that is a thousandth of the trend
_STEPS, _LAST_STEPS = 5, 20  # of Gauss-Newton, in a round and at the end
_SETTLED = 1.15  # the factor within which μ's spread stays from one round to the next
_LEAST_UNIT = 1.5  # of μ, in widths of the scatter: less would hardly part safe designs from others
# Of log σ. The scale h evens out most widths, and the rest seldom differ twofold across the box.
_WIDTH_UNIT = 0.15
_CONSTANT_UNITS = 3  # the limit lies within a few spreads of the results
_EQUAL_UNIT, _EQUAL_CONSTANT = 0.4, 2.5  # for equal results: a faint trend, and any risk at all
_SCALE_WIGGLE, _SHAPE_WIGGLE = 0.3, 0.15  # of the log-slopes, before the results have their say
_PRIOR_WIGGLES = 2  # that guess counts as so many fitted coefficients
_FALSE_ALARMS = 0.02  # of fits, which then lose what the sizes of the results could tell
_NUM_SWEEPS = 40  # of Gibbs' sampler; the last half is averaged
_LEAST_EIGENVALUE = 1e-3  # of a correlation, so that twin outputs still have a Cholesky factor


class _Fit(NamedTuple):
    location: Field
    log_width: Field
    density: Density


def fit_output(
    pools: Pools, X: Tensor, y: np.ndarray, failing: tuple[bool, bool], box: np.ndarray
) -> QuantileLatent:
    """The posterior of every quantile of a run.

    Args:
        pools: The runs.
        X: Their `n x d` points.
        y: Their results.
        failing: Whether failures lie among the low results, and among the high ones.
        box: The output's lower and upper limit, each of which may be infinite.
    """
    intervals = Intervals.of(y, box, failing)
    fit = _fit(pools, intervals)
    # No one location and width may suit both the bulk and the tail, as when a second hump only
    # grows more frequent. A model of the passes and failures alone then explains those better.
    if (sides := intervals.only_sides()) is not None:
        rival, whole = _fit(pools, sides), fit.density
        on_sides = Density(replace(whole.model, intervals=sides), whole.weights)
        # By chance, it gains half a χ² with as many degrees of freedom as it has settled weights.
        by_chance = chdtri((1 - rival.density.variances).sum(), _FALSE_ALARMS) / 2
        if rival.density.log_likelihood > on_sides.log_likelihood + by_chance:
            fit = rival
    return QuantileLatent(X, *fit)


def _fit(pools: Pools, intervals: Intervals) -> _Fit:
    """Find the weights' mode and refit the kernels in turn, from a flat μ."""
    reach = intervals.position(intervals.limits)
    span = np.concatenate([intervals.edges, reach])
    anchor = reach[0] if len(reach) else float(np.median(span))
    spread = max(intervals.edges[intervals.ends[0]].std(), np.ptp(span) / 20)
    scale = scale_spline(span.min(), span.max(), anchor, _LEAST_UNIT / spread, _SCALE_WIGGLE)
    splines = [scale, shape_spline(_SHAPE_WIGGLE)]
    of_splines = [np.zeros(spline.basis.shape[1]) for spline in splines]
    heights = scale.ramps(intervals.edges) @ scale.slopes(of_splines[0])
    unit, middle = _LEAST_UNIT, float(np.median(heights[intervals.ends[0]]))
    zeros, constant_units = np.zeros(len(pools.runs)), _CONSTANT_UNITS + abs(middle) / unit
    if (
        is_equal := len(intervals.values) == 1
    ):  # equal results show no trend, so only their number counts
        unit, constant_units = _EQUAL_UNIT, _EQUAL_CONSTANT / _EQUAL_UNIT
    stand_ins = [StandIns(middle + zeros, zeros, 1 + zeros), StandIns(zeros, zeros, zeros)]
    fields = [
        Field.fitted(pools, unit, constant_units * unit),
        Field.fitted(pools, _WIDTH_UNIT, 0.0),
    ]

    for turn in range(1, _MOST_ROUNDS + 1):
        features = [field.features(field.coordinates.of(pools.runs)).numpy() for field in fields]
        model = ScatterModel(intervals, features[0], features[1], splines[0], splines[1])
        start = np.concatenate([*map(_weights_for, features, stand_ins), *of_splines])
        model = model.restricted(start) if turn > 1 else model
        density = model.mode(start, _STEPS)
        last_unit, unit = unit, max(float(density.locations.std()), _LEAST_UNIT)
        is_settled = turn >= _FEWEST_ROUNDS and unit < _SETTLED * last_unit
        if is_settled or turn == _MOST_ROUNDS or is_equal:
            break
        stand_ins = [density.stand_ins(0), density.stand_ins(1)]
        fields = [
            Field.fitted(pools, unit, constant_units * unit, fields[0], stand_ins[0]),
            Field.fitted(pools, _WIDTH_UNIT, 0.0, fields[1], stand_ins[1]),
        ]
        splines, of_splines = _with_fitted_wiggles(density)
    density = model.mode(density.weights, _LAST_STEPS)
    return _Fit(fields[0], fields[1], density.with_jeffreys_risk() if is_equal else density)


def _weights_for(features: np.ndarray, stand_ins: StandIns) -> np.ndarray:
    """The weights with which new features come nearest to a field's values so far."""
    values, _, precisions = stand_ins
    weighted = features.T * precisions
    return np.linalg.solve(weighted @ features + np.eye(len(weighted)), weighted @ values)


def _with_fitted_wiggles(density: Density) -> tuple[list[Spline], list[np.ndarray]]:
    """Both splines, after MacKay's update of their amplitudes; and weights that keep their form."""
    model, splines, weights = density.model, [], []
    for spline, guess, fitted, left in zip(
        (model.scale, model.shape),
        (_SCALE_WIGGLE, _SHAPE_WIGGLE),
        model.split(density.weights)[2:],
        model.split(density.variances)[2:],
        strict=True,
    ):
        smooth, wiggles = np.split(fitted, [spline.smooth.shape[1]])
        squares = spline.amplitude**2 * wiggles @ wiggles + _PRIOR_WIGGLES * guess**2
        amplitude = np.sqrt(squares / ((1 - left[len(smooth) :]).sum() + _PRIOR_WIGGLES))
        splines.append(replace(spline, amplitude=amplitude))
        weights.append(np.concatenate([smooth, wiggles * spline.amplitude / amplitude]))
    return splines, weights


def scatter_correlation(latents: list[QuantileLatent]) -> Tensor:
    """That of the outputs' normal scores. Each is drawn within its interval, given the others."""
    if len(latents) == 1:
        return torch.ones(1, 1, dtype=torch.double)
    rng, scores = np.random.default_rng(0), np.stack([gp.run_scores.numpy() for gp in latents])
    draws = [np.eye(len(latents))]
    for _ in range(_NUM_SWEEPS):
        precision = np.linalg.inv(draws[-1])
        for j, latent in enumerate(latents):
            mean = scores[j] - precision[j] @ scores / precision[j, j]
            deviation = precision[j, j] ** -0.5
            low, high = ndtr((latent.run_intervals - mean) / deviation)
            drawn = mean + deviation * ndtri(rng.uniform(low, high).clip(1e-12, 1 - 1e-12))
            scores[j] = drawn.clip(*latent.run_intervals)
        products = scores @ scores.T + np.eye(len(latents))  # as if one more run had none
        correlation = products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))
        draws.append(correlation + _LEAST_EIGENVALUE * (np.eye(len(latents)) - correlation))
    return torch.from_numpy(np.mean(draws[_NUM_SWEEPS // 2 :], axis=0))
