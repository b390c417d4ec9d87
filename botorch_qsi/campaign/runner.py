"""The loop of `Study.run`: keep the workers busy, record each result, and stop in time."""

from __future__ import annotations

import math
import time
from asyncio import CancelledError
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace

from tqdm.auto import tqdm

from botorch_qsi.campaign.batch import COST_ROUNDING, Batch, level_costs
from botorch_qsi.campaign.evaluation import Outcome, failed
from botorch_qsi.campaign.journal import Journal
from botorch_qsi.campaign.planner import Planner
from botorch_qsi.campaign.state import Run
from botorch_qsi.campaign.stopping import StoppingRule, Streak
from botorch_qsi.campaign.variation import lack_of_variation
from botorch_qsi.campaign.workers import Workers
from botorch_qsi.problem.seeds import SEED
from botorch_qsi.simulators.process import GRACE_SECONDS
from botorch_qsi.utils.checks import as_count, warn
from botorch_qsi.utils.limits import MAX_BATCH, MAX_OBSERVATIONS


@dataclass(frozen=True)
class RunReport:
    """How `Study.run` ended.

    Attributes:
        reason: `"budget"` or `"tolerance"`; or `"limit"`, if the study can hold no more results.
        num_evaluations: In the whole study, failed ones included.
        num_failures: In this run.
        expected_error: At the last check, if a tolerance was given.
        doubts: The estimate's diagnostic warnings at that check.
    """

    reason: str
    num_evaluations: int
    num_failures: int
    expected_error: float | None
    doubts: list[str] = field(default_factory=list, hash=False)


class Runner:
    """One call of `Study.run`, which describes the other arguments.

    Args:
        journal: Where results are recorded.
        planner: Gives the model that the stopping rule reads.
        ask: Gives the next runs, and makes them pending in the journal. Without it, the loop
            makes the runs of `queue` and no others, and `budget` only sizes the progress bar.
        queue: The pending runs that are to be made first.
        noise: The known noise variance of each output.
    """

    def __init__(
        self,
        journal: Journal,
        planner: Planner,
        ask: Callable[[Batch], list[Run]] | None,
        workers: Workers,
        stopping: StoppingRule,
        *,
        queue: list[Run],
        noise: list[float],
        budget: float,
        batch_size: int | None,
        max_failures: int,
    ) -> None:
        self.journal, self.planner, self.ask = journal, planner, ask
        self.workers, self.stopping, self.noise = workers, stopping, noise
        self.budget = budget
        self.batch_size = (
            None if batch_size is None else as_count(batch_size, "batch_size", MAX_BATCH)
        )
        self.max_failures = as_count(max_failures, "max_failures")
        self.queue = queue
        self.running: dict[Future[Outcome], Run] = {}
        self.errors: list[Exception] = []
        self.failures_in_a_row = 0
        self.had_company: set[int] = set()  # the runs that were under way together with another
        self.suspects: set[int] = set()  # those whose worker died, and which must be made alone
        self.goal = stopping.goal if stopping.is_set else ""
        stopping.streak = journal.state.streaks.get(self.goal, Streak())

    def run(self, progress: bool) -> RunReport:
        bar = tqdm(
            total=_shown(self.budget),
            initial=_shown(self.journal.state.spent),
            unit="run",
            disable=not progress,
        )
        with bar, self.workers.ending_on_sigterm():
            try:
                self._recheck()
                while self._step(bar):
                    pass
            except Exception:
                self._collect_the_rest()
                raise
            except BaseException as interrupt:
                self._abort()
                interrupt.add_note(self._how_to_go_on())
                raise
        with self.journal.locks.state:
            if self.stopping.is_met:
                size = self.journal.state.before_checks().num_evaluations
                self.stopping.streak = self.stopping.streak._replace(num_evaluations=size)
                self._store_streak()
            return self._report()

    def _recheck(self) -> None:
        """A tolerance that an earlier call met still holds, unless newer runs say otherwise."""
        with self.journal.locks.state:
            size = self.journal.state.before_checks().num_evaluations
            if self.stopping.is_met and size != self.stopping.streak.num_evaluations:
                self._check()

    def _check(self) -> float:
        state = self.journal.state.before_checks()
        error = self.stopping.check(self.planner.model(state), state.cost(state.results))
        if not self.stopping.is_met:  # that is stored once the runs under way have finished
            self._store_streak()
        return error

    def _store_streak(self) -> None:
        state, streak = self.journal.state, self.stopping.streak
        if state.streaks.get(self.goal) != streak:
            self.journal.change(replace(state, streaks=state.streaks | {self.goal: streak}))

    def _room(self) -> float:
        """What is left of the budget, beside the runs that are finished or under way."""
        if self.ask is None:
            return math.inf
        state = self.journal.state
        return self.budget - state.spent - state.cost(self.running.values())

    def _next_in_queue(self) -> Run | None:
        """The first pending run that the budget allows."""
        room, state = self._room() + COST_ROUNDING, self.journal.state
        return next((run for run in self.queue if state.cost([run]) <= room), None)

    def _has_budget(self) -> bool:
        # Pending runs have a claim on the budget, so none is asked in their place.
        if self.queue or self.ask is None:
            return self._next_in_queue() is not None
        return level_costs(self.planner.problem)[0].item() <= self._room() + COST_ROUNDING

    def _has_room(self) -> bool:
        return (
            self._has_budget()
            and len(self.journal.state.results) + len(self.running) < MAX_OBSERVATIONS
            and self.failures_in_a_row < self.max_failures
            and not self.stopping.is_met
        )

    def _step(self, bar: tqdm) -> bool:
        """Do the most urgent thing: record a result, start a run, choose runs, or wait.

        Returns:
            Whether there may be more to do.
        """
        if done := [future for future in self.running if future.done()]:
            self._collect(done[0])
            bar.n = _shown(self.journal.state.spent)
            bar.refresh()
            return True
        with self.journal.locks.state:
            # Another thread may have told or abandoned a run that was waiting its turn.
            pending = {run.number for run in self.journal.state.waiting}
            self.queue = [run for run in self.queue if run.number in pending]
            # The idle workers are counted once a step, since a second count may differ.
            idle = self._num_idle() if self._has_room() else 0
            run = self._next_in_queue() if idle > 0 else None
            if idle > 0 and run is None:
                self._choose(idle, bar)
                return True
        if run is not None and self._may_start(run):
            self._start(run)
        elif self.running:
            wait(self.running, GRACE_SECONDS, return_when=FIRST_COMPLETED)
        else:
            return False
        return True

    def _choose(self, idle: int, bar: tqdm) -> None:
        """Check the tolerances if that is due, and else fill the queue."""
        if self.stopping.is_set and self._is_check_due():
            bar.set_postfix_str(f"expected error {self._check():.2%}")
        elif self.ask is not None:
            batch = Batch.for_run(self.journal.state, idle, self._room(), not self.batch_size)
            self.queue = self.ask(batch)

    def _may_start(self, run: Run) -> bool:
        numbers = [other.number for other in (run, *self.running.values())]
        return not self.running or self.suspects.isdisjoint(numbers)

    def _start(self, run: Run) -> None:
        self.queue.remove(run)
        if self.running:
            self.had_company.update(other.number for other in (run, *self.running.values()))
        self.running[self.workers.submit(run.x, self.planner.seed_of(run))] = run

    def _is_check_due(self) -> bool:
        """After the start, and then whenever new results are worth a run of the last level."""
        state = self.journal.state.before_checks()
        is_new = state.cost(state.results) >= self.stopping.streak.worth + 1 - COST_ROUNDING
        return is_new and self.planner.is_past_start(state)

    def _num_idle(self) -> int:
        return (self.batch_size or self.workers.count()) - len(self.running)

    def _collect(self, future: Future[Outcome], keep_failure: bool = True) -> None:
        run, outcome = self.running[future], self.workers.outcome(future)
        if outcome.lost_worker and run.number in self.had_company:
            # Any run on that worker may have killed it. Only one that does so alone has crashed.
            self.had_company.remove(run.number)
            self.suspects.add(run.number)
            self.queue.insert(0, self.running.pop(future))
            return
        values = outcome.values or [math.nan] * len(self.noise)
        if outcome.error is None and not all(map(math.isfinite, values)):
            error = ValueError(f"The simulator returned {values} at {run.x}.")
            outcome = failed(error)._replace(extras=outcome.extras)
        if outcome.error is not None:
            if not keep_failure:
                return
            if self.workers.are_parallel:
                # Ctrl-C also kills the simulator's programs. Give our own signal time to arrive.
                time.sleep(GRACE_SECONDS)
        seeds = {SEED: self.planner.seed_of(run)} if self.workers.takes_seed else {}
        extras = (outcome.extras or {}) | seeds
        with self.journal.locks.state:
            run = run if self._is_pending(run) else Run(0, run.x)
            self.journal.record([run.finished(values, self.noise, outcome.reason, extras)])
        del self.running[future]
        if outcome.error is not None:
            self.errors.append(outcome.error)
            self.failures_in_a_row += 1
        elif self.failures_in_a_row < self.max_failures:
            self.failures_in_a_row = 0

    def _is_pending(self, run: Run) -> bool:
        return any(other.number == run.number for other in self.journal.state.waiting)

    def _collect_the_rest(self) -> None:
        """After an error, wait for the runs under way and keep their results."""
        try:
            self._keep(list(self.running), keep_failures=True)
        except BaseException:
            self._abort()
            raise

    def _abort(self) -> None:
        """After an interrupt, keep the results that are in, and wait for none."""
        done = [future for future in self.running if future.done()]
        # A run that failed just now may have been killed by the same signal. It stays pending.
        self._keep(done, keep_failures=False)
        self.workers.abort(list(self.running))

    def _keep(self, futures: list[Future[Outcome]], keep_failures: bool) -> None:
        for future in futures:
            with suppress(Exception, CancelledError):
                future.exception()  # waits, and Ctrl-C may cut that short
            # A worker that got the signal too holds its interrupt in its future.
            with suppress(Exception, CancelledError, KeyboardInterrupt, SystemExit):
                if self._is_pending(self.running[future]):
                    self._collect(future, keep_failures)
        if self.journal.path is not None:
            with suppress(Exception), self.journal.locks.state:
                self.journal.save()

    def _how_to_go_on(self) -> str:
        path, size = self.journal.path, len(self.journal.state.results)
        if path is None:
            return f"{size} results are in this study only: run() goes on; save(path) keeps them."
        return f"{size} results are in {path}: Study.open or Study.load, then run(), goes on."

    def _report(self) -> RunReport:
        """How the run ended. If the simulator only fails, its error is raised."""
        state = self.journal.state
        if self.errors and (self.failures_in_a_row >= self.max_failures or not state.results):
            self.errors[-1].add_note(
                f"The simulator failed {self.failures_in_a_row} times in a row. The study keeps "
                "its results, and lists these points in `failures`."
            )
            raise self.errors[-1]
        if self.errors:
            warn(
                f"{len(self.errors)} evaluation(s) failed; see `study.failures`. The last: "
                f"{self.errors[-1]!r}"
            )
        if message := lack_of_variation(state):
            warn(message)
        if self.stopping.streak.worth and not self.stopping.has_estimate:  # an earlier call checked
            self.stopping.look_at(self.planner.model(state))
        reason = (
            "tolerance" if self.stopping.is_met else "limit" if self._has_budget() else "budget"
        )
        expected_error, doubts = self.stopping.expected_error(), self.stopping.doubts
        return RunReport(reason, state.num_evaluations, len(self.errors), expected_error, doubts)


def _shown(cost: float) -> float:
    """A cost for the progress bar, which would print every digit."""
    return round(cost) if cost % 1 == 0 else round(cost, 2)
