"""Results that only say on which side of a value the output lies: clipped ones, and penalties.

References

.. [Minka2001] T. Minka. Expectation propagation for approximate Bayesian inference. UAI.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from botorch_qsi.models.kriging import Kriging
from botorch_qsi.models.latent import stable_cholesky
from botorch_qsi.problem import CriticalRegion

_PENALTY_GAP = 20  # times the range of all the other results
_LEAK_SCORE = 3.5


class Censoring(NamedTuple):
    """For each result: 0 if it is exact, or the side (±1) of `bounds` on which the output is."""

    sides: Tensor
    bounds: Tensor
    is_flag: Tensor  # whether the value may only mean "this run fails"


def find_censoring(X: Tensor, y: Tensor, region: CriticalRegion, index: int) -> Censoring:
    """Tell the clipped values and the penalties among one output's results."""
    values, lower, upper = y.numpy(), region.lower[index].item(), region.upper[index].item()
    limits = np.array([limit for limit in (lower, upper) if np.isfinite(limit)])
    sides, bounds, is_flag = np.zeros(len(y)), values.copy(), np.zeros(len(y), dtype=bool)
    distinct = values[np.unique(X.numpy(), axis=0, return_index=True)[1]]
    levels, counts = np.unique(distinct, return_counts=True)
    is_rarely_tied = (counts == 1).sum() >= 4 * ((counts > 1).sum() - 1)
    for level, count in zip(levels[counts > 1], counts[counts > 1], strict=True):
        side = 1 if level == levels[-1] else -1 if level == levels[0] else 0
        if level in limits:
            side = 1 if level == lower else -1  # a limit itself belongs to the box
        elif (side * (limits - level) > 0).any() or not (is_rarely_tied or count > len(y) / 4):
            side = 0
        sides[values == level] = side * (len(levels) > 1)
    for side, limit in (
        ((1, upper), (-1, lower)) if region.is_complement else _open_ends(lower, upper)
    ):
        if np.isfinite(limit):
            beyond = side * (values - limit)
            flagged = _far_out(beyond, side * values) | (
                np.isin(values, levels[counts > 1])
                & (beyond > 0)
                & (is_rarely_tied | (sides == side))
            )
            flagged &= len(levels) > 1
            sides[flagged], bounds[flagged], is_flag[flagged] = side, limit, True
            if not region.is_complement:
                is_flag |= (values == limit) & (sides == side)
    return Censoring(*map(torch.from_numpy, (sides, bounds, is_flag)))


def _open_ends(lower: float, upper: float) -> list[tuple[int, float]]:
    """The directions in which a box goes on for ever, with the limit at which it starts."""
    return [(1, lower)] * (upper == np.inf) + [(-1, upper)] * (lower == -np.inf)


def _far_out(beyond: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The failing results that lie beyond a gap far wider than the range of the rest."""
    order = np.argsort(beyond)
    ranked, own = beyond[order], values[order]
    gaps = np.diff(ranked)
    is_wide = gaps > _PENALTY_GAP * (np.maximum(ranked[:-1], 0) - min(ranked[0], 0))
    is_wide &= ranked[:-1] > ranked[0]
    if own[0] > 0:  # a heavy tail is no penalty, and its gaps are ordinary on a log scale
        is_wide &= own[1:] / own[:-1] > np.minimum(own[:-1] / own[0], 1e4)
    is_wide[: 1 if len(ranked) < 6 else 2] = False
    return beyond > ranked[is_wide.argmax()] if is_wide.any() else np.zeros(len(ranked), bool)


def propagate(
    prior: Tensor, values: Tensor, noise: Tensor, sides: Tensor, rounds: int = 12
) -> tuple[Tensor, Tensor, Tensor]:
    """Gaussian observations that stand in for one-sided ones, by expectation propagation.

    Args:
        prior: The `n x n` prior covariance, about an unknown constant.
        values: The `n` observed values, or bounds.
        noise: Their noise variances.
        sides: 0 for an exact value, and else the side of the bound on which the output is.
        rounds: Of updating all the stand-ins at once.

    Returns:
        The stand-ins' values and noise variances, and the log-probability of each one-sided
        observation given all the others.
    """
    own, size = sides != 0, prior.diagonal()
    sign, bounds = sides[own], values[own]
    z, variances = values.clone(), noise.clone()
    z[own], variances[own] = bounds + sign * size[own].sqrt() / 4, size[own]
    for _ in range(rounds):
        precision = _precision(prior, variances)
        diagonal = precision.diagonal()[own].clamp_min(1e-300)
        mean = z[own] - (precision @ z)[own] / diagonal
        variance = (1 / diagonal - variances[own]).clamp_min(1e-12 * size[own])
        deviation = (variance + noise[own]).sqrt()
        score = (sign * (mean - bounds) / deviation).clamp(-30, 5)
        log_probability = log_ndtr(score)
        hazard = torch.exp(-score.square() / 2 - log_probability) / (2 * torch.pi) ** 0.5
        share = hazard * (hazard + score)
        target = mean + sign * deviation * hazard / share
        # Half a step, as neighbours that all move at once would overshoot together.
        new, old = 0.5 / (deviation.square() / share - variance), 0.5 / variances[own]
        z[own], variances[own] = (new * target + old * z[own]) / (new + old), 1 / (new + old)
    return z, variances, log_probability


def tighten(
    prior: Tensor, z: Tensor, noise: Tensor, bounds: Tensor, sides: Tensor
) -> tuple[Tensor, Tensor]:
    """Stand-ins with the same posterior mean, which leave next to no mass beyond their bounds.

    A Gaussian with a cut-off normal law's moments leaks a tenth of its mass, which τ would count.
    """
    weights = _precision(prior, noise) @ z
    means = z - noise * weights
    caps = ((sides * (means - bounds)).relu() / _LEAK_SCORE).square() + 1e-6 * prior.diagonal()
    tight = noise.minimum(caps).where(sides != 0, noise)
    return means + tight * weights, tight


def _precision(prior: Tensor, noise: Tensor) -> Tensor:
    precision = torch.cholesky_inverse(stable_cholesky(prior + noise.diag(), prior.diagonal()))
    level = precision.sum(0)
    return precision - torch.outer(level, level) / level.sum()


class CensoredKriging(Kriging):
    """Kriging that knows how little a run will tell where its result would be one-sided.

    Attributes:
        clips: The `(side, bound)` beyond which values are not seen.
    """

    clips: Sequence[tuple[float, float]] = ()

    def _fantasy_noise(self, X: Tensor) -> Tensor:
        mean, variance = (own.view(X.shape[:-1]) for own in self.marginals(X.flatten(0, -2)))
        hidden = [ndtr(side * (mean - bound) / variance.sqrt()) for side, bound in self.clips]
        # The share of the variance that goes: all if the value is seen, and 2/π for a mere side.
        told = 1 - sum(hidden, 0 * mean) + sum(2.5 * own * (1 - own) for own in hidden) / 2
        return self.noise(X) + variance * (1 / told.clamp(1e-3, 1) - 1)
