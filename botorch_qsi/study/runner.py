"""Drive a study with a simulator, in this process or through an executor."""

from __future__ import annotations

import copy
import math
import os
import traceback
import warnings
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from botorch_qsi.utils.checks import as_count, as_probability, as_tensor
from botorch_qsi.utils.limits import MAX_BATCH, MAX_OBSERVATIONS

# One low expected error may come from an overconfident fit, which the next results undo.
_CHECKS_IN_A_ROW = 3


@dataclass(frozen=True)
class RunReport:
    """How `Study.run` ended.

    Attributes:
        reason: `"budget"` or `"tolerance"`.
        num_evaluations: In the whole study, failed ones included.
        num_failures: In this run.
        expected_error: At the last check, if a tolerance was given.
    """

    reason: str
    num_evaluations: int
    num_failures: int
    expected_error: float | None


class Runner:
    """One call of `Study.run`, which describes the arguments."""

    def __init__(
        self,
        study: Any,
        simulator: Callable[[Tensor], Any],
        budget: int,
        batch_size: int | None,
        executor: Executor | None,
        tolerance: float | None,
        max_failures: int,
    ) -> None:
        if not callable(simulator):
            raise ValueError(f"`simulator` must be callable, not a {type(simulator).__name__}.")
        self.study, self.simulator, self.executor = study, simulator, executor
        self.budget = as_count(budget, "budget", MAX_OBSERVATIONS, least=0)
        self.batch_size = (
            None if batch_size is None else as_count(batch_size, "batch_size", MAX_BATCH)
        )
        self.tolerance = None if tolerance is None else as_probability(tolerance, "tolerance")
        self.max_failures = as_count(max_failures, "max_failures")
        self.queue: list[list[float]] = study.pending_X.tolist()
        self.running: dict[Future[Any], list[float]] = {}
        self.errors: list[Exception] = []
        self.failures_in_a_row = self.low_checks = self.checked_at = 0
        self.expected_error: float | None = None

    def run(self, progress: bool) -> RunReport:
        start = self.study.num_evaluations
        with tqdm(total=self.budget, initial=start, unit="run", disable=not progress) as self.bar:
            try:
                while self._has_room() or self.running:
                    self._step()
            except BaseException as error:
                self._salvage(keep_waiting=isinstance(error, Exception))
                raise
        if self.errors and (
            self.failures_in_a_row >= self.max_failures or not len(self.study.train_X)
        ):
            self.errors[-1].add_note(
                f"The simulator failed {self.failures_in_a_row} times in a row. The study keeps "
                "its results, and lists these points in `failures`."
            )
            raise self.errors[-1]
        if self.errors:
            warnings.warn(
                f"{len(self.errors)} evaluation(s) failed; see `study.failures`. The last: "
                f"{self.errors[-1]!r}",
                stacklevel=3,
            )
        reason = "tolerance" if self.low_checks >= _CHECKS_IN_A_ROW else "budget"
        return RunReport(reason, self.study.num_evaluations, len(self.errors), self.expected_error)

    def _has_room(self) -> bool:
        return (
            self.study.num_evaluations + len(self.running) < self.budget
            and self.failures_in_a_row < self.max_failures
            and self.low_checks < _CHECKS_IN_A_ROW
        )

    def _step(self) -> None:
        """Do the most urgent thing: record a result, start a point, choose points, or wait."""
        if done := [future for future in self.running if future.done()]:
            self._collect(done[0])
        elif not self._has_room() or len(self.running) >= self._capacity():
            wait(self.running, return_when=FIRST_COMPLETED)
        elif self.queue and self.executor is None:
            point = self.queue.pop(0)
            self._record(point, _evaluate(self.simulator, point))
        elif self.queue and self.executor is not None:
            point = self.queue.pop(0)
            self.running[self.executor.submit(_evaluate_elsewhere, self.simulator, point)] = point
        elif self.tolerance is not None and len(self.study.train_X) > max(
            self.checked_at, self.study.num_initial - 1
        ):
            self.checked_at = len(self.study.train_X)
            self.expected_error = self.study.estimate().expected_error()
            self.low_checks = (self.low_checks + 1) * (self.expected_error <= self.tolerance)
            self.bar.set_postfix_str(f"expected error {self.expected_error:.2%}")
        else:
            room = self.budget - self.study.num_evaluations - len(self.running)
            self.queue = self.study.ask(min(room, self._capacity() - len(self.running))).tolist()

    def _capacity(self) -> int:
        if self.batch_size is not None or self.executor is None:
            return self.batch_size or 1
        if client := getattr(self.executor, "_client", None):  # Dask, whose workers come and go
            workers = sum(client.nthreads().values())
        else:
            workers = getattr(self.executor, "_max_workers", None) or os.cpu_count()
        return min(workers or 1, MAX_BATCH)

    def _collect(self, future: Future[Any]) -> None:
        point = self.running.pop(future)
        error = future.exception()
        # Dask gives up on a point that kills worker after worker. Any other error here is the
        # executor's and not the point's, which stays pending.
        is_lethal = type(error).__name__ == "KilledWorker"
        self._record(point, error if is_lethal else future.result())

    def _record(self, point: list[float], outcome: Any) -> None:
        size = self.study.problem.critical_region.num_outputs
        if not isinstance(outcome, Exception):
            values = as_tensor(outcome, "the simulator's result", finite=False)
            if not values.isfinite().all():
                outcome = ValueError(
                    f"The simulator returned {values.flatten().tolist()} at {point}."
                )
            elif values.numel() != size:
                raise ValueError(
                    f"`simulator` must return {size} value(s) for each point, but returned shape "
                    f"{tuple(values.shape)} for the one point {point}: {values.tolist()}."
                )
        if isinstance(outcome, Exception):
            self.study.tell(
                [point], [[math.nan] * size], reason=f"{type(outcome).__name__}: {outcome}"
            )
            self.errors.append(outcome)
            self.failures_in_a_row += 1
        else:
            self.study.tell([point], values.reshape(1, size))
            if self.failures_in_a_row < self.max_failures:
                self.failures_in_a_row = 0
        self.bar.update()

    def _salvage(self, keep_waiting: bool) -> None:
        """On the way out, keep every result that can be had. After Ctrl-C, wait for none."""
        for future in [future for future in self.running if not future.done()]:
            # Dask's futures never say that they run, so cancelling one would kill its work.
            if not keep_waiting:
                future.cancel()
        for future in list(self.running):
            if keep_waiting or future.done():
                with suppress(Exception):
                    self._collect(future)


def _evaluate(simulator: Callable[[Tensor], Any], point: list[float]) -> Any:
    """The simulator's result at one point, or its error."""
    try:
        return simulator(torch.tensor([point], dtype=torch.double))
    except Exception as error:
        return error


def _evaluate_elsewhere(simulator: Callable[[Tensor], Any], point: list[float]) -> Any:
    """The same, in a form that survives the trip back from a worker."""
    outcome = _evaluate(simulator, point)
    if isinstance(outcome, Tensor):
        return outcome.tolist()  # torch would share it through a file that dies with the worker
    if isinstance(outcome, Exception):
        where = "".join(traceback.format_exception(outcome))
        try:
            copy.deepcopy(outcome)
        except Exception:
            outcome = RuntimeError(f"{type(outcome).__name__}: {outcome}")
        outcome.add_note(f"In the worker:\n{where}")
    return outcome
