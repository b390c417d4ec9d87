"""Where a study's runs are made: in this thread, on an `Executor` or on a Dask cluster."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Executor, Future, wait
from contextlib import AbstractContextManager, nullcontext
from itertools import cycle
from typing import Any, Protocol

import torch

from botorch_qsi.campaign.batch import at_level, level_costs
from botorch_qsi.campaign.evaluation import Caller, Outcome, Outputs, evaluate, failed
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.calling import call_at, keywords_at, uses_keywords
from botorch_qsi.problem.seeds import MAX_SEED, SEED, takes_seed
from botorch_qsi.simulators import ExternalSimulator
from botorch_qsi.simulators.process import GRACE_SECONDS, end_programs, ending_on_sigterm, new_tag
from botorch_qsi.utils.limits import MAX_BATCH

_NUM_TYPICAL_RUNS = 32  # enough to span each input's range
# After an interrupt, a worker may be about to start its program. We watch for that this long.
_LATE_START_SECONDS = 10


class DaskClient(Protocol):
    def get_executor(self, **options: Any) -> Executor: ...


class Workers:
    """Runs one simulator at points of one problem. `Study.run` describes the arguments."""

    def __init__(
        self,
        problem: QSIProblem,
        simulator: Callable[..., Any],
        executor: Executor | DaskClient | None,
    ) -> None:
        uses_keywords(problem, simulator)
        self.takes_seed = takes_seed(problem, simulator)
        if isinstance(simulator, ExternalSimulator):
            simulator.check_values(
                [
                    run | {SEED: MAX_SEED} if self.takes_seed else run
                    for run in _typical_runs(problem)
                ]
            )
        if executor is not None and hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise ValueError(f"`executor` must be an Executor or a Dask Client, not {executor!r}.")
        self._problem, self._simulator, self._executor = problem, simulator, executor
        self._outputs = Outputs(*(getattr(problem, name) for name in Outputs._fields))
        self._caller = Caller(os.getpid(), new_tag())

    @property
    def are_parallel(self) -> bool:
        return self._executor is not None

    def count(self) -> int:
        """How many runs can be made at once. Dask's workers come and go."""
        if self._executor is None:
            return 1
        if client := getattr(self._executor, "_client", None):
            count = sum(client.nthreads().values())
        else:
            count = getattr(self._executor, "_max_workers", None) or os.cpu_count()
        return min(count or 1, MAX_BATCH)

    def submit(self, point: list[float], seed: int) -> Future[Outcome]:
        """Start a run. Without an executor, it is done when this returns."""
        call = call_at(self._problem, self._simulator, point, seed)
        arguments = call, self._outputs, self._caller, seed
        if self._executor is not None:
            return self._executor.submit(evaluate, *arguments)
        future: Future[Outcome] = Future()
        future.set_result(evaluate(*arguments))
        return future

    def outcome(self, future: Future[Outcome]) -> Outcome:
        """Wait for a run. What is not the point's own fault is raised, so that it stays pending."""
        # Dask gives up on a point that kills worker after worker, and on its neighbours.
        if (error := future.exception()) is not None and type(error).__name__ == "KilledWorker":
            return failed(error)._replace(lost_worker=True)
        outcome = future.result()
        if outcome.setup_error is not None:
            raise outcome.setup_error
        if outcome.exit_code == -signal.SIGINT and _would_miss_ctrl_c():
            raise KeyboardInterrupt
        return outcome

    def ending_on_sigterm(self) -> AbstractContextManager[None]:
        """Within this, a SIGTERM also ends the programs that the executor's workers started.

        It ends a process pool's workers too, which would else go on to start more.
        """
        if self._executor is None:
            return nullcontext()  # each program's own run sees to it
        return ending_on_sigterm(
            self._caller.tag, lambda: list(getattr(self._executor, "_processes", None) or ())
        )

    def abort(self, futures: Collection[Future[Outcome]]) -> None:
        """Give up these runs, and end their programs."""
        for future in futures:
            future.cancel()
        deadline = time.monotonic() + _LATE_START_SECONDS
        while not all(future.done() for future in futures):
            end_programs(self._caller.tag)
            if not isinstance(self._simulator, ExternalSimulator) or time.monotonic() > deadline:
                return
            wait(futures, GRACE_SECONDS)
        if self.are_parallel:
            end_programs(self._caller.tag)  # Dask calls a run cancelled while it still goes on


def _typical_runs(problem: QSIProblem) -> list[dict[str, Any]]:
    """The simulator's keywords at points that are spread over the problem."""
    designs = problem.design_points(_NUM_TYPICAL_RUNS).tolist()
    uncertain = cycle(problem.uncertain_points(_NUM_TYPICAL_RUNS).tolist())  # scenarios may be few
    rows = [x + s for x, s in zip(designs, uncertain, strict=False)]
    X = problem.space.at_last_level(problem.bounds.new_tensor(rows))
    X = torch.cat([at_level(problem, X, level) for level in range(len(level_costs(problem)))])
    return [keywords_at(problem, row) for row in X.tolist()]


def _would_miss_ctrl_c() -> bool:
    """Whether Ctrl-C could end a program with no `KeyboardInterrupt` in this thread."""
    handler = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    return not is_main or (callable(handler) and handler is not signal.default_int_handler)
