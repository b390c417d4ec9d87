"""Timers, memory readings and the step and queries that are timed."""

from __future__ import annotations

import multiprocessing
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from botorch.models.model import Model
from botorch.optim import optimize_acqf_discrete

from botorch_qsi import QSISUR, QSIProblem, QuantileSetEstimate, fit_surrogate
from botorch_qsi.test_functions import QSITestProblem

ROOT = Path(__file__).parents[2]
Table = Iterator[tuple[str, ...]]  # the heading, then the rows


def seconds(
    action: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.process_time
) -> float:
    """The median time of an action. By default, processor time: other work affects it less."""
    times = []
    for _ in range(repeats):
        start = clock()
        action()
        times.append(clock() - start)
    return statistics.median(times)


@contextmanager
def checked_out(revision: str | None) -> Iterator[Path]:
    """A temporary folder, with the library at a git revision if one is given."""
    with tempfile.TemporaryDirectory() as folder:
        if revision:
            archive = subprocess.check_output(
                ["git", "-C", ROOT, "archive", revision, "botorch_qsi"]
            )
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def output_of(source: Path, module: str, *arguments: str) -> bytes:
    """What one of these modules prints, when it runs on the library in that folder."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(source), str(ROOT)])}
    return subprocess.check_output(
        [sys.executable, "-P", "-m", module, *arguments], env=environment
    )


def megabytes(field: str = "VmHWM") -> float:
    """This process's peak resident memory, or with `VmRSS` its current one. Needs Linux."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def fitted(function: QSITestProblem, n: int | None, seed: int, family: str = "auto") -> Model:
    X = function.problem.initial_design(n, seed)
    return fit_surrogate(X, function(X), function.problem, family=family)


def step(model: Model, problem: QSIProblem, q: int = 1, kind: type = QSISUR, **sizes: int) -> None:
    """The grid, the candidates and the argmax."""
    acqf = kind(model, problem, seed=0, **sizes)
    optimize_acqf_discrete(acqf, q, acqf.candidates())


def queries(model: Model, problem: QSIProblem) -> None:
    """What a user first asks of a new estimate."""
    estimate = QuantileSetEstimate(model, problem)
    estimate.volume(), estimate.expected_error(), estimate.volume(confidence=0.95)
    estimate.credible_interval(problem.design_points(100))
