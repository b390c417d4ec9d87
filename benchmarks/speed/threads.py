"""What a second thread gains at real sizes. It needs two idle cores."""

from __future__ import annotations

from functools import partial

import torch

from benchmarks.field.problems import SUITE
from benchmarks.speed.measure import Table, fitted, queries, seconds, step
from benchmarks.speed.real_sizes import CASES


def one_against_two() -> Table:
    yield "Case", "Wait", "One thread (s)", "Two threads (s)", "Times faster"
    before = torch.get_num_threads()
    for name in CASES:
        function = SUITE[name]()
        model = fitted(function, max(function.budget, 90), 0)
        for action, repeats in ((step, 7), (queries, 3)):
            times = []
            for count in (1, 2):
                torch.set_num_threads(count)
                times.append(seconds(partial(action, model, function.problem), repeats))
            cells = (f"{own:.2f}" for own in (*times, times[0] / times[1]))
            yield name, action.__name__, *cells
    torch.set_num_threads(before)
