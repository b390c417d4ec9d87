"""Give each run in a worker process random numbers of its own."""

from __future__ import annotations

import inspect
import random
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


def reseed(seed: int, simulator: Any = None) -> None:
    """Seed the global generators, and those that `simulator` holds, with independent streams.

    Workers start as copies of one process, or by importing one script, and so would all draw the
    same numbers. Call this only in a worker.
    """
    generators: list[Any] = [np.random, random, torch.default_generator]
    generators += _generators_of(simulator)
    streams = np.random.SeedSequence(seed).spawn(len(generators))
    for generator, stream in zip(generators, streams, strict=True):
        number = int(stream.generate_state(1)[0])
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(stream).state
        elif isinstance(generator, torch.Generator):
            generator.manual_seed(number)
        else:
            generator.seed(number)


def _generators_of(holder: Any) -> Iterator[Any]:
    """Those in a callable's bound arguments, attributes, defaults, closure or module."""
    if isinstance(holder, _GENERATORS):
        yield holder
    elif isinstance(holder, partial):
        for part in (holder.func, *holder.args, *holder.keywords.values()):
            yield from _generators_of(part)
    elif inspect.ismethod(holder):
        yield from _generators_of(holder.__func__)
        yield from _generators_of(holder.__self__)
    else:
        values = list(getattr(holder, "__dict__", {}).values())
        if inspect.isfunction(holder):
            values += [*holder.__globals__.values(), *(holder.__defaults__ or ())]
            values += [cell.cell_contents for cell in holder.__closure__ or ()]
        yield from (value for value in values if isinstance(value, _GENERATORS))
