"""Checks of one design by 60 fresh runs, on cases whose τ has a closed form.

Each row is one study of 40 runs (200 if stochastic), whose model then guides many checks.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch.special import ndtr

from benchmarks.regimes import rare
from botorch_qsi import CriticalRegion, Design, QSIProblem, QuantileSetEstimate, Study, laws
from botorch_qsi.acquisition import STRATEGIES

NUM_CHECKS = 50
_SCORES = torch.special.ndtri((torch.arange(2000).double() + 0.5) / 2000)


class Case(NamedTuple):
    """`tau` gives `n` or `n x k` values at `n x d_x` designs."""

    problem: QSIProblem
    simulator: Callable[..., object]
    tau: Callable[[Tensor], Tensor]


def bowl(tau: float) -> Case:
    """One fixed design, whose boundary curves round the origin."""
    z = torch.linspace(-9, 9, 3601).double()
    masses = (-z.square() / 2).softmax(0)
    heights = torch.linspace(1, 8, 1401).double()
    taus = ndtr(0.1 * z.square() - heights[:, None]) @ masses
    best = (taus / tau).log().abs().argmin()
    problem = QSIProblem(None, [stats.norm()] * 2, CriticalRegion(lower=heights[best].item()))
    return Case(problem, lambda X: X[:, 0] + 0.1 * X[:, 1] ** 2, lambda x: taus[best, None])


def rod() -> Case:
    """A tolerance, two categories and a risk for each spec."""
    problem = QSIProblem.define(
        design={
            "alloy": Design(values=["soft", "hard"]),
            "area": Design(1, 6, factor=stats.lognorm(0.05)),
        },
        uncertain={
            "load": stats.lognorm(0.2),
            "soil": laws.categorical({"clay": 0.1, "sand": 0.9}),
            "heat": stats.norm(),
        },
        specs={"stress": (None, 1), "sag": (None, 1)},
        alpha={"stress": 1e-4, "sag": 0.02},
    )

    def simulator(alloy: str, area: float, load: float, soil: str, heat: float) -> dict[str, float]:
        stress = load * (1.3 if soil == "clay" else 1) / area
        return {"stress": stress, "sag": (1.5 if alloy == "soft" else 1) * 1.3**heat / area}

    def tau(x: Tensor) -> Tensor:
        size, spread = x[:, 1].log(), math.hypot(0.2, 0.05)
        stress = 0.1 * ndtr((math.log(1.3) - size) / spread) + 0.9 * ndtr(-size / spread)
        sag = ndtr(((1 - x[:, 0]) * math.log(1.5) - size) / math.hypot(math.log(1.3), 0.05))
        return torch.stack([stress, sag], dim=-1)

    return Case(problem, simulator, tau)


def scenarios() -> Case:
    rows = torch.from_numpy(np.random.default_rng(0).gumbel(size=(5000, 2)))
    problem = QSIProblem([[2], [14]], rows, CriticalRegion(lower=0), 0.004)

    def simulator(X: Tensor) -> Tensor:
        return X[:, 1] + 0.2 * X[:, 2] ** 2 - X[:, 0]

    demands = rows[:, 0] + 0.2 * rows[:, 1] ** 2
    return Case(problem, simulator, lambda x: (demands >= x).double().mean(-1))


def scatter(width: float) -> Case:
    """The simulator's own draws are heavy-tailed, and of this size beside S."""
    law, region = stats.t(4, scale=width), CriticalRegion(lower=0)
    problem = QSIProblem([[1], [7]], [stats.norm()], region, 0.01, stochastic=True)

    def simulator(X: Tensor, seed: int) -> Tensor:
        return X[:, 1] - X[:, 0] + width * np.random.default_rng(seed).standard_t(4)

    def tau(x: Tensor) -> Tensor:
        return torch.from_numpy(law.sf((x - _SCORES).numpy()).mean(-1))

    return Case(problem, simulator, tau)


CASES = {
    "Turning4-0.05": partial(rare.turning, 0.05, 4),
    "Turning10-1e-05": partial(rare.turning, 1e-5, 10),
    "WorstOfThree-0.001": partial(rare.modes, 1e-3, True),
    "ThreeOutputs-1e-05": partial(rare.modes, 1e-5, False),
    "Bowl-0.01": partial(bowl, 0.01),
    "Bowl-1e-05": partial(bowl, 1e-5),
    "Rod": rod,
    "Scenarios": scenarios,
    "Scatter-0.2": partial(scatter, 0.2),
    "Scatter-1": partial(scatter, 1.0),
}


def measure(name: str, seed: int, method: str) -> dict[str, float]:
    case = CASES[name]()
    study = Study(case.problem, seed=seed, acquisition=STRATEGIES[method])
    size = 20 if case.problem.stochastic else 4
    study.run(case.simulator, 10 * size, batch_size=size)
    return score(case, study.estimate(), seed)


def score(case: Case, estimate: QuantileSetEstimate, seed: int) -> dict[str, float]:
    """At the design nearest the true boundary. With several requirements, the worst of each."""
    problem, simulator, true_tau = case
    x = problem.design_points(1024 if problem.design_dim else 1)
    taus = true_tau(x).view(len(x), -1)
    alphas = taus.new_tensor([requirement.alpha or 1 for requirement in problem.requirements])
    best = (taus / alphas).amax(-1).log().abs().argmin()
    tau, rng = taus[best].numpy(), np.random.default_rng(seed)
    # The place that the model knows nothing of: a quarter of S, just below the middle of one input.
    law, column = problem.law.columns[0], problem.design_dim
    hidden = law.at_scores(special.ndtri([0.25, 0.5]))
    results, alarms, start = [], [], time.process_time()
    for _ in range(NUM_CHECKS):
        check = estimate.verification(x[best], seed=int(rng.integers(2**31)))
        Y = torch.stack([_run(problem, simulator, row, rng) for row in check.X])
        results.append(check.conclude(Y))
        Y[(hidden[0] < check.X[:, column]) & (check.X[:, column] < hidden[1])] = 1e9
        alarms.append(not check.conclude(Y).agrees)

    def each(name: str) -> np.ndarray:
        values = [getattr(result, name) for result in results]
        return np.array([[*v.values()] if isinstance(v, dict) else [v] for v in values])

    low, high = np.moveaxis(each("interval"), -1, 0)
    return {
        "tau": tau[0],
        "model_over_tau": each("predicted")[0, 0] / tau[0],
        "mean_over_tau": each("critical_probability")[:, 0].mean() / tau[0],
        "coverage": ((low <= tau) & (tau <= high)).mean(0).min(),
        "upper_over_tau": np.median(high / tau, 0).max(),
        "disagrees": 1 - each("agrees").mean(),
        "finds_hidden": np.mean(alarms),
        "seconds": (time.process_time() - start) / NUM_CHECKS,
    }


def _run(
    problem: QSIProblem, simulator: Callable[..., object], row: Tensor, rng: np.random.Generator
) -> Tensor:
    if problem.stochastic:  # `evaluate` would draw a seed that cannot be had again
        return simulator(row[None], int(rng.integers(2**31)))
    return problem.evaluate(simulator, row)[0]
