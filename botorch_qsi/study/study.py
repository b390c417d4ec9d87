"""A quantile set inversion campaign."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from botorch_qsi.acquisition import QSISUR
from botorch_qsi.estimate import QuantileSetEstimate
from botorch_qsi.models import Surrogate
from botorch_qsi.problem import QSIProblem
from botorch_qsi.study.checkpoint import Checkpoint
from botorch_qsi.study.planner import Planner, settings_from_record
from botorch_qsi.study.runner import Runner, RunReport
from botorch_qsi.study.state import Failure, State
from botorch_qsi.utils.checks import as_count, as_named_rows, as_rows, as_variances, check_type
from botorch_qsi.utils.limits import MAX_OBSERVATIONS

PathLike = str | os.PathLike[str]


class Study:
    """The loop: a space-filling start, then fit, choose and evaluate in turn.

    Args:
        problem: The problem.
        seed: Makes the study deterministic, given the order in which results are told.
        path: A JSON file that is rewritten at every change. `Study.load` goes on from it.
        overwrite: Replace a file that is already at `path`.
        acquisition: One of our acquisition classes, or anything that can be called as
            `acquisition(model, problem, seed=...)` to give a BoTorch acquisition function.
        family: The surrogate's family, as in `fit_surrogate`.
        noisy: Estimate the simulator's noise.
        noise_variance: The known noise variance, a number or one per output, of results that are
            told without their own.
        num_initial: The size of the space-filling start, told data included; 10 d by default.
    """

    def __init__(
        self,
        problem: QSIProblem,
        *,
        seed: int | None = None,
        path: PathLike | None = None,
        overwrite: bool = False,
        acquisition: Callable[..., Any] = QSISUR,
        family: str = "auto",
        noisy: bool = False,
        noise_variance: Any = 0.0,
        num_initial: int | None = None,
    ) -> None:
        self._planner = Planner(problem, seed, acquisition, family, noisy, num_initial)
        one_result = torch.zeros(1, problem.critical_region.num_outputs)
        self.noise_variance = as_variances(noise_variance, "noise_variance", one_result)[0]
        self._state = State.empty(problem)
        self._checkpoint: Checkpoint | None = None
        self._unsaved: Tensor | None = None
        if path is not None:
            self.save(path, overwrite=overwrite)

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
        """The size of the space-filling start."""
        return self._planner.num_initial

    @property
    def train_X(self) -> Tensor:
        """The `n x d` points that gave a result."""
        return self._state.X.clone()

    @property
    def train_Y(self) -> Tensor:
        """Their `n x m` results."""
        return self._state.Y.clone()

    @property
    def train_Yvar(self) -> Tensor:
        """Their `n x m` known noise variances."""
        return self._state.Yvar.clone()

    @property
    def pending_X(self) -> Tensor:
        """The points that were asked and are not yet told."""
        return self._state.pending.clone()

    @property
    def failures(self) -> list[Failure]:
        """The evaluations that gave no result, each with its point `x` and its `reason`."""
        return list(self._state.failures)

    @property
    def num_evaluations(self) -> int:
        """The number of finished evaluations, failed ones included."""
        return len(self._state.X) + len(self._state.failures)

    @property
    def path(self) -> Path | None:
        """The study's file, if it has one."""
        return self._checkpoint.path if self._checkpoint else None

    @property
    def model(self) -> Surrogate:
        """The surrogate, fitted to all results so far."""
        return self._planner.model(self._state)

    def estimate(self, *, num_results: int | None = None, **options: Any) -> QuantileSetEstimate:
        """What the results say about Γ.

        Args:
            num_results: Use only this many of the first results, to look back.
            **options: As in `QuantileSetEstimate`.
        """
        state = self._state
        if num_results is not None and num_results != len(state.X):
            state = state.first_results(as_count(num_results, "num_results", len(state.X)))
        return QuantileSetEstimate(self._planner.model(state), self.problem, **options)

    def ask(self, n: int = 1) -> Tensor:
        """The next `n x d` points to evaluate. They are pending until told or abandoned."""
        X, state = self._planner.ask(self._state, as_count(n, "n", MAX_OBSERVATIONS))
        self._write(state)
        self._state = state
        return X

    def tell(
        self, X: Any, Y: Any, Yvar: Any = None, *, reason: str = "the result is not finite"
    ) -> None:
        """Record results, asked for or not, in any order. Refused input changes nothing.

        If the file cannot be written, the error is raised but the results stay in memory, and
        the next write saves them. Telling them again is harmless.

        Args:
            X: `n x d` points.
            Y: Their `n` or `n x m` results. A row with NaN or infinity is a failed evaluation.
            Yvar: Their known noise variances.
            reason: What to record for failed evaluations.
        """
        X = as_named_rows(X, "X", self.problem.names)
        Y = as_rows(Y, "Y", len(self.noise_variance), finite=False)
        if len(X) != len(Y):
            raise ValueError(f"`X` has {len(X)} rows but `Y` has {len(Y)}.")
        Yvar = self.noise_variance.expand_as(Y) if Yvar is None else as_variances(Yvar, "Yvar", Y)
        told = torch.cat([X, Y.nan_to_num()], dim=-1)
        if self._unsaved is None or not torch.equal(self._unsaved, told):
            as_count(
                len(self._state.X) + len(X), "the number of results", MAX_OBSERVATIONS, least=0
            )
            self._state, self._unsaved = self._state.with_results(X, Y, Yvar, str(reason)), told
        self._write(self._state)

    def abandon(self, X: Any) -> None:
        """Forget pending points that will not be evaluated. They do not count as failures."""
        X = as_named_rows(X, "X", self.problem.names)
        state = self._state.without_pending(X)
        if len(state.pending) + len(X) != len(self._state.pending):
            raise ValueError("`X` holds a point that is not pending.")
        self._write(state)
        self._state = state

    def run(
        self,
        simulator: Callable[[Tensor], Any],
        budget: int,
        *,
        batch_size: int | None = None,
        executor: Executor | None = None,
        tolerance: float | None = None,
        max_failures: int = 8,
        progress: bool = False,
    ) -> RunReport:
        """Evaluate points until the budget is spent or the tolerance is met.

        Points left pending, say by a crash, are evaluated first.

        Args:
            simulator: Maps `n x d` points to `n` or `n x m` values. It gets one point a call, so
                that an exception or a NaN costs that point alone.
            budget: The most evaluations in the whole study, earlier and failed ones included.
            batch_size: How many points are chosen together; 1 by default. With an executor, how
                many are kept running; by default, one for each of its workers.
            executor: Runs the simulator. A new point is asked as each result arrives.
            tolerance: Stop once `expected_error()` is at most this at three checks in a row.
            max_failures: After this many failures in a row, raise the simulator's error.
            progress: Show a progress bar.

        Returns:
            Why the run stopped, and what it did.
        """
        runner = Runner(self, simulator, budget, batch_size, executor, tolerance, max_failures)
        return runner.run(progress)

    def save(self, path: PathLike | None = None, *, overwrite: bool = False) -> None:
        """Write the study now. With a `path`, that becomes the study's file."""
        checkpoint = self._checkpoint
        if path is not None and Checkpoint(path).path != self.path:
            checkpoint = Checkpoint(path)
        if checkpoint is None:
            raise ValueError("The study has no file yet: give a `path`.")
        checkpoint.write(self._record(self._state), overwrite)
        self._checkpoint, self._unsaved = checkpoint, None

    @classmethod
    def load(
        cls,
        path: PathLike,
        problem: QSIProblem | None = None,
        *,
        acquisition: Callable[..., Any] | None = None,
    ) -> Study:
        """Open a study file, to go on from where it stopped.

        Args:
            path: The file.
            problem: If given, it must be the file's problem, and is used in its place.
            acquisition: Replaces the saved choice. Your own must be given again before `ask`, as
                the file holds only its name.
        """
        if problem is not None:
            check_type(problem, "problem", QSIProblem)
        checkpoint = Checkpoint(path)
        record = checkpoint.read()
        try:
            state, settings = State.from_record(record), settings_from_record(record["settings"])
            settings["noise_variance"] = record["settings"]["noise_variance"]
            cls(state.problem, **settings)
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{checkpoint.path} is damaged: {cause}") from error
        if problem is not None and (changed := state.problem.differences(problem)):
            raise ValueError(
                f"{checkpoint.path} holds a different problem: `problem` differs in "
                f"{', '.join(changed)}."
            )
        settings["acquisition"] = acquisition or settings["acquisition"]
        study = cls(problem or state.problem, **settings)
        study._state, study._checkpoint = replace(state, problem=study.problem), checkpoint
        return study

    def _write(self, state: State) -> None:
        if self._checkpoint is not None:
            self._checkpoint.write(self._record(state))
        self._unsaved = None

    def _record(self, state: State) -> dict[str, Any]:
        settings = {**self._planner.to_record(), "noise_variance": self.noise_variance.tolist()}
        return {"settings": settings, **state.to_record()}

    def __repr__(self) -> str:
        state = self._state
        return (
            f"Study({len(state.X)} results, {len(state.pending)} pending, "
            f"{len(state.failures)} failed, seed={self.seed}, path={self.path})"
        )
