"""Run and score single benchmark runs, and keep each on disk."""

from __future__ import annotations

import json
import time
import warnings
from concurrent.futures import Executor, as_completed
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from botorch_qsi.benchmark import published
from botorch_qsi.benchmark.catalogue import CASES, METHODS, load_problem
from botorch_qsi.benchmark.scoring import calibration, score
from botorch_qsi.study import Study
from botorch_qsi.utils.text import write_atomically


@dataclass(frozen=True)
class Run:
    """One method on one problem from one initial design. `run`, from 1, is also the seed."""

    problem: str
    method: str
    family: str
    batch_size: int
    run: int
    scored_steps: tuple[int, ...]
    counts_all: bool  # whether steps count the start too; 0 is then the start's end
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
        """Whether the folder holds all that this run would give."""
        if not self.path(folder).exists():
            return False
        saved = read_run(self.path(folder))
        if saved["published_design"] != self.uses_published:
            raise ValueError(
                f"{self.path(folder)} was run {'without' if self.uses_published else 'with'} "
                "QSI_PAPER_DATA, so it cannot be mixed with this run. Choose another --output."
            )
        if saved.get("counts_all", False) != self.counts_all:
            raise ValueError(
                f"{self.path(folder)} counts its runs otherwise. Choose another --output."
            )
        scored = {row["step"] for row in saved["scores"] if "cover_90" in row}
        return scored >= set(self.scored_steps)


def read_run(path: Path) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). Delete it to run it again.") from None
    return record


def perform(run: Run) -> dict[str, Any]:
    """Carry out one run, and return its record."""
    function, rng = load_problem(run.problem, run.data), np.random.default_rng(run.run)
    problem, noise = function.problem, torch.as_tensor(function.noise_std or 0.0)
    X = problem.bounds[:0]
    if run.data is not None and run.uses_published:
        X = torch.from_numpy(published.initial_design(run.data, run.problem, run.run))
    study = Study(
        problem,
        seed=run.run,
        acquisition=METHODS[run.method].acquisition,
        family=run.family,
        noisy=bool(noise.any()),
        num_initial=None if run.counts_all else len(X) or 10 * problem.dim,
    )

    def evaluate(points: Tensor) -> None:
        Y = function.evaluate_true(points)
        study.tell(points, Y + noise * torch.from_numpy(rng.standard_normal(Y.shape)))

    if len(X):
        evaluate(X)
    # Random points need no model, so there is no call to refit between scores.
    batch_size = 100 if run.method == "random" else run.batch_size
    scores, seconds = [], 0.0
    for step in run.scored_steps:
        start = time.perf_counter()
        total = (step or study.num_initial) if run.counts_all else study.num_initial + step
        while (left := total - study.num_evaluations) > 0:
            evaluate(study.ask(min(max(batch_size, study.num_initial - total + left), left)))
        seconds += time.perf_counter() - start
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            row = calibration(estimate := study.estimate(), function)
            error = score(estimate, function) if run.problem in CASES else row["fine_error"]
        scores.append({
            "step": step,
            "total": study.num_evaluations,
            "error": error,
            **row,
            "seconds": round(seconds, 3),
            "model": study.model.describe(),
        })  # fmt: skip
    settings = {key: asdict(run)[key] for key in ("method", "family", "batch_size", "run")}
    design = {"published_design": run.uses_published, "counts_all": run.counts_all}
    return {
        "problem": run.label,
        **settings,
        "scores": scores,
        **design,
        "X": study.train_X.tolist(),
    }


def perform_on_one_thread(run: Run) -> dict[str, Any]:
    """For a worker process, which shares the machine with others."""
    torch.set_num_threads(1)
    return perform(run)


def perform_all(runs: list[Run], folder: Path, executor: Executor | None, progress: bool) -> None:
    """Carry out the runs that the folder lacks, saving each as it ends."""
    missing = [run for run in runs if not run.is_saved(folder)]
    (folder / "runs").mkdir(parents=True, exist_ok=True)
    futures = (
        {executor.submit(perform_on_one_thread, run): run for run in missing} if executor else {}
    )
    results = (
        ((futures[future], future.result()) for future in as_completed(futures))
        if executor
        else ((run, perform(run)) for run in missing)
    )
    try:
        done = len(runs) - len(missing)
        for run, record in tqdm(
            results, total=len(runs), initial=done, unit="run", disable=not progress
        ):
            write_atomically(run.path(folder), json.dumps(record))
    finally:
        for future in futures:
            future.cancel()
