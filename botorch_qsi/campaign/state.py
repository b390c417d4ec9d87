"""All that a study knows, as one immutable value: a change happens whole or not at all."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_qsi.campaign.stopping import Streak
from botorch_qsi.estimate.verification import Verification
from botorch_qsi.estimate.verification_result import VerificationResult
from botorch_qsi.models.averaging.selection import Selection
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.revision import RunValues, changes_only_alpha, revise_runs
from botorch_qsi.utils.checks import as_count, as_rows, as_variances

# A told point answers a pending one within this distance in the unit cube, so that it may have
# been rounded on its way through a text file.
SAME_POINT = 1e-3


class Failure(NamedTuple):
    """An evaluation that gave no result: the point, and what went wrong."""

    x: list[float]
    reason: str


@dataclass(frozen=True)
class Run:
    """One evaluation. It has outputs `y`, or the `reason` why it has none, or else is pending.

    A pending run's `extras` hold its seed, if it has one. In a stochastic problem, `table` counts
    the tables of old data, and says in which one the run came.
    """

    number: int
    x: list[float]
    y: list[float] | None = None
    noise: list[float] | None = None
    reason: str | None = None
    extras: dict[str, Any] = field(default_factory=dict)
    table: int | None = None

    @property
    def is_pending(self) -> bool:
        return self.y is None and self.reason is None

    def finished(self, y: list[float], noise: list[float], reason: str, extras: Any = None) -> Run:
        """With these outputs; or failed for `reason`, if they are not all finite."""
        if all(map(math.isfinite, y)):
            return Run(self.number, self.x, y, noise, extras=extras or {})
        return Run(self.number, self.x, reason=reason, extras=extras or {})


class Check(NamedTuple):
    """A verification whose runs are not all finished. They are numbered from `first` on."""

    first: int
    verification: Verification

    @property
    def numbers(self) -> range:
        return range(self.first, self.first + len(self.verification.X))


@dataclass(frozen=True, eq=False)
class State:
    """The runs in the order of their last change, and what the next choice starts from."""

    problem: QSIProblem
    runs: tuple[Run, ...] = ()
    last_number: int = 0
    num_asks: int = 0
    warm_start: tuple[Selection, ...] = ()
    dropped: tuple[Run, ...] = ()  # given up without a result, and not to be proposed again
    checks: tuple[Check, ...] = ()
    verdicts: tuple[VerificationResult, ...] = ()
    streaks: dict[str, Streak] = field(default_factory=dict)  # by `StoppingRule.goal`

    @cached_property
    def results(self) -> list[Run]:
        return [run for run in self.runs if run.y is not None]

    @cached_property
    def waiting(self) -> list[Run]:
        return [run for run in self.runs if run.is_pending]

    @cached_property
    def failures(self) -> list[Failure]:
        return [Failure(list(run.x), run.reason) for run in self.runs if run.reason is not None]

    @property
    def num_evaluations(self) -> int:
        """The number of finished runs, failed ones included."""
        return len(self.runs) - len(self.waiting)

    @cached_property
    def spent(self) -> float:
        """What the finished runs cost, failed ones included."""
        return self.cost([*self.results, *self.failures])

    @cached_property
    def supports_a_model(self) -> bool:
        """Whether there are two results at the last level."""
        return int(self.problem.space.is_last_level(self.points(self.results)).sum()) >= 2

    def cost(self, runs: Collection[Run | Failure]) -> float:
        """Of these runs, in runs of the last level."""
        if self.problem.fidelity is None:
            return float(len(runs))
        return math.fsum(self.problem.cost(self.points(runs)).tolist())

    @property
    def crashes_in_a_row(self) -> int:
        """How many runs have failed since the last result."""
        since = takewhile(lambda run: run.y is None, reversed(self.runs))
        return sum(run.reason is not None for run in since)

    def points(self, runs: Iterable[Run | Failure]) -> Tensor:
        """The `n x d` points of these runs."""
        return torch.tensor([run.x for run in runs], dtype=torch.double).view(-1, self.problem.dim)

    def outputs(self, name: str = "y") -> Tensor:
        """The `n x m` results, or with `"noise"` their known variances."""
        rows = [getattr(run, name) for run in self.results]
        return torch.tensor(rows, dtype=torch.double).view(-1, len(self.problem.output_names))

    def first_results(self, n: int) -> State:
        """The finished runs, as they were when the `n`-th result came in."""
        end = self.runs.index(self.results[n - 1]) + 1
        return State(self.problem, tuple(run for run in self.runs[:end] if not run.is_pending))

    def find_pending(self, X: Tensor) -> list[Run | None]:
        """For each point, the pending run that it answers. None is answered twice."""
        found: list[Run | None] = [None] * len(X)
        gaps = self.problem.space.distances(X, pending := self.points(self.waiting))
        gaps[self.problem.cost(X)[:, None] != self.problem.cost(pending)] = math.inf
        for row in (gaps <= SAME_POINT).any(-1).nonzero()[:, 0].tolist():
            if gaps[row].min() <= SAME_POINT:
                found[row] = self.waiting[column := int(gaps[row].argmin())]
                gaps[:, column] = math.inf
        return found

    def without(self, runs: Iterable[Run]) -> State:
        numbers = {run.number for run in runs}
        return replace(self, runs=tuple(run for run in self.runs if run.number not in numbers))

    def with_runs(self, runs: list[Run]) -> State:
        """Add runs, in place of any of the same number. Those of number 0 get the next ones."""
        last, numbered = self.last_number, []
        for run in runs:
            if not run.number:
                last += 1
            numbered.append(replace(run, number=run.number or last))
        return replace(self, runs=(*self.without(runs).runs, *numbered), last_number=last)

    def is_checking(self, run: Run) -> bool:
        """Whether the run belongs to a check that is unfinished."""
        return any(run.number in check.numbers for check in self.checks)

    def before_checks(self) -> State:
        """Without the runs of unfinished checks, which a model learns from only afterwards.

        So a script that was killed in a check chooses the same design again, and resumes it.
        """
        return self.without(filter(self.is_checking, self.runs)) if self.checks else self

    def concluded(self) -> State:
        """With a verdict for each check that is finished. One that lost a run gets none."""
        if not self.checks:
            return self
        known, crash = {run.number: run for run in self.runs}, [math.nan] * self.outputs().shape[1]
        checks, verdicts = [], list(self.verdicts)
        for check in self.checks:
            runs = [known[number] for number in check.numbers if number in known]
            if len(runs) < len(check.numbers):
                continue
            if any(run.is_pending for run in runs):
                checks.append(check)
            else:
                Y = [run.y or crash for run in runs]
                Yvar = [run.noise or [0.0] * len(crash) for run in runs]
                verdicts.append(check.verification.conclude(Y, Yvar))
        return replace(self, checks=tuple(checks), verdicts=tuple(verdicts))

    def revised(self, problem: QSIProblem) -> State:
        """The same runs, under their numbers, as runs of a changed problem. No fit is kept."""
        values = (RunValues(run.x, run.y, run.noise, run.extras) for run in self.runs)
        pairs = zip(self.runs, revise_runs(self.problem, problem, values), strict=True)
        runs = tuple(replace(run, **new._asdict()) for run, new in pairs)
        verdicts = self.verdicts
        if not changes_only_alpha(self.problem, problem):
            verdicts = tuple(replace(verdict, is_current=False) for verdict in verdicts)
        return State(problem, runs, self.last_number, self.num_asks, verdicts=verdicts)

    def to_record(self) -> dict[str, Any]:
        return {
            "problem": self.problem.to_record(),
            "runs": [
                {key: value for key, value in vars(run).items() if value not in (None, {})}
                for run in self.runs
            ],
            "verifications": [verdict.to_record() for verdict in self.verdicts],
            "checks": [{"first": first} | check.to_record() for first, check in self.checks],
            "streaks": {goal: streak._asdict() for goal, streak in self.streaks.items()},
            "last_number": self.last_number,
            "num_asks": self.num_asks,
            "warm_start": [selection.to_record() for selection in self.warm_start],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> State:
        problem = QSIProblem.from_record(record["problem"])
        runs = tuple(_read_run(run, problem) for run in record["runs"])
        if len({run.number for run in runs}) < len(runs):
            raise ValueError("two runs have one number")
        least = max((run.number for run in runs), default=0)
        return cls(
            problem,
            runs,
            max(as_count(record["last_number"], "last_number", least=0), least),
            as_count(record["num_asks"], "num_asks", least=0),
            tuple(map(Selection.from_record, record["warm_start"])),
            checks=tuple(
                Check(as_count(check["first"], "first"), Verification.from_record(check, problem))
                for check in record.get("checks", ())
            ),
            verdicts=tuple(map(VerificationResult.from_record, record.get("verifications", ()))),
            streaks={
                goal: Streak.from_record(streak)
                for goal, streak in record.get("streaks", {}).items()
            },
        )


def _read_run(record: dict[str, Any], problem: QSIProblem) -> Run:
    number = as_count(record["number"], "number")
    run = Run(number, as_rows([record["x"]], f"x of run {number}", problem.dim)[0].tolist())
    if "y" in record:
        y = as_rows([record["y"]], f"y of run {number}", len(problem.output_names))
        noise = as_variances([record["noise"]], f"noise of run {number}", y)
        run = replace(run, y=y[0].tolist(), noise=noise[0].tolist())
    elif "reason" in record:
        run = replace(run, reason=str(record["reason"]))
    table = as_count(record["table"], "table") if "table" in record else None
    return replace(run, extras=dict(record.get("extras", {})), table=table)
