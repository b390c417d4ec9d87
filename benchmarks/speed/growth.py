"""How time and memory grow with each size."""

from __future__ import annotations

from functools import partial

import torch
from scipy import stats
from torch import Tensor

from benchmarks.speed.measure import Table, fitted, in_new_process, megabytes, seconds, step
from botorch_qsi import CriticalRegion, QSIProblem
from botorch_qsi.test_functions import Hartmann4, QSITestProblem


class TwentyInputs(QSITestProblem):
    def __init__(self) -> None:
        box, laws = [[0] * 10, [1] * 10], [stats.uniform()] * 10
        super().__init__(QSIProblem(box, laws, CriticalRegion(lower=7.5), 0.1))

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return torch.sin(3 * X[..., :10] * (0.5 + X[..., 10:])).sum(-1)


def tenfold() -> Table:
    yield "Step", "Seconds", "Times the usual", "Peak memory (MB)"
    usual = 0.0
    for name, kind, n, sizes in (
        ("f3, usual sizes", Hartmann4, 40, {}),
        ("640 values of S", Hartmann4, 40, {"num_s": 640}),
        ("1280 paths", Hartmann4, 40, {"num_paths": 1280}),
        ("2500 candidates", Hartmann4, 40, {"num_candidates": 2500}),
        ("q = 4", Hartmann4, 40, {"q": 4}),
        ("q = 10", Hartmann4, 40, {"q": 10}),
        ("20 inputs, n = 200", TwentyInputs, 200, {}),
    ):
        time, peak = in_new_process(_one_step, kind, n, sizes)
        usual = usual or time
        yield name, f"{time:.2f}", f"{time / usual:.1f}", f"{peak:.0f}"


def _one_step(kind: type, n: int, sizes: dict[str, int]) -> tuple[float, float]:
    function = kind()
    model = fitted(function, n, 0)
    return seconds(partial(step, model, function.problem, **sizes), 3), megabytes()
