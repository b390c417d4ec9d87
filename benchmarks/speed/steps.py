"""Steps on the paper's cases, against the same work done with stock BoTorch calls."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from functools import partial

from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.speed.measure import Table, fitted, seconds, step
from benchmarks.speed.yardstick import stock_step_seconds
from botorch_qsi import QSISUR
from botorch_qsi.test_functions import (
    ModifiedBranin,
    QSITestProblem,
)


def single_task_gp(function: QSITestProblem, n: int | None, seed: int) -> Model:
    problem = function.problem
    X = problem.initial_design(n, seed)
    scaling = Normalize(problem.dim, bounds=problem.bounds)
    model = SingleTaskGP(X, function(X)[:, None], input_transform=scaling)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


MODELS: dict[str, Callable[..., Model]] = {
    "auto": fitted,
    "paper": partial(fitted, family="paper"),
    "SingleTaskGP": single_task_gp,
}


def against_the_yardstick() -> Table:
    yield "Step", "Model", "Seconds", "Times the yardstick's speed"
    # Whatever else the machine does can only slow the yardstick, which would flatter us.
    yardstick = min(map(stock_step_seconds, range(5)))
    yield "stock `fantasize`, f1's sizes", "SingleTaskGP", f"{yardstick:.1f}", "1"
    for name, function, n, kind, models in (("f1", ModifiedBranin(), None, QSISUR, MODELS),):
        for model in models:
            time = statistics.median(
                seconds(
                    partial(step, MODELS[model](function, n, seed), function.problem, 1, kind), 3
                )
                for seed in range(5)
            )
            yield name, model, f"{time:.3f}", f"{yardstick / time:.0f}"
