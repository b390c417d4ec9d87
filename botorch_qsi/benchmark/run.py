"""Run and score single studies, or score their stored runs again, and keep each on disk."""

from __future__ import annotations

import json
import time
import traceback
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from tqdm.auto import tqdm

from botorch_qsi.benchmark import published
from botorch_qsi.benchmark.case import Case
from botorch_qsi.benchmark.catalogue import CASES, METHODS, load_case
from botorch_qsi.benchmark.function_case import FunctionCase
from botorch_qsi.benchmark.measures import measure
from botorch_qsi.benchmark.records import Record, read_record
from botorch_qsi.benchmark.scoring import score
from botorch_qsi.study import Study
from botorch_qsi.utils.text import write_atomically


@dataclass(frozen=True)
class Run:
    """One method on one problem with one seed, `run`.

    Attributes:
        scored_steps: Empty for the case's own stages.
        counts_all: Whether steps count the initial design too. Step 0 is then its end.
        data: The folder of the paper's data, if any.
    """

    problem: str
    method: str
    family: str
    batch_size: int
    run: int
    scored_steps: tuple[int, ...]
    counts_all: bool
    data: Path | None

    @property
    def label(self) -> str:
        return self.problem.rpartition(":")[2]

    @property
    def uses_published(self) -> bool:
        return self.data is not None and self.problem in CASES and not self.counts_all

    def path(self, folder: Path) -> Path:
        name = f"{self.label}_{self.method}_{self.family}_q{self.batch_size}_{self.run}.json"
        return folder / "runs" / name

    def is_saved(self, folder: Path) -> bool:
        """Whether the folder holds all that this run would give. One that failed is run again."""
        path = self.path(folder)
        if not path.exists():
            return False
        saved = read_record(path)
        if saved["published_design"] != self.uses_published:
            raise ValueError(
                f"{path} was run {'without' if self.uses_published else 'with'} "
                "QSI_PAPER_DATA, so it cannot be mixed with this run. Choose another --output."
            )
        if saved.get("replayed", False) != isinstance(self, Replay):
            raise ValueError(f"{path}: replays and new studies need an --output each.")
        counting = saved.get("counts_all", False), saved.get("own_stages", False)
        if counting != (self.counts_all, not self.scored_steps):
            raise ValueError(f"{path} counts its runs otherwise. Choose another --output.")
        return not saved.get("exception") and self._is_scored(saved["scores"])

    def _is_scored(self, rows: list[Record]) -> bool:
        return {row["step"] for row in rows if "cover_90" in row} >= set(self.scored_steps)

    def perform(self) -> Record:
        """Carry out the study. An exception ends it, and is kept in its record."""
        record: Record = {
            "problem": self.label,
            "source": self.problem,
            "method": self.method,
            "family": self.family,
            "batch_size": self.batch_size,
            "run": self.run,
            "published_design": self.uses_published,
            "counts_all": self.counts_all,
            "own_stages": not self.scored_steps,
            "replayed": isinstance(self, Replay),
            "scores": [],
        }
        try:
            case = load_case(self.problem, self.data, self.run)
            record |= {"group": case.group or self.label, "description": case.description}
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                for study, stage in self._stages(case, record):
                    record["scores"].append(stage | self._score(study, case))
        except Exception:
            record["exception"] = traceback.format_exc()
        return record

    def _study(self, case: Case, num_initial: int | None) -> Study:
        return Study(
            case.problem,
            seed=self.run,
            acquisition=METHODS[self.method].acquisition,
            family=self.family,
            noisy=case.noisy,
            num_initial=num_initial,
        )

    def _stages(self, case: Case, record: Record) -> Iterator[tuple[Study, Record]]:
        """The study at each stage. Its runs go into the record as they are made."""
        rng, simulator_seconds = case.random_generator(self.run), 0.0
        record |= {"X": [], "Y": []}

        def simulate(X: Tensor) -> Tensor:
            nonlocal simulator_seconds
            started = time.process_time()
            Y = case.simulate(X, rng)
            simulator_seconds += time.process_time() - started
            record["X"] += X.tolist()
            record["Y"] += Y.reshape(len(X), -1).tolist()
            return Y

        if self.data is not None and self.uses_published:
            X = torch.from_numpy(published.initial_design(self.data, self.problem, self.run))
            study = self._study(case, len(X))
            study.tell(X, simulate(X))
        else:
            study = self._study(case, None if self.counts_all else 10 * case.problem.dim)
        record["num_initial"] = study.num_initial
        # Random points need no model, so there is no call to refit between scores.
        batch_size = 100 if self.method == "random" else self.batch_size
        seconds, cpu_seconds = 0.0, 0.0
        for stage, step, total in self._schedule(case, study.num_initial):
            started, cpu_started = time.perf_counter(), time.process_time()
            case.advance(study, simulate, total, batch_size)
            _ = study.model  # the refit, which the scores and the next `ask` reuse
            seconds += time.perf_counter() - started
            cpu_seconds += time.process_time() - cpu_started
            times = {
                "seconds": round(seconds, 3),
                "cpu_seconds": round(cpu_seconds - simulator_seconds, 3),
            }
            yield study, {"stage": stage, "step": step, **times}

    def _schedule(self, case: Case, num_initial: int) -> list[tuple[str, int, int]]:
        """Each stage's name, its step, and the budget that is spent by then."""
        if not self.scored_steps:
            return [(name, total, total) for name, total in case.stages(num_initial).items()]
        if self.counts_all:
            return [(str(step), step, step or num_initial) for step in self.scored_steps]
        return [(str(step), step, num_initial + step) for step in self.scored_steps]

    def _score(self, study: Study, case: Case) -> Record:
        case.truth()  # computed on first use, which is no part of the scoring time
        started, estimate = time.process_time(), study.estimate()
        scores = measure(estimate, case, study.train_X)
        error = scores["fine_error"]
        if isinstance(case, FunctionCase) and self.problem in CASES:
            error = score(estimate, case.function)
        return {
            "total": study.num_evaluations,
            "spent": study.spent,
            "error": error,
            **scores,
            "scoring_seconds": round(time.process_time() - started, 3),
            "model": study.model.describe(),
        }


@dataclass(frozen=True)
class Replay(Run):
    """A stored study's runs, fitted afresh and scored at some of its `stages`."""

    stored: Path
    stages: tuple[str, ...]

    @classmethod
    def of(cls, path: Path, stages: list[str] | None, data: Path | None) -> Replay:
        """The replay of the record at `path`; of all its stages by default."""
        record = read_record(path)
        if "source" not in record:
            raise ValueError(f"{path} holds no results of runs, so it cannot be replayed.")
        rows = [row for row in record["scores"] if stages is None or row["stage"] in stages]
        if record["scores"] and not rows:
            known = ", ".join(row["stage"] for row in record["scores"])
            raise ValueError(f"{path} has none of the stages {stages}, only {known}.")
        return cls(
            problem=record["source"],
            **{key: record[key] for key in ("method", "family", "batch_size", "run")},
            scored_steps=() if record["own_stages"] else tuple(row["step"] for row in rows),
            counts_all=record["counts_all"],
            data=data,
            stored=path,
            stages=tuple(row["stage"] for row in rows),
        )

    def _is_scored(self, rows: list[Record]) -> bool:
        return {row["stage"] for row in rows} >= set(self.stages)

    def _stages(self, case: Case, record: Record) -> Iterator[tuple[Study, Record]]:
        stored = read_record(self.stored)
        if stored.get("description", case.description) != case.description:
            raise ValueError(f"{self.stored} is of another problem: {stored['description']}.")
        record |= {key: stored[key] for key in ("X", "Y", "num_initial") if key in stored}
        for row in stored["scores"]:
            if row["stage"] in self.stages:
                started, cpu_started = time.perf_counter(), time.process_time()
                study = self._study(case, stored["num_initial"])
                study.tell(stored["X"][: row["total"]], stored["Y"][: row["total"]])
                _ = study.model
                times = {
                    "seconds": round(time.perf_counter() - started, 3),
                    "cpu_seconds": round(time.process_time() - cpu_started, 3),
                }
                yield study, {"stage": row["stage"], "step": row["step"], **times}


def perform_on_one_thread(run: Run) -> Record:
    """For a worker process, which shares the machine with others."""
    torch.set_num_threads(1)
    return run.perform()


def perform_all(runs: list[Run], folder: Path, executor: Executor | None, progress: bool) -> int:
    """Carry out the runs that the folder lacks, saving each as it ends. Return how many failed."""
    missing = [run for run in runs if not run.is_saved(folder)]
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    futures = (
        {executor.submit(perform_on_one_thread, run): run for run in missing} if executor else {}
    )
    results = (
        ((futures[future], future.result()) for future in as_completed(futures))
        if executor
        else ((run, run.perform()) for run in missing if not run.is_saved(folder))
    )
    done, num_failed = len(runs) - len(missing), 0
    try:
        for run, record in tqdm(
            results, total=len(runs), initial=done, unit="run", disable=not progress
        ):
            write_atomically(run.path(folder), json.dumps(record))
            num_failed += "exception" in record
    finally:
        for future in futures:
            future.cancel()
    return num_failed
