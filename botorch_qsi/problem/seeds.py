"""The random seed that each run of a stochastic simulator gets, if it asks for one."""

from __future__ import annotations

import dis
import inspect
from collections.abc import Callable
from functools import partial
from itertools import pairwise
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
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
    for name, parameter in parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            return _looks_up_seed(function, name)
        if name == SEED:
            return True
    return False


def _looks_up_seed(function: Any, keywords: str) -> bool:
    """Whether a function of `**inputs` reads `inputs["seed"]`, or likewise by `get` or `pop`.

    Any other may pass its keywords on to code that would refuse a seed.
    """
    while isinstance(function, partial):
        function = function.func
    function = inspect.unwrap(function if inspect.isroutine(function) else function.__call__)
    if not hasattr(function, "__code__"):
        return False
    operands: list[Any] = []
    for step in dis.get_instructions(function):
        if step.argval not in ("get", "pop", "setdefault"):
            is_pair = "_FAST_" in step.opname and isinstance(step.argval, tuple)
            operands += step.argval if is_pair else [step.argval]
    return (keywords, SEED) in pairwise(operands)
