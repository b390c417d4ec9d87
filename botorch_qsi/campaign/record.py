"""What can be read from a campaign: its runs, its model and its answers."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from botorch_qsi.campaign import sheets
from botorch_qsi.campaign.history import History, PastAnswer
from botorch_qsi.campaign.journal import Journal
from botorch_qsi.campaign.locking import locked
from botorch_qsi.campaign.planner import Planner
from botorch_qsi.campaign.state import Failure, State
from botorch_qsi.estimate import QuantileSetEstimate
from botorch_qsi.estimate.verification_evidence import design_of, is_same_design
from botorch_qsi.estimate.verification_result import VerificationResult
from botorch_qsi.models import Surrogate
from botorch_qsi.problem import CriticalRegion, QSIProblem
from botorch_qsi.problem.requirement import Alpha
from botorch_qsi.utils.checks import as_count

if TYPE_CHECKING:
    import pandas as pd


class Record:
    """The part of a campaign that changes no run."""

    def __init__(self, planner: Planner, journal: Journal) -> None:
        self._planner, self._journal = planner, journal
        self._history = History(planner)
        self._estimate: QuantileSetEstimate | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_estimate": None, "_history": History(self._planner)}

    @property
    def problem(self) -> QSIProblem:
        """The problem."""
        return self._planner.problem

    @property
    def seed(self) -> int:
        """The seed, whether given or drawn."""
        return self._planner.seed

    @property
    def num_initial(self) -> int:
        """The number of runs in the space-filling start, at all levels together."""
        return self._planner.num_initial

    @property
    def train_X(self) -> Tensor:
        """The `n x d` points that gave a result."""
        state = self._state
        return state.points(state.results)

    @property
    def train_Y(self) -> Tensor:
        """Their `n x m` results."""
        return self._state.outputs()

    @property
    def train_Yvar(self) -> Tensor:
        """Their `n x m` known noise variances."""
        return self._state.outputs("noise")

    @property
    def pending_X(self) -> Tensor:
        """The points that were asked and are not yet told."""
        state = self._state
        return state.points(state.waiting)

    @property
    def failures(self) -> list[Failure]:
        """The evaluations that gave no result, each with its point `x` and its `reason`."""
        return list(self._state.failures)

    @property
    def num_evaluations(self) -> int:
        """The number of finished evaluations, failed ones included."""
        return self._state.num_evaluations

    @property
    def spent(self) -> float:
        """What those evaluations cost, in runs of the last level. The budget counts the same."""
        return self._state.spent

    @property
    def verifications(self) -> list[VerificationResult]:
        """The verdicts of `verify`, the latest last."""
        return [
            result.with_requirements(self.problem) if result.is_current else result
            for result in self._state.verdicts
        ]

    @property
    def path(self) -> Path | None:
        """The study's file, if it has one."""
        return self._journal.path

    @property
    @locked
    def model(self) -> Surrogate:
        """The surrogate, fitted to all results so far, but for those of an unfinished `verify`."""
        return self._planner.model(self._state)

    @locked
    def estimate(
        self,
        *,
        alpha: Alpha = None,
        specs: Mapping[str, Any] | None = None,
        critical_region: CriticalRegion | None = None,
        num_results: int | None = None,
        **options: Any,
    ) -> QuantileSetEstimate:
        """What the results say about Γ, or about another question on the same simulator.

        Args:
            alpha: Another risk, or a dict with one for each spec, as in `QSIProblem.replace`.
            specs: Other limits for the outputs named.
            critical_region: A whole other C.
            num_results: Use only this many of the first results, to look back.
            **options: As in `QuantileSetEstimate`. By default, `verifications` are the study's.
        """
        state, problem = self._state, self.problem
        if num_results is not None and num_results != len(state.results):
            state = state.first_results(as_count(num_results, "num_results", len(state.results)))
        if (alpha, specs, critical_region) != (None, None, None):
            problem = problem.replace(alpha=alpha, specs=specs, critical_region=critical_region)
        is_current = state is self._state and problem is self.problem
        model = self.model if is_current else self._planner.fit(state, problem)
        results = self._verifications_in(state)
        if not is_current or options:
            options.setdefault("verifications", results)
            return QuantileSetEstimate(model, problem, **options)
        kept = self._estimate
        # A check whose runs all crashed adds a verification but leaves the model as it was.
        if kept is None or kept.model is not model or kept.verifications != results:
            kept = self._estimate = QuantileSetEstimate(model, problem, verifications=results)
        return kept

    def _verifications_in(self, state: State) -> list[VerificationResult]:
        """The verifications of the current problem that were finished in this earlier state."""
        results = [result for result in self.verifications if result.is_current]
        if state is self._state:
            return results
        designs = state.points(state.runs)[:, : self.problem.design_dim]
        finished: list[VerificationResult] = []
        for result in results:
            num_runs = is_same_design(self.problem, designs, design_of(result, self.problem)).sum()
            earlier = sum(other.num_runs for other in finished if other.values == result.values)
            if num_runs < earlier + result.num_runs:
                break
            finished.append(result)
        return finished

    @locked
    def past_answer(self, num_results: int) -> PastAnswer:
        """Roughly, the `volume` and the `expected_error` after the first `num_results` results.

        It is quicker than `estimate(num_results=...)`, and each answer is kept.
        """
        if not self.problem.design_dim:
            raise ValueError("One fixed design has no volume. Use `estimate(num_results=...)`.")
        count = as_count(num_results, "num_results", len(self._state.results), least=2)
        return self._history.after(count, self._state)

    def to_frame(self) -> pd.DataFrame:
        """A row for each run: its number, the inputs as built, the outputs and its status."""
        return sheets.to_frame(self._state)

    @property
    def _state(self) -> State:
        return self._journal.state

    def __repr__(self) -> str:
        state = self._state
        return (
            f"Study({len(state.results)} results, {len(state.waiting)} pending, "
            f"{len(state.failures)} failed, seed={self.seed}, path={self.path})"
        )
