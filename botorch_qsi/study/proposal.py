"""Turn an acquisition function into the next points, away from where the simulator fails."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from botorch.optim import optimize_acqf_discrete
from torch import Tensor

from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.points import in_chunks, to_box, unit_distances

_MAX_FAILURE_RISK = 0.25
_NUM_FALLBACK_POINTS = 1024


def propose(
    acqf: Any,
    problem: QSIProblem,
    q: int,
    *,
    observed: Tensor,
    pending: Tensor,
    failed: Tensor,
    seed: int,
) -> Tensor:
    """The next `q x d` points: a greedy choice among the acquisition function's candidates.

    Args:
        acqf: An acquisition function. If it has no `candidates()`, uniform points stand in.
        problem: The problem.
        q: The number of points.
        observed: Points where the simulator gave a result.
        pending: Points that are being evaluated.
        failed: Points where it gave none.
        seed: Makes the choice deterministic.
    """
    if not hasattr(acqf, "X_pending"):
        acqf.X_pending = None  # BoTorch's base class leaves it unset
    if len(pending):
        acqf.set_X_pending(pending)
    spare = _uniform(problem, seed)
    choices = acqf.candidates() if hasattr(acqf, "candidates") else spare
    if len(failed):
        choices = choices[_failure_risk(choices, observed, failed, problem) < _MAX_FAILURE_RISK]
    if len(choices) < q:
        risk = _failure_risk(spare, observed, failed, problem)
        choices = torch.cat([choices, spare[risk.argsort(stable=True)[: len(spare) // 4]]])
    return optimize_acqf_discrete(acqf, q, choices, max_batch_size=2**16)[0].detach()


def fill_space(problem: QSIProblem, q: int, taken: Tensor, seed: int) -> Tensor:
    """`q x d` points, each far from the points taken. For when there is no model yet."""
    choices, start = _uniform(problem, seed), len(taken)
    for _ in range(q):
        gaps = (
            unit_distances(choices, taken, problem.bounds).amin(-1) if len(taken) else choices[:, 0]
        )
        taken = torch.cat([taken, choices[gaps.argmax()][None]])
    return taken[start:]


def _uniform(problem: QSIProblem, seed: int) -> Tensor:
    unit = np.random.default_rng(seed).random((_NUM_FALLBACK_POINTS, problem.dim))
    return to_box(torch.from_numpy(unit), problem.bounds)


def _failure_risk(X: Tensor, observed: Tensor, failed: Tensor, problem: QSIProblem) -> Tensor:
    """The share of failures among the runs near each point, by inverse distance weighting.

    A lone crash shades only its own neighbourhood, which shrinks as runs succeed around it.
    """
    runs = torch.cat([failed, observed])

    def risk(points: Tensor) -> Tensor:
        distances = unit_distances(points, runs, problem.bounds).clamp_min(1e-12)
        return (-(problem.dim + 2) * distances.log()).softmax(-1)[:, : len(failed)].sum(-1)

    return in_chunks(risk, X, len(runs))
