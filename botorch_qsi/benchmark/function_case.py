"""A `QSITestProblem` as a benchmark case."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property

import torch
from numpy.random import Generator, default_rng
from torch import Tensor

from botorch_qsi.benchmark.case import Case
from botorch_qsi.benchmark.measures import highest_safe, nearest
from botorch_qsi.study import Study
from botorch_qsi.test_functions import QSITestProblem

NUM_DESIGNS, NUM_S = 4096, 1024


class FunctionCase(Case):
    """The truth is the function's own `true_probabilities()`, or else a Sobol' average."""

    credible_levels = (50, 80, 90, 95)

    def __init__(self, function: QSITestProblem) -> None:
        self.function, self.problem = function, function.problem
        self.budget = getattr(function, "budget", 0)
        self._noise = torch.as_tensor(function.noise_std or 0.0)
        self.noisy = bool(self._noise.any())

    def random_generator(self, seed: int) -> Generator:
        return default_rng(seed)

    def simulate(self, X: Tensor, rng: Generator) -> Tensor:
        Y = self.function.evaluate_true(X)
        return Y + self._noise * torch.from_numpy(rng.standard_normal(Y.shape))

    def advance(
        self, study: Study, simulate: Callable[[Tensor], Tensor], total: int, batch_size: int
    ) -> None:
        """The initial design is asked for in one batch."""
        if study.num_evaluations < study.num_initial:
            size = max(batch_size, study.num_initial - study.num_evaluations)
            super().advance(study, simulate, min(total, study.num_evaluations + size), size)
        super().advance(study, simulate, total, batch_size)

    def truth(self) -> tuple[Tensor, Tensor]:
        return self.designs, self._fine_tau

    @cached_property
    def designs(self) -> Tensor:
        return self.problem.design_points(NUM_DESIGNS)

    @cached_property
    def coarse_tau(self) -> Tensor:
        return self.function.critical_probability(self.designs, NUM_S)

    @cached_property
    def _fine_tau(self) -> Tensor:
        if callable(own := getattr(self.function, "true_probabilities", None)):
            return torch.as_tensor(own())
        if self.problem.tail_probability < 0.01:
            tau = self.function.critical_probability(self.designs, 16 * NUM_S)
        else:
            tau = self.coarse_tau.clone()
        rows = nearest(tau.numpy(), highest_safe(self.problem), 2 * self.num_nearest)
        tau[rows] = self.function.critical_probability(self.designs[rows], 2**15)
        return tau


@cache
def case_of(function: QSITestProblem) -> FunctionCase:
    """One case for each function, so that its truth is computed once."""
    return FunctionCase(function)
