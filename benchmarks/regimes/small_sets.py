"""Sets of 1e-7 to 1e-4 of the box. The truth is brute force within a small box around each part."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy import special, stats
from torch import Tensor

from botorch_qsi import CriticalRegion, QSIProblem, Study
from botorch_qsi.acquisition import STRATEGIES
from botorch_qsi.test_functions import OTLCircuit, Piston

_CENTRE = torch.tensor([0.35, 0.6, 0.45, 0.7, 0.3, 0.55], dtype=torch.double)
_STIFFNESS = torch.tensor([1.0, 2.0, 0.7, 1.5, 1.0, 0.5], dtype=torch.double)
_ISLANDS = torch.tensor([[0.25, 0.3, 0.7], [0.72, 0.65, 0.3]], dtype=torch.double)
_SHIFT = special.ndtri(0.95)


class Case(NamedTuple):
    problem: QSIProblem
    simulator: Callable[[Tensor], Tensor]
    is_safe: Callable[[Tensor], Tensor]
    boxes: list[Tensor]  # in the unit cube, each around one part of the set
    budget: int


def bowl(x: Tensor) -> Tensor:
    gaps = torch.sin(1.5 * (x - _CENTRE)) / 1.5
    return (gaps + 0.3 * gaps.roll(1, -1)).square() @ _STIFFNESS


def wells(x: Tensor) -> Tensor:
    return -torch.exp(-torch.cdist(x, _ISLANDS).square() / 0.08).sum(-1)


def _additive(
    mean: Callable[[Tensor], Tensor], spread: float, edge: float, boxes: list[Tensor], budget: int
) -> Case:
    """f = mean(x) + spread × a normal S, so that Γ is mean(x) <= edge."""
    dim, region = boxes[0].shape[1], CriticalRegion(lower=edge + spread * _SHIFT)
    problem = QSIProblem([[0] * dim, [1] * dim], [stats.norm()], region, 0.05)

    def simulator(X: Tensor) -> Tensor:
        return mean(X[:, :-1]) + spread * X[:, -1]

    return Case(problem, simulator, lambda x: mean(x) <= edge, boxes, budget)


def _published(function: Any, box: list[list[float]], budget: int) -> Case:
    def is_safe(x: Tensor) -> Tensor:
        return function.critical_probability(x, 1024) <= 0.05

    return Case(function.problem, function, is_safe, [torch.tensor(box).double()], budget)


def _around(centre: Tensor, radius: Tensor | float) -> Tensor:
    return torch.stack([centre - radius, centre + radius])


CASES = {
    "Piston": lambda: _published(Piston(), [[0.88, 0, 0.95, 0], [1, 0.01, 1, 1]], 45),
    "OTLCircuit": lambda: _published(
        OTLCircuit(), [[0.95, 0, 0, 0.5, 0], [1, 0.018, 0.045, 1, 1]], 60
    ),
    "Interior": lambda: _additive(
        bowl, 0.01, 0.0027, [_around(_CENTRE, 0.065 / _STIFFNESS**0.5)], 120
    ),
    "Islands": lambda: _additive(wells, 0.03, -0.9945, [_around(c, 0.04) for c in _ISLANDS], 60),
}


def measure(name: str, seed: int, method: str) -> dict[str, float]:
    """The symmetric difference over the true volume, and what the estimate says of itself."""
    case = CASES[name]()
    study = Study(case.problem, seed=seed, acquisition=STRATEGIES[method])
    study.run(case.simulator, case.budget)
    estimate, (low, high) = study.estimate(), case.problem.design_bounds
    true, found, wrong, parts = 0.0, 0.0, 0.0, 0
    for box in case.boxes:
        unit = torch.from_numpy(stats.qmc.Sobol(len(low), seed=3).random(2**13))
        x = torch.lerp(low, high, torch.lerp(box[0], box[1], unit))
        is_safe, is_found = case.is_safe(x), estimate.contains(x)
        cell = box.diff(dim=0).prod().item() / len(x)
        true, found = true + cell * is_safe.sum().item(), found + cell * is_found.sum().item()
        wrong += cell * (is_safe != is_found).sum().item()
        parts += bool((is_safe & is_found).sum() > is_safe.sum() / 2)
    if volume := estimate.volume():
        unit = ((estimate.sample(100, seed=0) - low) / (high - low))[:, None]
        ends = torch.stack(case.boxes, dim=1)
        is_boxed = ((ends[0] <= unit) & (unit <= ends[1])).all(-1).any(-1)
        astray = volume * (~is_boxed).double().mean().item()
        wrong, found = wrong + astray, found + astray
    return {
        "true_volume": true,
        "error": wrong / true,
        "stated_error": estimate.relative_error(),
        "volume_ratio": volume / found if found else float("nan"),
        "parts_found": parts,
    }
