"""The true τ of a field problem, by brute force that shares no code with the library's sums."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import special, stats
from scipy.interpolate import CubicSpline

from benchmarks.truth import cached

NUM_DESIGNS, NUM_NEAREST = 4096, 100
_SCORES = np.linspace(-7, 7, 1401)


def true_probabilities(function: Any) -> np.ndarray:
    """τ at `design_points(4096)`, to about 0.2% near the boundary."""
    statement = f"{function.problem.bounds.numpy().round(6)} {function.problem.alpha}"
    return cached(type(function).__name__, statement, lambda: _compute(function))


def _compute(function: Any) -> np.ndarray:
    problem = function.problem
    x = problem.design_points(NUM_DESIGNS)
    quantiles = [CubicSpline(_SCORES, law.ppf(special.ndtr(_SCORES))) for law in function.laws]
    normals = special.ndtri(stats.qmc.Sobol(len(quantiles), seed=7).random(2**18) + 2.0**-32)

    def values(scores: np.ndarray) -> torch.Tensor:
        columns = [q(u) for q, u in zip(quantiles, scores.clip(-7, 7).T, strict=True)]
        return torch.from_numpy(np.column_stack(columns)).clamp(*problem.uncertain_bounds)

    def fails(design: torch.Tensor, s: torch.Tensor) -> np.ndarray:
        Y = function.response(*design[:, None].expand(-1, len(s)), *s.T.contiguous())
        return problem.critical_region.contains(Y.reshape(len(s), -1)).numpy()

    pilot = values(normals[: 2**12 if problem.alpha > 0.01 else 2**15])
    tau = np.array([fails(design, pilot).mean() for design in x])
    for index in np.argsort(abs(np.log((tau + 1e-12) / problem.alpha)))[: 2 * NUM_NEAREST]:
        # Three samples in four move to the middle of the failures; the rest guard other modes.
        centre = normals[: len(pilot)][fails(x[index], pilot)].mean(0)
        moved = normals + centre * (np.arange(len(normals)) >= len(normals) // 4)[:, None]
        weights = 1 / (0.25 + 0.75 * np.exp(moved @ centre - centre @ centre / 2))
        tau[index] = (weights * fails(x[index], values(moved))).mean()
    return tau
