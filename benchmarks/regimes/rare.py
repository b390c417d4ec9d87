"""Failure probabilities of 1e-5 and 1e-7, on cases whose τ has a closed form."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from scipy import special, stats
from torch import Tensor
from torch.special import ndtr

from botorch_qsi import CriticalRegion, QSIProblem, Study
from botorch_qsi.acquisition import STRATEGIES


class Case(NamedTuple):
    problem: QSIProblem
    simulator: Callable[[Tensor], Tensor]
    tau: Callable[[Tensor], Tensor]


def _problem(size: int, alpha: float, region: CriticalRegion) -> QSIProblem:
    return QSIProblem([[0, 0], [1, 1]], [stats.norm()] * size, region, alpha)


def _reach(x: Tensor, alpha: float) -> Tensor:
    return -special.ndtri(alpha) + 2 * (x[:, 0] - 0.5) + torch.sin(3 * x[:, 1]) - 0.6


def turning(alpha: float, size: int) -> Case:
    """One plane, whose direction turns by a right angle across the designs."""

    def simulator(X: Tensor) -> Tensor:
        first, second = (part.sum(-1) / part.shape[1] ** 0.5 for part in X[:, 2:].chunk(2, -1))
        angle = torch.pi / 2 * X[:, 1]
        return angle.cos() * first + angle.sin() * second - _reach(X, alpha)

    problem = _problem(size, alpha, CriticalRegion(lower=0))
    return Case(problem, simulator, lambda x: ndtr(-_reach(x, alpha)))


def modes(alpha: float, joined: bool) -> Case:
    """Three independent ways to fail: as three outputs, or as one that is the worst of them."""

    def reaches(x: Tensor) -> Tensor:
        first = _reach(x, alpha)
        return torch.stack([first, first + 0.6 - x[:, 1], first - 0.2 + x[:, 1]], dim=-1)

    def simulator(X: Tensor) -> Tensor:
        excesses = X[:, 2:] - reaches(X)
        return excesses.amax(-1) if joined else excesses

    problem = _problem(3, alpha, CriticalRegion.outside(upper=[0] * (1 if joined else 3)))
    return Case(problem, simulator, lambda x: 1 - ndtr(reaches(x)).prod(-1))


CASES = {
    f"{name}-{alpha:g}": partial(make, alpha)
    for alpha in (1e-5, 1e-7)
    for name, make in {
        "Turning4": partial(turning, size=4),
        "Turning10": partial(turning, size=10),
        "ThreeOutputs": partial(modes, joined=False),
        "WorstOfThree": partial(modes, joined=True),
    }.items()
}


def measure(name: str, seed: int, method: str) -> dict[str, float]:
    """After 100 runs: the share of designs wrong, and τ on the 100 nearest the boundary."""
    problem, simulator, true_tau = CASES[name]()
    study = Study(problem, seed=seed, acquisition=STRATEGIES[method])
    study.run(simulator, 100)
    estimate, x = study.estimate(), problem.design_points(4096)
    tau = true_tau(x)
    near = (tau / problem.alpha).log().abs().argsort()[:100]
    low, high = estimate.credible_interval(x[near], 0.9)
    return {
        "error": (estimate.contains(x) != (tau <= problem.alpha)).double().mean().item(),
        "tau_error": (estimate.critical_probability(x[near]) / tau[near] - 1).abs().median().item(),
        "coverage": ((low <= tau[near]) & (tau[near] <= high)).double().mean().item(),
    }
