"""The paper's views of the joint space, for one design input and one uncertain input."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.acquisition import SetAcquisition
from botorch_qsi.plot.style import (
    BLACK,
    ORANGE,
    SKY,
    VERMILION,
    Axes,
    Surface,
    axes_or_new,
    label,
    legend,
    plain,
)
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import as_count, as_tensor
from botorch_qsi.utils.labels import as_named_rows
from botorch_qsi.view.view import LatentView


def law(
    problem: QSIProblem, index: int = 0, *, vertical: bool = False, ax: Axes | None = None
) -> Axes:
    """The density of one uncertain input.

    Args:
        problem: The problem.
        index: Which uncertain input.
        vertical: Put the input on the vertical axis, to stand beside a view of (x, s).
        ax: Where to draw.
    """
    index = as_count(index, "index", problem.law.dim - 1, least=0)
    values = problem.uncertain_points(2**15)[:, index].numpy()
    ends = tuple(problem.uncertain_bounds[:, index].tolist())
    density, edges = np.histogram(values, min(80, int(len(values) ** 0.5)), ends, density=True)
    ax, name = axes_or_new(ax), problem.uncertain_names[index]
    orientation: Any = "horizontal" if vertical else "vertical"
    ax.stairs(density, edges, orientation=orientation, fill=True, color=SKY)
    label(ax, ("density", name) if vertical else (name, "density"))
    (ax.set_ylim if vertical else ax.set_xlim)(*ends)
    return ax


def boundary(
    model: Model,
    problem: QSIProblem,
    *,
    truth: Callable[[Tensor], Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The probability that (x, s) fails, and the estimated boundary of f⁻¹(C).

    Args:
        model: The fitted model.
        problem: A problem with one x and one s.
        truth: A cheap simulator, whose own boundary is drawn dashed.
        ax: Where to draw.
    """
    ax, view = _joint_axes(problem, ax), LatentView(model, problem)

    def probability(X: Tensor) -> Tensor:
        excess, deviation = view.marginals(X)
        return view.probability(excess / deviation)

    surface = Surface(probability, problem.bounds, 201)
    surface.shade(ax, "probability of failure under the model", vmin=0, vmax=1)
    surface.outline(ax, 0.5, "estimated boundary", BLACK, "solid")
    if truth is not None:
        region = problem.critical_region

        def fails(X: Tensor) -> Tensor:
            return region.contains(as_tensor(truth(X), "truth").reshape(len(X), -1))

        Surface(fails, problem.bounds, 401).outline(ax, 0.5, "true boundary", ORANGE, "dashed")
    legend(ax)
    return ax


def design(
    X: Any,
    problem: QSIProblem,
    *,
    num_initial: int = 0,
    inputs: tuple[int, int] = (0, -1),
    ax: Axes | None = None,
) -> Axes:
    """The points that were run.

    Args:
        X: The `n x d` points.
        problem: The problem.
        num_initial: How many of them are the space-filling start.
        inputs: The two columns to show; by default, the first x and the last s.
        ax: Where to draw.
    """
    points = as_named_rows(X, "X", problem.names)[:, list(inputs)].numpy()
    ax = axes_or_new(ax)
    for rows, name, colour, marker in (
        (points[:num_initial], "initial points", "white", "o"),
        (points[num_initial:], "chosen points", VERMILION, "^"),
    ):
        if len(rows):
            style: dict[str, Any] = {"edgecolors": BLACK, "linewidths": 0.7, "clip_on": False}
            ax.scatter(
                rows[:, 0], rows[:, 1], c=colour, marker=marker, label=name, zorder=3, **style
            )
    ax.set(xlim=problem.bounds[:, inputs[0]].tolist(), ylim=problem.bounds[:, inputs[1]].tolist())
    label(ax, [problem.names[column] for column in inputs])
    legend(ax)
    return ax


def criterion(acqf: SetAcquisition, *, ax: Axes | None = None) -> Axes:
    """The surface of an acquisition function over one x and one s, and its best candidate.

    Args:
        acqf: One of our acquisition functions.
        ax: Where to draw.
    """
    ax = _joint_axes(acqf.problem, ax)
    surface = Surface(lambda X: acqf(X[:, None]), acqf.problem.bounds, 61)
    # A logarithm's far tail would take up the whole colour scale.
    floor = np.quantile(surface.values, 0.25)
    surface.shade(ax, plain(type(acqf).__name__), vmin=floor)
    choices = acqf.candidates()
    x, s = choices[acqf(choices[:, None]).argmax()].tolist()
    style: dict[str, Any] = {"edgecolors": BLACK, "clip_on": False, "zorder": 4}
    ax.scatter(x, s, s=180, c=ORANGE, marker="*", label="next point", **style)
    legend(ax)
    return ax


def _joint_axes(problem: QSIProblem, ax: Axes | None) -> Axes:
    if problem.dim != 2:
        raise ValueError(f"This picture needs one x and one s, but `problem` has {problem.names}.")
    ax = axes_or_new(ax)
    label(ax, problem.names)
    return ax
