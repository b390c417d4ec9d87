"""Kriging across a jump whose place is only known to lie between the runs.

The side of the jump is one more coordinate. A committee of surfaces, which all agree at the runs,
votes on it. The kernel acts on the mean vote, and the votes' covariance is added to it.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_qsi.models.kernel import Kernel
from botorch_qsi.models.scales import InputMap
from botorch_qsi.models.surface import terms

NUM_SURFACES = 32


@dataclass(frozen=True, eq=False, kw_only=True)
class JumpInputs(InputMap):
    """The inputs' coordinates, the mean vote from -1/2 to 1/2, and each vote's gap to that mean."""

    surfaces: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        given, bent = self.scales.both(X)
        votes = (terms(given, bent) @ self.surfaces).clamp(-0.5, 0.5)
        side = votes.mean(-1, keepdim=True)
        return torch.cat([torch.lerp(given, bent, self.blends), side, votes - side], dim=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class JumpKernel(Kernel):
    """A kernel on `JumpInputs`, for a jump of about this `size`."""

    size: float

    @property
    def _plain(self) -> Kernel:
        return Kernel(self.nu, self.variances, self.rates, self.trend)

    def _split(self, A: Tensor) -> tuple[Tensor, Tensor]:
        return A[..., :-NUM_SURFACES], A[..., -NUM_SURFACES:] * (self.size / NUM_SURFACES**0.5)

    def diagonal(self, A: Tensor) -> Tensor:
        a, gaps = self._split(A)
        return self._plain.diagonal(a) + gaps.square().sum(-1)

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        (a, a_gaps), (b, b_gaps) = self._split(A), self._split(B)
        plain = self._plain(a, b)
        return plain + a_gaps @ b_gaps.mT if a_gaps.any() else plain

    def weighted_sum(self, A: Tensor, weights: Tensor, B: Tensor) -> Tensor:
        (a, a_gaps), (b, b_gaps) = self._split(A), self._split(B)
        return self._plain.weighted_sum(a, weights, b) + b_gaps @ (weights @ a_gaps)
