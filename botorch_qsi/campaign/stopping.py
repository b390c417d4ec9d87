"""When a run has met its tolerances: on the set's error, on the best design's cost, or on τ."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_qsi.acquisition.region_search import RegionSearch
from botorch_qsi.estimate import QuantileSetEstimate
from botorch_qsi.estimate.decision import possible_saving
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.estimate.verification_result import VerificationResult
from botorch_qsi.estimate.volume import DesignSample
from botorch_qsi.integration.over_designs.objective import DesignFunction, Objective
from botorch_qsi.integration.over_uncertain.fixed_design import NEGLIGIBLE_TAU
from botorch_qsi.models import Surrogate
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import as_count, as_number, as_probability, as_tensor

# One low expected error may come from an overconfident fit, which the next results undo.
_CHECKS_IN_A_ROW = 3
_RUNS_PER_INPUT = 10  # before an empty set is believed: the paper's size of a start
_RUNS_TO_EXPLORE = 20  # beyond two for each input, before one fixed design's τ is believed
# Runs for which a settled τ waits on the search for a second region. Among many inputs, or where
# the simulator crashes, that search cannot be finished.
_MAX_WAIT = 36
_ROUNDING = 1e-3  # by which a mean may pass an interval of no width, as paths round far tails
_NUM_PROBES = 16  # designs at which a cost or a constraint is told from another


class Streak(NamedTuple):
    """What a stopping rule has seen so far. A study stores it, so that a later call goes on.

    Attributes:
        num_low: The number of checks in a row at which the tolerances held.
        worth: What the results cost at the last check, in runs of the last level.
        num_evaluations: The size of the study when a run last stopped on these tolerances.
        settled_worth: For one fixed design, `worth` when τ settled.
        settled_tau: The τ of each requirement then; empty if it has not settled.
    """

    num_low: int = 0
    worth: float = 0.0
    num_evaluations: int = 0
    settled_worth: float = 0.0
    settled_tau: tuple[float, ...] = ()

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Streak:
        return cls(
            as_count(record["num_low"], "num_low", least=0),
            as_number(record["worth"], "worth"),
            as_count(record["num_evaluations"], "num_evaluations", least=0),
            as_number(record["settled_worth"], "settled_worth"),
            tuple(as_tensor(record["settled_tau"], "settled_tau").tolist()),
        )


class StoppingRule:
    """Follows the expected error from check to check. `Study.run` describes the arguments.

    With a cost, runs go only where a cheaper safe design may lie, so the error over the whole box
    stays. Either tolerance then bounds what further runs might save, as a share of the best cost.
    With a constraint, only the designs that it allows count.

    Attributes:
        doubts: The estimate's diagnostic warnings at the last check. Any of them delays the stop.
        streak: The checks so far.
    """

    def __init__(
        self,
        problem: QSIProblem,
        tolerance: float | None,
        relative_tolerance: float | None,
        cost: DesignFunction | None = None,
        constraint: DesignFunction | None = None,
        verifications: Sequence[VerificationResult] = (),
    ) -> None:
        self._problem, self._objective = problem, Objective(problem, cost, constraint)
        self._absolute = _read(tolerance, "tolerance")
        self._relative = _read(relative_tolerance, "relative_tolerance")
        if tolerance is not None and not problem.design_dim:
            raise ValueError(
                "One fixed design has no set for `tolerance`. Use `relative_tolerance`."
            )
        self._verifications = verifications
        self.doubts: list[str] = []
        self.streak = Streak()
        self._estimate: QuantileSetEstimate | None = None

    @property
    def is_set(self) -> bool:
        return (self._absolute, self._relative) != (None, None)

    @property
    def is_met(self) -> bool:
        return self.streak.num_low >= _CHECKS_IN_A_ROW

    @property
    def has_estimate(self) -> bool:
        return self._estimate is not None

    @property
    def goal(self) -> str:
        """A name for the tolerances, the cost and the constraint, under which a streak is kept."""
        name = f"tolerance={self._absolute}, relative_tolerance={self._relative}"
        if not self._objective.is_given:
            return name
        values = torch.cat(self._objective(self._problem.design_points(_NUM_PROBES)))
        return f"{name}, objective={zlib.crc32(values.float().numpy().tobytes())}"

    def look_at(self, model: Surrogate) -> QuantileSetEstimate:
        """Make this model's estimate the one that is reported, without counting a check."""
        estimate = QuantileSetEstimate(model, self._problem, verifications=self._verifications)
        self.doubts, estimate.doubts = estimate.doubts, []  # reported once, at the end of the run
        self._estimate = estimate
        return estimate

    def check(self, model: Surrogate, worth: float) -> float:
        """Take note of a new model. Returns its expected error, roughly if that is still large.

        `worth` is what its results cost, in runs of the last level.
        """
        tau = self.look_at(model).tau_posterior
        is_trusted = not self.doubts
        if not self._problem.design_dim:
            error = tau.relative_error()
            is_low = self._is_final(tau, is_trusted and self._allows(1.0, error), worth)
            self._count(is_low, worth)
            return error
        rough = DesignSample.rough(tau, self._objective)
        volume, error = rough.volume(), rough.expected_error
        if self._objective.has_cost and volume:
            is_low = is_trusted and self._allows(1.0, possible_saving(tau, self._objective))
        else:
            # A rough error may be off by a factor of 2, and by one of its few hundred designs.
            least = error / 2 - min(0.003, volume / 10)
            is_low = is_trusted and (not volume or self._allows(volume, least))
            if is_low:
                designs = DesignSample(tau, objective=self._objective)
                volume, error = designs.volume(), designs.expected_error
                # An empty set's error is a share of the box too, and so is low from the start.
                is_early = not volume and worth < _RUNS_PER_INPUT * self._problem.dim
                is_low = self._allows(volume, error) and not is_early
        self._count(is_low, worth)
        return error

    def _count(self, is_low: bool, worth: float) -> None:
        num_low = self.streak.num_low + 1 if is_low else 0
        self.streak = self.streak._replace(num_low=num_low, worth=worth)

    def expected_error(self) -> float | None:
        """At the last check, if there was one."""
        if self._estimate is None:
            return None
        if not self._problem.design_dim:
            return self._estimate.relative_error()
        return DesignSample(self._estimate.tau_posterior, objective=self._objective).expected_error

    def _is_final(self, tau: TauPosterior, is_narrow: bool, worth: float) -> bool:
        """Whether one fixed design's τ is settled, and a second failure region was looked for."""
        means = tau.mean(self._problem.design_points(1))[0].clamp_min(NEGLIGIBLE_TAU)
        if not is_narrow or not _is_borne_out(tau, means):
            self.streak = Streak()
            return False
        # Intervals that are narrow, but do not agree from check to check, prove each other wrong.
        settled = means.new_tensor(self.streak.settled_tau)
        if not len(settled) or not self._allows(1.0, (settled / means - 1).abs().max().item()):
            self.streak = Streak(settled_worth=worth, settled_tau=tuple(means.tolist()))
        X = tau.predictive.train_X
        return worth >= _RUNS_TO_EXPLORE + 2 * self._problem.dim and (
            worth >= self.streak.settled_worth + _MAX_WAIT
            or RegionSearch(tau.predictive, means).is_done(X[self._problem.space.is_last_level(X)])
        )

    def _allows(self, volume: float, error: float) -> bool:
        return (self._absolute is None or error <= self._absolute) and (
            self._relative is None or (volume > 0 and error <= self._relative * volume)
        )


def _is_borne_out(tau: TauPosterior, means: Tensor) -> bool:
    """Whether one fixed design's τ rests on runs that failed, and not on the model's word alone."""
    highs = tau.interval(tau.problem.design_points(1), 0.9)[0, :, 1].clamp_min(NEGLIGIBLE_TAU)
    # A mean above the interval comes from a region that may fail, though it probably does not.
    if (means > highs * (1 + _ROUNDING)).any():
        return False
    # Beside a requirement that fails, one that never does is like a second region not found.
    has_failed = tau.has_failed()
    return bool(has_failed.any() and (has_failed | (highs <= NEGLIGIBLE_TAU)).all())


def _read(value: float | None, name: str) -> float | None:
    return None if value is None else as_probability(value, name)
