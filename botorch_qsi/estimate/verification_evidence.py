"""What finished verifications show about a problem, which may differ from the one they checked."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from botorch_qsi.estimate.verification_result import VerificationResult
from botorch_qsi.problem import CriticalRegion, QSIProblem
from botorch_qsi.problem.requirement import Requirement
from botorch_qsi.utils.checks import check_type

_SAME_DESIGN = 1e-6  # of each range: a search that is repeated may differ by rounding


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one verification shows about one requirement.

    Attributes:
        x: The `d_x` values of the design.
        estimate: The verification's estimate of τ.
        low: The lower end of its 95% interval.
        high: The upper end.
        num_runs: The number of runs behind these figures.
        crash_share: The share of runs that crashed, if the problem does not count crashes as
            failures. A verification always does, so no model could explain this part of τ.
    """

    x: Tensor
    estimate: float
    low: float
    high: float
    num_runs: int
    crash_share: float


def read_verifications(verifications: Any) -> list[VerificationResult]:
    """The user's results, without those that predate a revision of the problem."""
    results = list(verifications) if isinstance(verifications, Iterable) else [verifications]
    for index, result in enumerate(results):
        check_type(result, f"verifications[{index}]", VerificationResult)
    return [result for result in results if result.is_current]


def design_of(result: VerificationResult, problem: QSIProblem) -> Tensor:
    """The `d_x` values of the design that was verified."""
    if set(result.values) != set(problem.design_names):
        raise ValueError(
            f"`verifications` holds a check of the design inputs {list(result.values)}, but the "
            f"problem has {problem.design_names}."
        )
    return problem.read_designs(result.values, "verifications").flatten()


def is_same_design(problem: QSIProblem, x: Tensor, other: Tensor) -> Tensor:
    """Whether each of `... x d_x` designs equals the other one, up to rounding."""
    slack = _SAME_DESIGN * problem.design_bounds.diff(dim=0)[0]
    return ((x - other).abs() <= slack).all(-1)


def evidence_on(
    requirement: Requirement, problem: QSIProblem, results: Sequence[VerificationResult]
) -> list[Evidence]:
    """The evidence on one of the problem's requirements.

    A checked requirement bounds this one's τ from below if each of its failures is also a failure
    here, as under tighter limits. It bounds τ from above only if the limits are the same.
    """
    found = []
    for result in results:
        x = design_of(result, problem)
        crash_share = 0.0 if problem.crash_fails else result.num_crashed / result.num_runs
        candidates = []
        for checked in _checked_requirements(result, problem):
            if _is_subset(checked.region, requirement.region):
                estimate = _entry(result.critical_probability, checked)
                low, high = _entry(result.interval, checked)
                high = high if _is_subset(requirement.region, checked.region) else 1.0
                candidates.append(Evidence(x, estimate, low, high, result.num_runs, crash_share))
        if candidates:
            found.append(max(candidates, key=lambda entry: (entry.low, -entry.high)))
    return found


def _checked_requirements(result: VerificationResult, problem: QSIProblem) -> list[Requirement]:
    """A result that was read from a record is taken to be of this problem's requirements."""
    checked = result.checked_requirements or problem.requirements
    names = [requirement.name for requirement in checked]
    keys = list(result.interval) if isinstance(result.interval, dict) else names[:1]
    if keys != names or checked[0].region.num_outputs != len(problem.output_names):
        raise ValueError(
            f"`verifications` holds a check of other outputs than the problem's, "
            f"{problem.output_names}, or of other groups of them."
        )
    return checked


def _entry(figures: Any, requirement: Requirement) -> Any:
    return figures[requirement.name] if isinstance(figures, dict) else figures


def _is_subset(inner: CriticalRegion, outer: CriticalRegion) -> bool:
    """Whether the first region lies in the second, ignoring their boundaries."""
    if inner.is_complement == outer.is_complement:
        small, large = (outer, inner) if inner.is_complement else (inner, outer)
        return bool(((large.lower <= small.lower) & (small.upper <= large.upper)).all())
    if outer.is_complement:  # a box lies outside another if they are apart along any output
        return bool(((inner.upper <= outer.lower) | (outer.upper <= inner.lower)).any())
    # The outside of a box lies in another box only if both regions are half-spaces.
    inner_limits = inner.lower.isfinite().sum() + inner.upper.isfinite().sum()
    outer_limits = outer.lower.isfinite().sum() + outer.upper.isfinite().sum()
    is_above = outer.lower.isfinite() & inner.upper.isfinite() & (outer.lower <= inner.upper)
    is_below = outer.upper.isfinite() & inner.lower.isfinite() & (inner.lower <= outer.upper)
    return bool(inner_limits == outer_limits == 1 and (is_above | is_below).any())
