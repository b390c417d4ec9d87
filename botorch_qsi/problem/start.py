"""The first runs of a problem with fidelities: many coarse ones, and finer ones at some of them.

Runs in pairs show at once how the levels differ. Without them, a model that thinks the levels agree
would never ask for a fine run.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.problem.diagnostics import FEWEST_PAIRS
from botorch_qsi.problem.inputs.fidelity import Fidelity
from botorch_qsi.problem.inputs.space import Space

_COST_OF_A_LEVEL = 2  # in runs of the last one: a small part of any budget
_MOST_PER_INPUT = 8  # beyond that, cheap runs too are better chosen than spread
_PAIRS_IF_STOCHASTIC = 4  # times as many, to see the levels' difference through the scatter


def nested_start(
    space: Space, fidelity: Fidelity, n: int | None, is_stochastic: bool, rng: np.random.Generator
) -> Tensor:
    """`n x d` points that follow the law, the finest first. `space` has no level among its own."""
    dim, repeats = space.built_dim, _PAIRS_IF_STOCHASTIC if is_stochastic else 1
    # Few, as the dear runs are better chosen near the edge of Γ, once coarse ones have found it.
    num_pairs = max(FEWEST_PAIRS, dim // 3)
    sizes = (_COST_OF_A_LEVEL / fidelity.costs.numpy()).clip(None, _MOST_PER_INPUT * dim)
    sizes = repeats * sizes.clip(num_pairs).round().astype(int)
    if n is not None:
        # In proportion, but the pairs are the last to go. A model needs two of them.
        sizes = (sizes * n // sizes.sum()).clip(min(num_pairs, n // len(sizes)))
        sizes[-1] = max(sizes[-1], min(n, 2))
        for level in range(len(sizes)):
            sizes[level] = max(sizes[level] + n - sizes.sum(), 0)
    # Each level adds a Latin hypercube of its own to the points of the finer ones.
    counts = np.diff(np.maximum.accumulate(sizes[::-1]), prepend=0).tolist()
    X = space.by_mass(torch.cat([space.start_levels(count, rng) for count in counts if count > 0]))
    parts = [
        torch.cat([X[:size], value.expand(size, 1)], dim=-1)
        for size, value in zip(sizes.tolist(), fidelity.values, strict=True)
    ]
    return torch.cat(parts[::-1])
