"""Confidence intervals for a probability of failure, from plain runs or from weighted ones."""

from __future__ import annotations

import math

from scipy import special
from torch import Tensor


def runs_to_show(alpha: float, level: float) -> int:
    """The fewest plain runs that show τ <= alpha at this level, if none fails: about 3 / alpha."""
    return math.ceil(math.log(1 - level) / math.log1p(-alpha))


def upper_bound(failures: int, runs: int, level: float) -> float:
    """Clopper and Pearson's one-sided bound."""
    if failures == runs:
        return 1.0
    return float(special.betaincinv(failures + 1, runs - failures, level))


def clopper_pearson(failures: int, runs: int, level: float) -> tuple[float, float]:
    """Their interval. With no failure it has only an upper side, which then takes all the risk."""
    if not failures:
        return 0.0, upper_bound(0, runs, level)
    side = (1 + level) / 2
    return 1 - upper_bound(runs - failures, runs, side), upper_bound(failures, runs, side)


def stratified(
    weights: Tensor, failed: Tensor, is_expected: Tensor, unseen: float, error: float, level: float
) -> tuple[float, float]:
    """An interval about the weight of the runs that failed.

    That weight is the known mass of the strata that are expected to fail, less the passes there,
    plus the failures elsewhere. Both kinds of surprise are few, so each is bounded as a weighted
    Poisson count, and the errors add in squares.

    Args:
        weights: Of the `n` runs.
        failed: Whether each did.
        is_expected: Whether most of its stratum was expected to.
        unseen: The greatest weight that a failure which was missed may have.
        error: The standard error that comes from the masses.
        level: The confidence.
    """
    side, total = (1 + level) / 2, weights[failed].sum().item()
    heaviest = weights.where(is_expected, 0.0).max().item()
    fewer_failures, more_failures = _poisson_errors(weights[failed & ~is_expected], unseen, side)
    fewer_passes, more_passes = _poisson_errors(weights[~failed & is_expected], heaviest, side)
    of_masses = float(special.ndtri(side)) * error
    return (
        max(total - math.hypot(fewer_failures, more_passes, of_masses), 0.0),
        min(total + math.hypot(more_failures, fewer_passes, of_masses), 1.0),
    )


def _poisson_errors(weights: Tensor, unseen: float, side: float) -> tuple[float, float]:
    """How far the mean of a sum of weighted events may lie below and above the sum that was seen.

    The sum is taken as a gamma variable of the same mean and variance, with one more event of the
    weight `unseen` for the upper end. With equal weights, these are the exact bounds on a count.
    """

    def quantile(mean: float, variance: float, level: float) -> float:
        return variance and float(special.gammaincinv(mean**2 / variance, level)) * variance / mean

    total, squares = weights.sum().item(), weights.square().sum().item()
    upper = quantile(total + unseen, squares + unseen**2, side)
    return total - quantile(total, squares, 1 - side), upper - total
