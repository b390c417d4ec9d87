"""All that a study knows, as one immutable value: a change happens whole or not at all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_qsi.models.selection import Selection
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import as_count, as_rows, as_variances
from botorch_qsi.utils.points import unit_distances

# A told point answers a pending one within this distance in the unit cube, so that it may have
# been rounded on its way through a text file.
SAME_POINT = 1e-3


class Failure(NamedTuple):
    """An evaluation that gave no result: the point, and what went wrong."""

    x: list[float]
    reason: str


@dataclass(frozen=True, eq=False)
class State:
    problem: QSIProblem
    X: Tensor
    Y: Tensor
    Yvar: Tensor
    pending: Tensor
    failures: tuple[Failure, ...] = ()
    num_asks: int = 0
    warm_start: tuple[Selection, ...] = ()

    @classmethod
    def empty(cls, problem: QSIProblem) -> State:
        X = problem.bounds[:0]
        Y = X.new_zeros(0, problem.critical_region.num_outputs)
        return cls(problem, X, Y, Y, X)

    @property
    def failed(self) -> Tensor:
        return as_rows([failure.x for failure in self.failures], "failed", self.problem.dim)

    @property
    def taken(self) -> Tensor:
        return torch.cat([self.X, self.pending, self.failed])

    def first_results(self, n: int) -> State:
        return State(self.problem, self.X[:n], self.Y[:n], self.Yvar[:n], self.pending[:0])

    def with_pending(self, X: Tensor) -> State:
        return replace(self, pending=torch.cat([self.pending, X]))

    def without_pending(self, X: Tensor) -> State:
        pending = self.pending
        for point in X:
            gaps = unit_distances(point[None], pending, self.problem.bounds)[0]
            if len(pending) and gaps.min() <= SAME_POINT:
                pending = pending[torch.arange(len(pending)) != gaps.argmin()]
        return replace(self, pending=pending)

    def with_results(self, X: Tensor, Y: Tensor, Yvar: Tensor, reason: str) -> State:
        """Add results. Rows of Y that are not finite become failures, for `reason`."""
        is_good = Y.isfinite().all(-1)
        return replace(
            self.without_pending(X),
            X=torch.cat([self.X, X[is_good]]),
            Y=torch.cat([self.Y, Y[is_good]]),
            Yvar=torch.cat([self.Yvar, Yvar[is_good]]),
            failures=self.failures + tuple(Failure(x, reason) for x in X[~is_good].tolist()),
        )

    def to_record(self) -> dict[str, Any]:
        return {
            "problem": self.problem.to_record(),
            "X": self.X.tolist(),
            "Y": self.Y.tolist(),
            "Yvar": self.Yvar.tolist(),
            "pending": self.pending.tolist(),
            "failed": [failure._asdict() for failure in self.failures],
            "num_asks": self.num_asks,
            "warm_start": [selection.to_record() for selection in self.warm_start],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> State:
        problem = QSIProblem.from_record(record["problem"])
        X = as_rows(record["X"], "X", problem.dim)
        Y = as_rows(record["Y"], "Y", problem.critical_region.num_outputs)
        if len(X) != len(Y):
            raise ValueError(f"`X` has {len(X)} rows but `Y` has {len(Y)}.")
        failed = as_rows([entry["x"] for entry in record["failed"]], "failed", problem.dim)
        reasons = [str(entry["reason"]) for entry in record["failed"]]
        return cls(
            problem,
            X,
            Y,
            as_variances(record["Yvar"], "Yvar", Y),
            as_rows(record["pending"], "pending", problem.dim),
            tuple(map(Failure, failed.tolist(), reasons)),
            as_count(record["num_asks"], "num_asks", least=0),
            tuple(map(Selection.from_record, record["warm_start"])),
        )
