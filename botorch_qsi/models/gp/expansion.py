"""A weighted sum of a kernel's columns: a posterior mean, at many points and without the matrix."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.gp.kernel import Kernel

# The tables of the terms in one input. Coordinates are about 1 wide, so few points lie beyond them.
_NUM_KNOTS, _REACH = 8192, 4.0
_MAX_TABLE_RATE = 20  # a shorter range spans too few knots to be interpolated


@dataclass(frozen=True, eq=False)
class Expansion:
    """`constant + weights @ kernel(centres, B)`, as a function of `b x k` points B."""

    kernel: Kernel
    centres: Tensor
    weights: Tensor
    constant: float

    def __call__(self, B: Tensor) -> Tensor:
        if B.requires_grad:
            return self.constant + self.weights @ self.kernel(self.centres, B)
        if len(B) < _NUM_KNOTS // 8 or not self._has_tables:
            return self.constant + self.kernel.weighted_sum(self.centres, B, self.weights)
        rest = self._terms(~self._is_single, B, self.kernel.trend)
        return self.constant + rest + self._of_single_inputs(B)

    @cached_property
    def _is_single(self) -> Tensor:
        """Which of the kernel's terms use only one input."""
        return (self.kernel.rates > 0).sum(-1) <= 1

    @cached_property
    def _has_tables(self) -> bool:
        is_smooth = self.kernel.nu > 1 and self.kernel.rates.max() <= _MAX_TABLE_RATE
        return bool(is_smooth and self._is_single.any())

    def _terms(self, is_wanted: Tensor, B: Tensor, trend: Tensor | None = None) -> Tensor:
        """The exact sum of the wanted terms."""
        kernel = self.kernel
        part = Kernel(kernel.nu, kernel.variances[is_wanted], kernel.rates[is_wanted], trend)
        return part.weighted_sum(self.centres, B, self.weights)

    def _of_single_inputs(self, B: Tensor) -> Tensor:
        """The terms in one input each, read from tables."""
        from botorch_qsi.utils.table_loop import look_up

        B = B.contiguous()
        values = torch.empty_like(B)
        look_up(B.numpy(), self._tables, -_REACH, _REACH, values.numpy())
        sums, is_beyond = values.sum(-1), B.abs().amax(-1) > _REACH
        sums[is_beyond] = self._terms(self._is_single, B[is_beyond])
        return sums

    @cached_property
    def _tables(self) -> np.ndarray:
        knots = torch.linspace(-_REACH, _REACH, _NUM_KNOTS, dtype=torch.double)
        B = knots[:, None].expand(-1, self.centres.shape[1])
        uses = self._is_single & (self.kernel.rates.T > 0)
        return torch.stack([self._terms(is_wanted, B) for is_wanted in uses]).numpy()
