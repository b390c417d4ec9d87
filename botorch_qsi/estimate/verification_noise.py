"""Which runs of a check have failed, if their results carry measurement noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy import special
from torch import Tensor

from botorch_qsi.models import fit_surrogate
from botorch_qsi.problem import CriticalRegion, QSIProblem
from botorch_qsi.problem.diagnostics import units_checked

_RISK = 0.025  # that noise moves any result of a check by more than its margin, towards one side
_RUNS_PER_INPUT = 10  # the usual least size for a regression
_MAX_FITTED = 300  # runs in one regression, whose time grows as their cube


class Failures(NamedTuple):
    """For each of `n` runs, whether it failed. Without noise, the four tensors are equal.

    Attributes:
        certain: It crashed, or it fails by more than noise can explain.
        likely: It fails, at the best estimate of its outputs.
        possible: It fails, or passes by less than noise can explain.
        measured: It fails as it was measured.
        num_near: The number of results that lie within their noise of a limit.
        is_half_space: Whether the critical region is a half-space, or a union of them.
    """

    certain: Tensor
    likely: Tensor
    possible: Tensor
    measured: Tensor
    num_near: int
    is_half_space: bool

    def upper_bound(self, bound: Callable[[Tensor], float]) -> float:
        """An upper bound on τ, from a function that bounds the probability of the marked runs."""
        high = bound(self.possible)
        if not self.is_half_space:
            return high
        # With symmetric noise, at least half of the true failures are also measured as failures.
        return min(high, 2 * bound(self.measured))


class Readings(NamedTuple):
    """`n x m` values of the outputs, and how far each may be from the truth."""

    values: Tensor
    margins: Tensor

    def is_clear(self, region: CriticalRegion) -> Tensor:
        """Whether each run is on one side of the limits, whatever its error."""
        low, high = self.values - self.margins, self.values + self.margins
        is_within = ((region.lower <= low) & (high <= region.upper)).all(-1)
        return is_within | ((high < region.lower) | (region.upper < low)).any(-1)


def read_failures(problem: QSIProblem, X: Tensor, Y: Tensor, variances: Tensor) -> list[Failures]:
    """For each requirement, from `n x m` results with Gaussian noise. NaN is a crash."""
    crashed = ~Y.isfinite().all(-1)
    score = -float(special.ndtri(_RISK / Y.numel()))
    raw = smoothed = Readings(Y, score * variances.sqrt())
    if not all((raw.is_clear(entry.region) | crashed).all() for entry in problem.requirements):
        smoothed = _smoothed(problem, X, raw, variances, score)
    found = []
    for region in (requirement.region for requirement in problem.requirements):
        measured, stands = region.contains(Y) | crashed, raw.is_clear(region) | crashed
        likely = measured.where(stands, region.contains(smoothed.values))
        is_clear = stands | smoothed.is_clear(region)
        num_limits = int(region.lower.isfinite().sum() + region.upper.isfinite().sum())
        is_half_space = region.is_complement or num_limits == 1
        bounds = likely & is_clear, likely, likely | ~is_clear
        found.append(Failures(*bounds, measured, int((~stands).sum()), is_half_space))
    return found


@torch.no_grad()
def _smoothed(
    problem: QSIProblem, X: Tensor, raw: Readings, variances: Tensor, score: float
) -> Readings:
    """With most of the noise removed by a regression on these runs alone.

    A result that the regression does not explain stays as it was measured.
    """
    problem = problem.without_fidelity  # all the runs are of the last level
    X = X[:, : problem.dim]
    values, margins = raw.values.clone(), raw.margins.clone()
    finite = values.isfinite().all(-1).nonzero()[:, 0]
    if len(finite) < _RUNS_PER_INPUT * problem.law.dim:
        return raw
    for rows in finite.tensor_split(math.ceil(len(finite) / _MAX_FITTED)):
        with units_checked(), torch.enable_grad():
            model = fit_surrogate(X[rows], values[rows], problem, train_Yvar=variances[rows])
        posterior: Any = model.posterior(X[rows, None])
        mean, margin = posterior.mean[:, 0], score * posterior.variance[:, 0].sqrt()
        is_better = ((mean - values[rows]).abs() <= margins[rows]) & (margin < margins[rows])
        values[rows] = mean.where(is_better, values[rows])
        margins[rows] = margin.where(is_better, margins[rows])
    return Readings(values, margins)
