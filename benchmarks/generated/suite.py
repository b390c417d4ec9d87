"""The generated suite as a benchmark case, with its truth by brute force.

botorch-qsi benchmark --problems benchmarks/generated/suite.py:Generated --seeds 0-39
"""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np
import torch
from numpy.random import Generator
from scipy import stats
from torch import Tensor

from benchmarks.generated.generator import PUBLIC, Draw, generate
from benchmarks.truth import cached, refine
from botorch_qsi import QSIProblem
from botorch_qsi.benchmark.case import Case, DecisionCase

NUM_DESIGNS = 512
# Pairs of (designs nearest the boundary, failures that a design with τ = alpha would show).
_REFINEMENT = ((NUM_DESIGNS, 10), (128, 60), (40, 600))
_CHUNK = 2**14  # points in one call


class Generated(Case):
    """A generated problem. Each seed gives another one."""

    num_nearest = 32
    calls_expected_error = False

    def __init__(self, draw: Draw) -> None:
        self.draw, self.group = draw, draw.family
        inputs, limit = draw.inputs, draw.sign * draw.limit
        self.problem = QSIProblem.define(
            {f"x{i + 1}": tuple(ends) for i, ends in enumerate(inputs.design_box.T.tolist())},
            {f"s{i + 1}": distribution for i, distribution in enumerate(inputs.distributions)},
            specs={"y": (None, limit) if draw.sign > 0 else (limit, None)},
            alpha=draw.alpha,
        )
        self.budget = 20 + 8 * self.problem.dim
        self.description = (
            f"{draw.name}, {inputs.design_dim} design inputs, "
            f"{' '.join(distribution.dist.name for distribution in inputs.distributions)}, "
            f"y {'<=' if draw.sign > 0 else '>='} {limit}, alpha {draw.alpha}"
        )

    @classmethod
    def for_seed(cls, seed: int) -> Generated:
        draw = generate(seed)
        return Generated(draw) if draw.family == PUBLIC else GeneratedFamily(draw)

    def simulate(self, X: Tensor, rng: Generator) -> Tensor:
        return torch.from_numpy(self.draw.sign * self.draw.response(X.numpy()))[:, None]

    def truth(self) -> tuple[Tensor, Tensor]:
        x, alpha = self.draw.inputs.designs(NUM_DESIGNS, seed=3), self.draw.alpha
        stages = [(count, self._size(failures)) for count, failures in _REFINEMENT]

        def compute() -> np.ndarray:
            return refine(lambda i, size: self._tau(x[i], size), len(x), alpha, stages)

        fingerprint = f"{self.description} {x[0].round(6)} {stages}"
        return torch.from_numpy(x), torch.from_numpy(cached(self.group, fingerprint, compute))

    def _size(self, failures: int) -> int:
        """The power of 2 at which a design with τ = alpha shows this many failures."""
        return 2 ** int(np.ceil(np.log2(failures / self.draw.alpha)))

    @cached_property
    def _draws(self) -> np.ndarray:
        return self.draw.inputs.draws(self._size(_REFINEMENT[-1][1]), seed=4)

    def _tau(self, design: np.ndarray, size: int) -> float:
        parts = np.split(self._draws[:size], range(_CHUNK, size, _CHUNK))
        fails = [self.draw.outputs(design[None], s) > self.draw.limit for s in parts]
        return float(np.mean(fails))


class GeneratedFamily(Generated, DecisionCase):
    """A problem of the five families, on which the best design and the window are scored too."""

    def cost(self, designs: Tensor) -> Tensor:
        return designs @ torch.from_numpy(self.draw.cost_slope)

    def met_failure_mode(self, X: Tensor) -> bool:
        points = X.numpy()
        fails = self.draw.response(points) > self.draw.limit
        return bool((fails & self.draw.in_mode(points)).any())

    def worst_probability(self, low: Tensor, high: Tensor) -> float:
        """Over the corners, points on the faces and points inside."""
        inside = stats.qmc.Sobol(len(low), seed=5).random(32)
        corners = list(product([0, 1], repeat=len(low)))
        unit = np.vstack([corners, inside, (2 * inside - 0.5).clip(0, 1)])
        x = np.unique(low.numpy() + unit * (high - low).numpy(), axis=0)
        coarse = [self._tau(design, self._size(_REFINEMENT[1][1])) for design in x]
        return max(self._tau(design, len(self._draws)) for design in x[np.argsort(coarse)[-4:]])
