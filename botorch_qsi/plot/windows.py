"""An operating window, laid over a picture of designs."""

from __future__ import annotations

from itertools import product

import numpy as np
import torch
from matplotlib.patches import Rectangle
from torch import Tensor

from botorch_qsi.estimate import Window
from botorch_qsi.plot import axis
from botorch_qsi.plot.style import WINDOW, Axes
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.inputs.base import Input
from botorch_qsi.utils.checks import check_type


def check_window(window: Window | None, problem: QSIProblem) -> None:
    if window is not None:
        check_type(window, "window", Window)
        if list(window.ranges) != list(problem.design_names):
            raise ValueError(
                f"`window` is over {list(window.ranges)}, but the designs have "
                f"{list(problem.design_names)}."
            )


def middle(window: Window, problem: QSIProblem) -> Tensor:
    """The `d_x` values of a design in the middle of it."""
    values = []
    for j, entry in enumerate(problem.space.design_inputs):
        if entry.levels is None:
            ends = torch.tensor(window.ranges[entry.name], dtype=torch.double)
            values.append(entry.from_unit(entry.level_of(ends).mean()).clamp(*ends))
        else:
            values.append(entry.levels[window.admits(j, entry.levels)].median())
    return torch.stack(values)


def is_crossed(window: Window, design: Tensor, shown: list[int]) -> bool:
    """Whether the slice through a design, along these columns, passes through the window."""
    return all(window.admits(j, value) for j, value in enumerate(design) if j not in shown)


def draw(ax: Axes, window: Window, problem: QSIProblem, shown: list[int]) -> None:
    """Outline it over two design inputs; or over one, from the bottom of the axes to the top."""
    sides = [_spans(window, j, problem.space.design_inputs[j]) for j in shown]
    transform = ax.transData if len(shown) > 1 else ax.get_xaxis_transform()
    for (left, right), (bottom, top) in product(
        sides[0], sides[1] if len(shown) > 1 else [(0.0, 1.0)]
    ):
        box = Rectangle((left, bottom), right - left, top - bottom, transform=transform, **WINDOW)
        box.set(label=f"{100 * window.confidence:.6g}% window", gid="window", in_layout=False)
        ax.add_patch(box)


def _spans(window: Window, column: int, entry: Input) -> list[tuple[float, float]]:
    """Where it lies along an axis. Listed values fill their cells, and neighbours are joined."""
    if (steps := axis.steps_of(entry)) is None:
        values = window.ranges[entry.name]
        return [(values[0], values[-1])]
    changes = np.diff(window.admits(column, steps).int().numpy(), prepend=0, append=0)
    return [*map(tuple, axis.edges(entry, steps)[changes != 0].reshape(-1, 2).tolist())]
