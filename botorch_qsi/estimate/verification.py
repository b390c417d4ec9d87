"""A check of one design by fresh runs: their points and weights, and then the verdict."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.estimate import verification_intervals as intervals
from botorch_qsi.estimate.chosen_design import in_words
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.estimate.verification_draws import draw
from botorch_qsi.estimate.verification_noise import Failures, read_failures
from botorch_qsi.estimate.verification_result import Finding, VerificationResult, result_of
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import as_count, as_tensor, as_variances
from botorch_qsi.utils.labels import as_named_rows, by_name
from botorch_qsi.utils.limits import MAX_OBSERVATIONS
from botorch_qsi.utils.points import in_chunks

DEFAULT_RUNS = 60
_PLAIN_SHARE = 0.25  # 15 of 60 runs find a region that holds a quarter of S, 99 times in 100
_PLAIN_SHARE_IF_STOCHASTIC = 0.5  # there, the interval reaches at least up to their own bound
_LEVEL = 0.95
_FALSE_ALARM = 0.01  # of each of the three ways to contradict a model that is right
_FAR_RANKS = 2  # a rank this many times that of any failure, expected or seen, is far from them all
_NOTABLE = 0.05  # of the model's τ: a stratum that holds this much may fail, whatever its rank


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """The runs that check one design. Make them all, and give their results to `conclude`.

    Attributes:
        X: The `n x d` points, at the last level of any fidelity.
        weights: Their `n` weights. The weight of those that fail is an unbiased estimate of τ.
        is_plain: Whether each was drawn from the law itself, with no regard to the model.
    """

    problem: QSIProblem
    X: Tensor
    weights: Tensor
    is_plain: Tensor
    # What the model said beforehand of each requirement, as `k x ...`. See also `Draws`.
    _predicted: Tensor  # E[τ], and the ends of a wide credible interval
    _chances: Tensor  # that each run fails
    _is_expected: Tensor
    _ranks: Tensor
    _reaches: Tensor
    _notable: Tensor  # the greatest weight in a stratum that holds a notable part of τ
    _errors: Tensor
    # The variances of measurement noise that are known beforehand: one, or `n x m`.
    _noise: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.double))

    @property
    def x(self) -> Tensor:
        """The `d_x` values of the design."""
        return self.X[0, : self.problem.design_dim]

    def with_noise(self, variances: Tensor) -> Verification:
        """The same check, of results with at least these `n x m` variances of measurement noise."""
        return replace(self, _noise=variances)

    def conclude(self, Y: Any, Yvar: Any = None) -> VerificationResult:
        """The verdict, from the results at `X`.

        Args:
            Y: The `n` or `n x m` results. NaN is a crash, and so a failure.
            Yvar: The variance of their measurement noise, which does not count as failure: one
                number, or one for each result.
        """
        problem = self.problem
        Y = as_named_rows(Y, "Y", problem.output_names, finite=False)
        if len(Y) != len(self.X):
            raise ValueError(f"`Y` has {len(Y)} rows, but the check has {len(self.X)} runs.")
        crashed = ~Y.isfinite().all(-1)
        noise = self._noise.expand_as(Y)
        if Yvar is not None:
            given = as_variances(by_name(Yvar, problem.output_names, "Yvar"), "Yvar", Y)
            if problem.stochastic and given.nan_to_num().any():
                raise ValueError("With `stochastic=True` all scatter is risk: leave out `Yvar`.")
            noise = noise.maximum(given)
        failures = read_failures(problem, self.X, Y, noise)
        findings = [self._finding(k, own) for k, own in enumerate(failures)]
        counts = len(Y), int(self.is_plain.sum()), int(crashed.sum())
        return result_of(problem, self.x, findings, *counts)

    def _finding(self, k: int, failures: Failures) -> Finding:
        def plain_bound(failed: Tensor) -> float:
            plain = failed[self.is_plain]
            return intervals.upper_bound(int(plain.sum()), len(plain), _LEVEL)

        low, high = self._interval(k, failures, _LEVEL)
        estimate = min(math.fsum(self.weights[failures.likely].tolist()), 1.0)
        return Finding(
            min(estimate, high) if failures.num_near else estimate,
            (low, high),
            failures.upper_bound(plain_bound),
            self._predicted[k, 0].item(),
            self._agrees(k, failures),
            int(failures.likely[self.is_plain].sum()),
            failures.num_near,
        )

    def _interval(self, k: int, failures: Failures, level: float) -> tuple[float, float]:
        low = self._interval_without_noise(k, failures.certain, level)[0]
        high = failures.upper_bound(lambda runs: self._interval_without_noise(k, runs, level)[1])
        return low, high

    def _interval_without_noise(self, k: int, failed: Tensor, level: float) -> tuple[float, float]:
        if self.is_plain.all():
            return intervals.clopper_pearson(int(failed.sum()), len(failed), level)
        # A failure may have been missed in any stratum that is not far from the known ones, or
        # that the highest τ which the model allows would reach.
        ranks, weights = self._ranks[k], self.weights
        last = ranks.where(failed, 0.0).max().maximum(self._reaches[k])
        following = ranks.where(ranks > last, 1.0).min()
        near = weights[ranks <= following.maximum(_FAR_RANKS * last).maximum(self._predicted[k, 2])]
        unseen, error = near.max().maximum(self._notable[k]).item(), self._errors[k].item()
        low, high = intervals.stratified(
            weights, failed, self._is_expected[k], unseen, error, level
        )
        if self.problem.stochastic:  # any run may fail by a rare draw, which no model has seen
            plain = failed[self.is_plain]
            bound = intervals.upper_bound(int(plain.sum()), len(plain), (1 + level) / 2)
            high = max(high, bound)
        return low, high

    def _agrees(self, k: int, failures: Failures) -> bool:
        """Whether the two intervals meet, and no run failed far off where the model saw no risk."""
        risk = _FALSE_ALARM / len(self._predicted)
        low, high = self._interval(k, failures, 1 - risk)
        _, least, most = self._predicted[k].tolist()
        if not (low <= most and least <= high):
            return False
        if self.problem.stochastic:  # no place is safe from a rare draw, so only their count tells
            return True
        chances, order = self._chances[k].sort()
        # The chance that any of the runs up to each fails, with equal chances taken together.
        together = chances.cumsum(0)[torch.searchsorted(chances, chances, right=True) - 1]
        is_far = self._ranks[k] > _FAR_RANKS * max(most, self._reaches[k].item())
        is_surprise = (failures.certain & is_far)[order] & (together < risk)
        return not is_surprise.any()

    def to_record(self) -> dict[str, Any]:
        return {part.name.lstrip("_"): getattr(self, part.name).tolist() for part in _parts()}

    @classmethod
    def from_record(cls, record: dict[str, Any], problem: QSIProblem) -> Verification:
        names = [part.name.lstrip("_") for part in _parts()]
        record = {"noise": 0.0} | record
        values = [as_tensor(record[name], name) for name in names]
        pairs = zip(names, values, strict=True)
        return cls(problem, *(part > 0 if name.startswith("is_") else part for name, part in pairs))

    def __repr__(self) -> str:
        where = f" at {in_words(self.problem, self.x)}" if len(self.x) else ""
        return f"A check by {len(self.X)} runs{where}"


def _parts() -> tuple[Any, ...]:
    return fields(Verification)[1:]


def count_runs(problem: QSIProblem, runs: int | None, exact: bool, room: int) -> int:
    """The number of runs in a check, if there is room for so many results."""
    if exact not in (True, False):
        raise ValueError(f"`exact` must be True or False, not {exact!r}.")
    alphas = [entry.alpha for entry in problem.requirements if entry.alpha is not None]
    if runs is None and exact and alphas:
        count = intervals.runs_to_show(min(alphas), _LEVEL)
        cause = f"To show alpha = {min(alphas):g} with `exact=True` takes {count} runs"
    else:
        count = DEFAULT_RUNS if runs is None else as_count(runs, "runs")
        cause = f"`runs` is {count}"
    if count > room:
        advice = "Give fewer `runs`" + (", or leave out `exact`." if exact else ".")
        raise ValueError(
            f"{cause}, but the limit of {MAX_OBSERVATIONS} results leaves room for {room}. {advice}"
        )
    return count


def plan(tau: TauPosterior, x: Tensor, runs: int, exact: bool, seed: int) -> Verification:
    """So many runs at the `1 x d_x` design."""
    problem, predictive, rng = tau.problem, tau.predictive, np.random.default_rng(seed)
    _check_design(problem, x)
    means = tau.mean(x)[0]
    # A simulator's own draws cannot be guided.
    share = _PLAIN_SHARE_IF_STOCHASTIC if problem.stochastic else _PLAIN_SHARE
    num_plain = runs if exact or not problem.law.dim else math.ceil(share * runs)
    draws = draw(predictive, x, means, num_plain, runs - num_plain, rng)
    chances = torch.stack([_chances(part, x, draws.s) for part in predictive.by_requirement])
    is_notable = chances * draws.masses > _NOTABLE * draws.taus[:, None]
    # In any order: runs that crash in one region must not come in a row, as in an outage.
    order = torch.from_numpy(rng.permutation(runs))
    return Verification(
        problem,
        problem.space.rows(x, draws.s[order])[0],
        draws.weights[order],
        order < num_plain,
        torch.cat([means[:, None], tau.interval(x, 1 - _FALSE_ALARM)[0]], dim=-1),
        chances[:, order],
        draws.is_expected[:, order],
        draws.ranks[:, order],
        draws.reaches,
        (draws.weights * is_notable).amax(-1),
        draws.errors,
    )


def _check_design(problem: QSIProblem, x: Tensor) -> None:
    row = problem.space.box[:1].clone()
    row[:, : problem.design_dim] = x
    if not problem.space.contains(row) or problem.space.constraint(x) > 0:
        raise ValueError(
            f"The design {in_words(problem, x[0])} is not among those that the problem's ranges, "
            "catalogues and constraint allow."
        )


def _chances(predictive: Predictive, x: Tensor, s: Tensor) -> Tensor:
    """That a run fails at each of `n x d_s` values, over the model's doubt and any own scatter."""
    values, weights = predictive.law.listed(s, s.new_ones(len(s)))
    points = predictive.points(x, values)[0]
    chances = in_chunks(predictive.probability, points, len(predictive.train_X))
    return (chances * weights).view(len(s), -1).sum(-1)
