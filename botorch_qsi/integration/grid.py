"""The weighted product grid on which H and J are summed."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import as_count, as_tensor
from botorch_qsi.utils.limits import MAX_S_POINTS, MAX_X_POINTS


class IntegrationGrid(torch.nn.Module):
    """Design points and values of S, with their weights. Buffers, in the user's units.

    Args:
        x: `n_x x d_x` designs.
        s: `n_s x d_s` values of the uncertain inputs.
        x_weights: The share of the design box that each x stands for; `1 / n_x` by default. They
            need not sum to 1, as designs that are already decided can be left out.
        s_weights: The probability of each s, rescaled to sum to 1; equal by default.
    """

    x: Tensor
    s: Tensor
    x_weights: Tensor
    s_weights: Tensor

    def __init__(self, x: Any, s: Any, x_weights: Any = None, s_weights: Any = None) -> None:
        super().__init__()
        for name, value, weights, most in (
            ("x", x, x_weights, MAX_X_POINTS),
            ("s", s, s_weights, MAX_S_POINTS),
        ):
            points = as_tensor(value, name)
            if points.dim() not in (1, 2):
                raise ValueError(f"`{name}` must be n x d, but has shape {tuple(points.shape)}.")
            size = as_count(len(points), f"the number of points in {name}", most)
            self.register_buffer(name, points.reshape(size, -1))
            self.register_buffer(f"{name}_weights", _read_weights(weights, f"{name}_weights", size))
        self.s_weights /= self.s_weights.sum()

    def check_fits(self, problem: QSIProblem) -> None:
        widths, expected = (self.x.shape[1], self.s.shape[1]), (problem.design_dim, problem.law.dim)
        if widths != expected:
            raise ValueError(f"`grid` has (d_x, d_s) = {widths}, but the problem has {expected}.")

    def extra_repr(self) -> str:
        return f"{len(self.x)} x-points, {len(self.s)} s-points"


def _read_weights(value: Any, name: str, size: int) -> Tensor:
    if value is None:
        return torch.full((size,), 1 / size, dtype=torch.double)
    weights = as_tensor(value, name)
    if weights.shape != (size,) or (weights < 0).any() or not weights.any():
        raise ValueError(f"`{name}` must be {size} non-negative numbers, not all of them 0.")
    return weights
