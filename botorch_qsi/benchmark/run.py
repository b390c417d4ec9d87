"""Run and score single benchmark runs, and keep each on disk."""

from __future__ import annotations

import json
import time
from concurrent.futures import Executor, as_completed
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from botorch_qsi.benchmark import published
from botorch_qsi.benchmark.catalogue import CASES, METHODS, load_problem
from botorch_qsi.estimate import QuantileSetEstimate
from botorch_qsi.fantasies.counting import with_ties
from botorch_qsi.study import Study
from botorch_qsi.test_functions import QSITestProblem
from botorch_qsi.utils.text import write_atomically

NUM_DESIGNS, NUM_S = 4096, 1024


@dataclass(frozen=True)
class Run:
    """One method on one problem from one initial design. `run`, from 1, is also the seed."""

    problem: str
    method: str
    family: str
    batch_size: int
    run: int
    scored_steps: tuple[int, ...]
    expected_error: bool
    data: Path | None

    @property
    def label(self) -> str:
        return self.problem.rpartition(":")[2]

    @property
    def uses_published(self) -> bool:
        return self.data is not None and self.problem in CASES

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
        column = "expected_error" if self.expected_error else "error"
        scored = {row["step"] for row in saved["scores"] if row[column] is not None}
        return scored >= set(self.scored_steps)


def read_run(path: Path) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). Delete it to run it again.") from None
    return record


@cache
def _true_set(function: QSITestProblem) -> tuple[Tensor, Tensor]:
    x = function.problem.design_points(NUM_DESIGNS)
    return x, function.critical_probability(x, NUM_S) <= with_ties(function.problem.alpha)


def score(estimate: QuantileSetEstimate, function: QSITestProblem) -> float:
    """The paper's score: the share of 4096 Sobol' designs that the estimate misclassifies."""
    x, truth = _true_set(function)
    return (estimate.contains(x) != truth).double().mean().item()


def perform(run: Run) -> dict[str, Any]:
    """Carry out one run, and return its record."""
    function, rng = load_problem(run.problem, run.data), np.random.default_rng(run.run)
    problem, noise = function.problem, torch.as_tensor(function.noise_std or 0.0)
    if run.data is not None and run.uses_published:
        X = torch.from_numpy(published.initial_design(run.data, run.problem, run.run))
    else:
        X = problem.initial_design(seed=run.run)
    study = Study(
        problem,
        seed=run.run,
        acquisition=METHODS[run.method].acquisition,
        family=run.family,
        noisy=bool(noise.any()),
        num_initial=len(X),
    )

    def evaluate(points: Tensor) -> None:
        Y = function.evaluate_true(points)
        study.tell(points, Y + noise * torch.from_numpy(rng.standard_normal(Y.shape)))

    evaluate(X)
    # Random points need no model, so there is no call to refit between scores.
    batch_size = 100 if run.method == "random" else run.batch_size
    scores, seconds = [], 0.0
    for step in run.scored_steps:
        start = time.perf_counter()
        while (left := len(X) + step - study.num_evaluations) > 0:
            evaluate(study.ask(min(batch_size, left)))
        seconds += time.perf_counter() - start
        estimate = study.estimate()
        scores.append({
            "step": step,
            "error": score(estimate, function),
            "expected_error": estimate.expected_error() if run.expected_error else None,
            "seconds": round(seconds, 3),
            "model": study.model.describe(),
        })  # fmt: skip
    settings = {key: asdict(run)[key] for key in ("method", "family", "batch_size", "run")}
    design = {"published_design": run.uses_published, "X": study.train_X.tolist()}
    return {"problem": run.label, **settings, "scores": scores, **design}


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
