"""The random seed that each run of a stochastic simulator gets, if it asks for one."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from botorch_qsi.problem.protocols import Problem

SEED = "seed"  # the keyword, the mark and the column of a stochastic simulator's random seed
MAX_SEED = 2**31 - 2  # seeds from 1 to this suit any generator, also in Fortran or C
ONLY_IF_STOCHASTIC = " Runs get a seed only if the problem has `stochastic=True`."


def has_seeds(problem: Problem) -> bool:
    """Whether each run has a seed: the problem is stochastic, and has no other use for the name."""
    inputs = (entry.name for entry in problem.space.inputs)
    return problem.stochastic and SEED not in {*inputs, *problem.constants, *problem.output_names}


def draw_seed(*keys: int) -> int:
    """A run's seed: the same for the same keys, and with none, a fresh one."""
    return int(np.random.default_rng(keys or None).integers(1, MAX_SEED, endpoint=True))


def takes_seed(problem: Problem, simulator: Callable[..., Any]) -> bool:
    """Whether runs have seeds, and the simulator asks for one by name."""
    if not has_seeds(problem):
        return False
    if has_mark := getattr(simulator, "has_mark", None):
        return bool(has_mark(SEED))
    function = simulator.forward if isinstance(simulator, torch.nn.Module) else simulator
    try:
        parameter = inspect.signature(function).parameters.get(SEED)
    except (TypeError, ValueError):
        return False
    return parameter is not None and parameter.kind is not parameter.VAR_KEYWORD
