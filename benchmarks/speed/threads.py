"""What a second thread gains at real sizes, and how much of the work it can share at all.

The times need two idle cores. The shares do not.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch

from benchmarks.field.problems import SUITE
from benchmarks.speed.measure import Table, fitted, queries, seconds, step
from benchmarks.speed.real_sizes import CASES
from botorch_qsi.utils import compiled


def one_against_two() -> Table:
    yield "Case", "Wait", "One thread (s)", "Two threads (s)", "Times faster", "In shared loops"
    before = torch.get_num_threads()
    for name in CASES:
        function = SUITE[name]()
        model = fitted(function, max(function.budget, 90), 0)
        for action, repeats in ((step, 7), (queries, 3)):
            wait, times = partial(action, model, function.problem), []
            for count in (2, 1):
                torch.set_num_threads(count)
                times.insert(0, seconds(wait, repeats, time.perf_counter))
            cells = (f"{value:.2f}" for value in (*times, times[0] / times[1]))
            yield name, action.__name__, *cells, f"{_shared(wait):.0%}"
    torch.set_num_threads(before)


def _shared(wait: Callable[[], None]) -> float:
    """The share of one thread's time in compiled loops that are long enough to be split."""
    run, spent = compiled.run_in_threads, []

    def timed(loop: Callable[..., None], size: int, work: int, *arguments: Any) -> None:
        is_split = min(size, work // compiled.WORK_PER_THREAD) > 1
        spent.append(is_split * seconds(partial(run, loop, size, work, *arguments)))

    with mock.patch.object(compiled, "run_in_threads", timed):
        total = seconds(wait)
    return sum(spent) / total
