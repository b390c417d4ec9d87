"""The exact answer by brute force, for a cheap simulator, to lay over a picture."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.calling import takes_seed, uses_keywords
from botorch_qsi.test_functions.base import on_tensors
from botorch_qsi.utils.checks import as_tensor
from botorch_qsi.utils.points import in_chunks

_NUM_FAILURES = 32  # values of S that fail on the boundary of Γ, which place it to the eye
_SAMPLE_SIZES = (2**10, 2**16)  # the least and the most


def true_failures(simulator: Callable[..., Any], problem: QSIProblem, X: Tensor) -> Tensor:
    """Whether each of `n x d` points fails each requirement, as `n x k`."""
    # Given arrays, a simulator that was written for one run would make one draw serve them all.
    one_by_one = problem.stochastic and (
        uses_keywords(problem, simulator) or takes_seed(problem, simulator)
    )
    results = problem.evaluate(simulator, X) if one_by_one else on_tensors(simulator, problem)(X)
    Y = as_tensor(results, "truth", finite=False).reshape(len(X), -1)
    return torch.stack([part.region.contains(Y) for part in problem.requirements], dim=-1)


def true_tau(simulator: Callable[..., Any], problem: QSIProblem, x: Tensor) -> Tensor:
    """The `n x k` τ of `n x d_x` designs."""
    least, most = _SAMPLE_SIZES
    size = min(max(least, int(_NUM_FAILURES / problem.tail_probability)), most)
    s = problem.uncertain_points(size)
    s = s.repeat(size // len(s), 1) if problem.stochastic else s  # each run draws anew

    def average(designs: Tensor) -> Tensor:
        fails = true_failures(simulator, problem, problem.space.rows(designs, s).flatten(0, 1))
        return fails.view(len(designs), len(s), -1).double().mean(1)

    return in_chunks(average, x, 8 * len(s))
