"""What fresh runs say about one design, in numbers and in words."""

from __future__ import annotations

import html
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from botorch_qsi.estimate.chosen_design import in_words
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.calling import design_values
from botorch_qsi.problem.requirement import Requirement


@dataclass(frozen=True, repr=False)
class VerificationResult:
    """The verdict of fresh runs on one design. It prints as a few sentences.

    With a risk for each spec, the probabilities and the interval are dicts by requirement.

    Attributes:
        values: The design, by name.
        critical_probability: The weighted share of the runs that failed or crashed. It is unbiased,
            unless measurement noise leaves some runs unclear.
        interval: A 95% confidence interval. If the model guided the runs of a deterministic
            simulator, it leaves out failures far from any that were expected or seen.
        plain_bound: The 95% upper bound from the plain draws alone, which needs no model.
        predicted: The probability that the model gave before these runs.
        agrees: Whether the runs bear the model out, within the doubts of both.
        num_runs: All runs.
        num_plain: Those that were drawn from the law itself.
        num_crashed: Those that gave no result.
        sentence: All that in words.
        is_current: False once the study's problem has been revised.
    """

    values: dict[str, Any]
    critical_probability: float | dict[str, float]
    interval: tuple[float, float] | dict[str, tuple[float, float]]
    plain_bound: float | dict[str, float]
    predicted: float | dict[str, float]
    agrees: bool
    num_runs: int
    num_plain: int
    num_crashed: int
    sentence: str
    is_current: bool = True
    # The requirements that were checked, if known. They are not a field, so that the fields stay
    # plain data which can be stored and compared.
    checked_requirements: ClassVar[list[Requirement] | None] = None

    def with_requirements(self, problem: QSIProblem) -> VerificationResult:
        """A copy that knows it checked this problem, and so can be applied to other limits."""
        result = replace(self)
        object.__setattr__(result, "checked_requirements", problem.requirements)
        return result

    def to_record(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> VerificationResult:
        ends = record["interval"]
        ends = {k: tuple(v) for k, v in ends.items()} if isinstance(ends, dict) else tuple(ends)
        return replace(cls(**record), interval=ends)

    def __repr__(self) -> str:
        note = "" if self.is_current else "This check is of the problem before it was revised. "
        return f"{note}{self.sentence}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>"


class Finding(NamedTuple):
    """The same, for one requirement."""

    critical_probability: float
    interval: tuple[float, float]
    plain_bound: float
    predicted: float
    agrees: bool
    num_plain_failures: int
    num_near: int = 0  # runs that measurement noise may have moved across a limit


def result_of(
    problem: QSIProblem,
    x: Tensor,
    findings: list[Finding],
    num_runs: int,
    num_plain: int,
    num_crashed: int,
) -> VerificationResult:
    """The verdict on the `d_x` values x, from a finding for each requirement."""

    def by_requirement(name: str) -> Any:
        values = [getattr(finding, name) for finding in findings]
        names = [requirement.name for requirement in problem.requirements]
        return dict(zip(names, values, strict=True)) if problem.has_risk_per_spec else values[0]

    return VerificationResult(
        design_values(problem, x.tolist()),
        by_requirement("critical_probability"),
        by_requirement("interval"),
        by_requirement("plain_bound"),
        by_requirement("predicted"),
        all(finding.agrees for finding in findings),
        num_runs,
        num_plain,
        num_crashed,
        _sentence(problem, x, findings, num_runs, num_plain, num_crashed),
    ).with_requirements(problem)


def _sentence(
    problem: QSIProblem,
    x: Tensor,
    findings: list[Finding],
    num_runs: int,
    num_plain: int,
    num_crashed: int,
) -> str:
    where = f" at {in_words(problem, x)}" if len(x) else ""
    words, bounds = [f"A check made {num_runs} fresh runs{where}."], []
    if num_crashed:
        words.append(f"{num_crashed} crashed, and a crash counts as a failure here.")
    for requirement, finding in zip(problem.requirements, findings, strict=True):
        subject = f" for {requirement.name}" if problem.has_risk_per_spec else ""
        (low, high), alpha, verdict = finding.interval, requirement.alpha, ""
        if alpha is not None:
            verdict = (
                "is within" if high <= alpha else "is above" if low > alpha else "may be above"
            )
            verdict = f", which {verdict} alpha = {alpha:g}"
        words.append(
            f"They put the probability of failure{subject} at {finding.critical_probability:.3g} "
            f"(95% interval {low:.3g} to {high:.3g}){verdict}. That "
            f"{'agrees with' if finding.agrees else 'contradicts'} the model, which had said "
            f"{finding.predicted:.3g}."
        )
        if finding.num_near:
            words.append(
                f"{finding.num_near} of the results lie within measurement noise of a limit. "
                "Given enough runs, a regression on the check itself judges those, and the "
                "interval allows for either outcome wherever that is unclear."
            )
        bounds.append(f"{finding.plain_bound:.2g}{subject} ({finding.num_plain_failures} failed)")
    if num_plain == num_runs:
        is_noisy = any(finding.num_near for finding in findings)
        reason = "" if is_noisy else ", so the interval needs no model"
        words.append(f"All were plain draws from the law{reason}.")
    else:
        scope = (
            "but not the simulator's own draws, so the interval allows for failures anywhere"
            if problem.stochastic
            else "and the interval leaves out failures far from where it looked"
        )
        words.append(
            f"The model placed {num_runs - num_plain} of the runs, {scope}. The {num_plain} plain "
            f"draws alone cannot rule out a probability of up to {', or '.join(bounds)}."
        )
    return " ".join(words)
