"""A campaign: the runs of one problem, and the ways to ask for more and to tell them."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from botorch_qsi.campaign import sheets
from botorch_qsi.campaign.batch import Batch
from botorch_qsi.campaign.domain import further_constraint
from botorch_qsi.campaign.journal import PathLike
from botorch_qsi.campaign.locking import locked
from botorch_qsi.campaign.persistence import PersistentRecord
from botorch_qsi.campaign.planner import SCATTER_IS_RISK
from botorch_qsi.campaign.runner import Runner, RunReport
from botorch_qsi.campaign.state import Run
from botorch_qsi.campaign.stopping import StoppingRule
from botorch_qsi.campaign.workers import DaskClient, Workers
from botorch_qsi.integration.over_designs.objective import DesignFunction
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.calling import further_results
from botorch_qsi.problem.crash_text import read_crashes
from botorch_qsi.problem.diagnostics import check_units
from botorch_qsi.problem.seeds import SEED, has_seeds
from botorch_qsi.utils.checks import as_count, as_number, as_variances
from botorch_qsi.utils.labels import as_named_rows, by_name, check_same_rows
from botorch_qsi.utils.limits import MAX_OBSERVATIONS

if TYPE_CHECKING:
    import pandas as pd


class Campaign(PersistentRecord):
    """The runs of one problem, and the loop that adds to them. `Study` gives the arguments."""

    @locked
    def ask(
        self,
        n: int = 1,
        *,
        cost: DesignFunction | None = None,
        constraint: DesignFunction | None = None,
    ) -> Tensor:
        """The next `n x d` points to evaluate. They are pending until told or abandoned.

        `cost` and `constraint` are as in `run`.
        """
        batch = Batch(as_count(n, "n", MAX_OBSERVATIONS))
        runs = self._ask(batch, cost, further_constraint(self.problem, constraint))
        return self._state.points(runs)

    def _ask(
        self, batch: Batch, cost: DesignFunction | None, constraint: DesignFunction | None
    ) -> list[Run]:
        X, state = self._planner.ask(self._state, batch, cost=cost, constraint=constraint)
        self._journal.change(state)
        return state.waiting[-len(X) :]

    @locked
    def tell(
        self, X: Any, Y: Any, Yvar: Any = None, *, reason: str = "the result is not finite"
    ) -> None:
        """Record results, asked for or not, in any order. Refused input changes nothing.

        If the file cannot be written, the error is raised but the results stay in memory, and
        the next write saves them. Telling them again is harmless.

        Args:
            X: `n x d` points, or a dict or a frame of them. A category may be given by name.
            Y: Their `n` or `n x m` results. A row with NaN, infinity or a word such as "diverged"
                is a failed evaluation. Numbers under other labels are kept with the runs.
            Yvar: Their known noise variances.
            reason: What to record for failed evaluations.
        """
        check_same_rows("`X`, `Y` and `Yvar`", X, Y, Yvar)
        names = self.problem.output_names
        given, X = Y, self.problem.read_points(X, "X")
        Y = as_named_rows(read_crashes(given, names)[0], "Y", names, finite=False)
        if len(X) != len(Y):
            raise ValueError(f"`X` has {len(X)} rows but `Y` has {len(Y)}.")
        noise = self.noise_variance.expand_as(Y)
        noise = noise if Yvar is None else as_variances(by_name(Yvar, names, "Yvar"), "Yvar", Y)
        if self.problem.stochastic and noise.nan_to_num().any():
            raise ValueError(SCATTER_IS_RISK.format("`Yvar`"))
        as_count(len(X), "the number of results", MAX_OBSERVATIONS, least=0)
        numbers = [run.number if run else 0 for run in self._state.find_pending(X)]
        check_units(self.problem, X[torch.tensor(numbers) == 0], "X")
        told = torch.cat([X, Y.nan_to_num()], dim=-1)
        if self._journal.holds_unsaved(told):
            self._journal.save()
            return
        extras = further_results(self.problem, given, len(X))
        rows = zip(numbers, X.tolist(), Y.tolist(), noise.tolist(), extras, strict=True)
        runs = [
            Run(number, x).finished(y, variances, str(reason), kept)
            for number, x, y, variances, kept in rows
        ]
        self._journal.record(runs, told)

    @locked
    def abandon(self, X: Any) -> None:
        """Forget pending points that will not be evaluated. They do not count as failures."""
        runs = self._state.find_pending(self.problem.read_points(X, "X"))
        if not all(runs):
            raise ValueError("`X` holds a point that is not pending.")
        self._journal.change(self._state.without(filter(None, runs)))

    @locked
    def ask_table(self, n: int, path: PathLike, **goal: DesignFunction | None) -> pd.DataFrame:
        """Ask for `n` runs, and write them to a CSV or xlsx file with empty outputs to fill in.

        A table at `path` is replaced only if all its results are told. Its runs that are still
        pending stay in the new one. `goal` is the `cost` and `constraint` of `run`.

        Returns:
            The table that was written.
        """
        kept = sheets.pending_in(self._state, Path(path))
        X = self.ask(n, **goal)
        asked = self._state.waiting[-len(X) :]
        try:
            # A run that is no longer allowed stays only if its remarks would else be lost.
            due = {run.number for run in self._due(goal.get("constraint"))}
            ours = {SEED} if has_seeds(self.problem) else set()
            kept = [run for run in kept if run.number in due or run.extras.keys() - ours]
            return sheets.write(self._state, [*kept, *asked], Path(path))
        except BaseException:
            self._journal.change(self._state.without(asked))
            raise

    @locked
    def tell_table(self, table: Any) -> int:
        """Record the results in a CSV or xlsx file, or a data frame. Refused, it changes nothing.

        A row is matched by its `run`; one without is old data. An empty output stays pending, and
        the word `failed` marks a crash. What is already told is skipped.

        Returns:
            The number of runs that were new.
        """
        runs = sheets.read(self._state, table, self.noise_variance.tolist())
        self._journal.record(runs)
        return len(runs)

    def run(
        self,
        simulator: Callable[..., Any],
        budget: float,
        *,
        batch_size: int | None = None,
        executor: Executor | DaskClient | None = None,
        tolerance: float | None = None,
        relative_tolerance: float | None = None,
        cost: DesignFunction | None = None,
        constraint: DesignFunction | None = None,
        max_failures: int = 8,
        progress: bool = False,
    ) -> RunReport:
        """Evaluate points until the budget is spent or the tolerance is met.

        Points left pending, say by a crash, are evaluated first. Those that the ranges or a
        constraint no longer allow stay pending.

        Args:
            simulator: For a problem from `define`, takes one run's values as keywords and returns
                a dict of outputs. Otherwise it maps `1 x d` points to their outputs. An exception
                or a NaN costs that point alone. In a stochastic problem, a `seed` that it names
                gets a fresh integer.
            budget: The most evaluations in the whole study, earlier and failed ones included. With
                a fidelity, the most that they may cost, in runs of the last level.
            batch_size: How many points are chosen together; 1 by default. With an executor, how
                many are kept running; by default, one for each of its workers. If it is not given,
                stochastic or coarse runs are chosen several at a time.
            executor: An `Executor` or a Dask `Client`. A new point is asked as each result arrives.
            tolerance: Stop once `expected_error()` is at most this at three checks in a row,
                counting those of earlier calls with the same goal.
                With a `cost`, stop once the best design is settled: no design that may be safe
                could be cheaper than the cheapest surely safe one by more than this share of its
                cost.
            relative_tolerance: Likewise for `relative_error()`. If both are given, both must hold.
                For one fixed design, some run must also have failed, and the search for a second
                failure region must be done.
            cost: Spend runs only where a cheaper safe design may lie; as in `best_design`.
            constraint: Spend runs only on designs at which this is at most 0. The tolerances
                count only those.
            max_failures: After this many failures in a row, raise the simulator's error.
            progress: Show a progress bar.

        Returns:
            Why the run stopped, and what it did.
        """
        with self._journal.locks.loop:
            with self._journal.locks.state:
                constraint = further_constraint(self.problem, constraint)
                # Runs that keep to a corner of the box are no cause for doubt about that corner.
                narrowed = self._planner.domain(constraint).narrowed
                stopping = StoppingRule(
                    narrowed, tolerance, relative_tolerance, cost, constraint, self.verifications
                )
                runner = Runner(
                    self._journal,
                    self._planner,
                    partial(self._ask, cost=cost, constraint=constraint),
                    Workers(self.problem, simulator, executor),
                    stopping,
                    queue=self._due(constraint),
                    noise=self.noise_variance.tolist(),
                    budget=_read_budget(self.problem, budget),
                    batch_size=batch_size,
                    max_failures=max_failures,
                )
            return runner.run(progress)


def _read_budget(problem: QSIProblem, budget: Any) -> float:
    if problem.fidelity is None:
        return as_count(budget, "budget", MAX_OBSERVATIONS, least=0)
    if not 0 <= (cost := as_number(budget, "budget")) <= MAX_OBSERVATIONS:
        raise ValueError(f"`budget` must be from 0 to {MAX_OBSERVATIONS}, not {budget!r}.")
    return cost
