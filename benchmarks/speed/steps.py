"""Steps and `contains`, against the same work done with stock BoTorch calls."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from functools import partial

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.speed.measure import Table, fitted, in_new_process, megabytes, seconds, step
from benchmarks.speed.yardstick import stock_step_seconds
from botorch_qsi import QSISUR, JointSUR, QuantileSetEstimate
from botorch_qsi.test_functions import (
    DoubleCamel,
    Hartmann4,
    ModifiedBranin,
    QSITestProblem,
    Volcano,
)
from botorch_qsi.utils.points import product_points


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
    ours = ["auto", "paper"]
    for name, function, n, kind, models in (
        ("f1", ModifiedBranin(), None, QSISUR, MODELS),
        ("f2", DoubleCamel(), None, QSISUR, ours),
        ("f3", Hartmann4(), None, QSISUR, ours),
        ("volcano", Volcano(), None, QSISUR, ours),
        ("f2 at n = 340", DoubleCamel(), 340, QSISUR, ours),
        ("f1, Joint-SUR", ModifiedBranin(), None, JointSUR, ours),
    ):
        for model in models:
            time = statistics.median(
                seconds(
                    partial(step, MODELS[model](function, n, seed), function.problem, 1, kind), 3
                )
                for seed in range(5)
            )
            yield name, model, f"{time:.3f}", f"{yardstick / time:.0f}"


def contains() -> Table:
    yield "Model of f3, n = 100", "`contains` (s)", "`posterior` (s)", "Ratio", "Peak memory (MB)"
    for model in MODELS:
        ours, peak, stock = in_new_process(_contains, model)
        yield model, f"{ours:.1f}", f"{stock:.0f}", f"{stock / ours:.0f}", f"{peak:.0f}"


@torch.no_grad()
def _posterior_seconds(model: Model, points: torch.Tensor) -> float:
    """The mean and variance at each point, in the fastest of several shapes of call."""

    def moments(size: int) -> None:
        for part in points.view(-1, size, points.shape[-1]).split(4096 // size):
            posterior = model.posterior(part)
            posterior.mean + posterior.variance

    return min(seconds(partial(moments, size)) for size in (1, 32, 256))


def _contains(name: str) -> tuple[float, float, float]:
    function = Hartmann4()
    problem, model = function.problem, MODELS[name](function, 100, 0)
    x, estimate = problem.design_points(100_000), QuantileSetEstimate(model, problem)
    estimate.contains(x[:10])
    ours, peak = seconds(partial(estimate.contains, x)), megabytes()
    sample = product_points(x[:100], problem.uncertain_points(1024)).flatten(0, 1)
    return ours, peak, 1000 * _posterior_seconds(model, sample)
