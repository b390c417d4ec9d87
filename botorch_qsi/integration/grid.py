"""The weighted grid on which H and J are summed."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import as_count, as_tensor
from botorch_qsi.utils.inference import methods_outside_inference_mode
from botorch_qsi.utils.labels import by_name, columns_of
from botorch_qsi.utils.limits import MAX_S_POINTS, MAX_X_POINTS
from botorch_qsi.utils.points import product_points


@methods_outside_inference_mode
class IntegrationGrid(torch.nn.Module):
    """Design points and values of S, with their weights. Buffers, in the user's units.

    Args:
        x: `n_x x d_x` designs.
        s: `n_s x d_s` values of the uncertain inputs.
        x_weights: The share of the design box that each x stands for; `1 / n_x` by default. They
            need not sum to 1, as designs that are already decided can be left out.
        s_weights: The probability of each s, rescaled to sum to 1; equal by default.

    Attributes:
        own_s: In a grid that the library built, `n_x x n_s x d_s` values of S for each design.
            They are then used in place of `s`, which holds those of the first design. With several
            requirements, those of each follow one another.
        own_weights: Their `n_x x n_s` probabilities.
        shifts: In such a grid, `n_x x h` amounts that are added to the excesses over C's limits.
    """

    x: Tensor
    s: Tensor
    own_s: Tensor | None
    own_weights: Tensor | None
    shifts: Tensor | None
    x_weights: Tensor
    s_weights: Tensor

    def __init__(self, x: Any, s: Any, x_weights: Any = None, s_weights: Any = None) -> None:
        super().__init__()
        self._labels: dict[str, list[str] | None] = {}
        for name, value, weights, most in (
            ("x", x, x_weights, MAX_X_POINTS),
            ("s", s, s_weights, MAX_S_POINTS),
        ):
            columns = columns_of(value)
            self._labels[name] = None if columns is None else list(columns)
            points = as_tensor(by_name(value, list(columns or ()), name), name)
            if points.dim() not in (1, 2):
                raise ValueError(f"`{name}` must be n x d, but has shape {tuple(points.shape)}.")
            size = as_count(len(points), f"the number of points in {name}", most)
            self.register_buffer(name, points if points.dim() == 2 else points[:, None])
            self.register_buffer(f"{name}_weights", _read_weights(weights, f"{name}_weights", size))
        self.s_weights /= self.s_weights.sum()
        for name in ("own_s", "own_weights", "shifts"):
            self.register_buffer(name, None)

    @classmethod
    def with_own_nodes(
        cls,
        x: Tensor,
        x_weights: Tensor,
        s: Tensor,
        s_weights: Tensor,
        shifts: Tensor | None,
        num_own: int = 0,
    ) -> IntegrationGrid:
        """A grid as the library builds it, from `own_s`, `own_weights` and `shifts`.

        The last `num_own` columns of `s` are the scores of a run's own scatter.
        """
        grid = cls(x, s[0, :, : s.shape[-1] - num_own], x_weights, s_weights[0])
        grid.own_s, grid.own_weights, grid.shifts = s, s_weights, shifts
        return grid

    def check_fits(self, problem: QSIProblem) -> None:
        """Refuse a problem that has other numbers of inputs."""
        widths, expected = (self.x.shape[1], self.s.shape[1]), (problem.design_dim, problem.law.dim)
        if widths != expected:
            raise ValueError(f"`grid` has (d_x, d_s) = {widths}, but the problem has {expected}.")

    def aligned(self, problem: QSIProblem) -> IntegrationGrid:
        """This grid with labelled columns in the problem's order. A misfit is refused."""
        self.check_fits(problem)
        if not any(self._labels.values()):
            return self
        tables = []
        for name, names in (("x", problem.design_names), ("s", problem.uncertain_names)):
            table, labels = getattr(self, name).cpu().numpy(), self._labels[name]
            if labels is not None:
                records = table.copy().view([(label, table.dtype) for label in labels])[:, 0]
                table = by_name(records, names, f"grid.{name}")
            tables.append(table)
        return IntegrationGrid(tables[0], tables[1], self.x_weights, self.s_weights)

    def blocks(self, predictive: Predictive | None = None) -> tuple[Tensor, Tensor]:
        """Each design's `n_x x n_s` points, and their `n_x x n_s` probabilities.

        They are rows `[x..., s...]`; or, given a `predictive`, the points of its sums.
        """
        s = (self.s if self.own_s is None else self.own_s).cpu()
        weights = (self.s_weights if self.own_weights is None else self.own_weights).cpu()
        if predictive is None:
            points = product_points(self.x.cpu(), s[..., : self.s.shape[1]])
        else:
            s, weights = predictive.law.nodes(s, weights)
            points = predictive.points(self.x.cpu(), s)
        return points, weights.expand(len(self.x), -1)

    def extra_repr(self) -> str:
        return f"{len(self.x)} x-points, {len(self.s)} s-points"


def _read_weights(value: Any, name: str, size: int) -> Tensor:
    if value is None:
        return torch.full((size,), 1 / size, dtype=torch.double)
    weights = as_tensor(value, name)
    if weights.shape != (size,) or (weights < 0).any() or not weights.any():
        raise ValueError(f"`{name}` must be {size} non-negative numbers, not all of them 0.")
    return weights
