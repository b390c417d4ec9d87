"""Pictures that need no model: the law of an uncertain input, and the points that were run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.campaign.campaign import Campaign
from botorch_qsi.plot import axis, subjects
from botorch_qsi.plot.panels import Panel, Panels, Target
from botorch_qsi.plot.style import (
    BLACK,
    GREY,
    MARKERS,
    SKY,
    VERMILION,
    Axes,
    axes_or_new,
    level_words,
    plain,
)
from botorch_qsi.plot.surface import MASK_RESOLUTION, Surface
from botorch_qsi.problem import QSIProblem

_NUM_VALUES, _MAX_BINS = 2**15, 80  # hundreds of even values in a bin give a smooth density
_OUTCOMES = [("passed", SKY, "o"), ("failed", VERMILION, "^"), ("crashed", BLACK, "X")]
_STAGES = [("initial points", "white", "o"), ("chosen points", VERMILION, "^")]


def law(
    problem: QSIProblem | Campaign,
    index: int | str = 0,
    *,
    vertical: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The density of one uncertain input; of a category, the probability of each name.

    Args:
        problem: The problem, or a study.
        index: Which uncertain input, by name or position.
        vertical: Put the input on the vertical axis, to stand beside a view of (x, s).
        ax: Where to draw.
    """
    problem = subjects.problem_of(problem)
    if not problem.uncertain_names:
        raise ValueError("This picture shows an uncertain input, but the problem has none.")
    (index,) = subjects.columns(index, problem.uncertain_names, 1)
    entry, ax = problem.space.uncertain_inputs[index], axes_or_new(ax)
    values = problem.uncertain_points(_NUM_VALUES)[:, index].numpy()
    if (steps := axis.steps_of(entry)) is None:
        low, high = problem.space.box[:, problem.design_dim + index].tolist()
        bins = min(_MAX_BINS, int(len(values) ** 0.5))
        density, edges = np.histogram(values, bins, (low, high), density=True)
        orientation: Any = "horizontal" if vertical else "vertical"
        ax.stairs(density, edges, orientation=orientation, fill=True, color=SKY)
    else:
        edges = axis.edges(entry, steps)
        shares = np.histogram(values, edges)[0] / len(values)
        (ax.barh if vertical else ax.bar)(steps, shares, 0.6 * np.diff(edges).min(), color=SKY)
    axis.name_axis(ax, "y" if vertical else "x", entry)
    (ax.set_xlabel if vertical else ax.set_ylabel)("density" if steps is None else "probability")
    (ax.set_ylim if vertical else ax.set_xlim)(edges[0], edges[-1])
    return ax


def design(
    X: Any,
    problem: QSIProblem | None = None,
    *,
    num_initial: int = 0,
    inputs: Sequence[int | str] = (0, -1),
    ax: Target = None,
) -> Any:
    """The points that were run. Those of a coarser level are small and grey.

    Args:
        X: A study, whose runs are marked as passed, failed or crashed. Or `n x d` points.
        problem: The problem of those points.
        num_initial: How many of those points are the space-filling start.
        inputs: The two inputs to show; by default, the first and the last. A problem with only
            one has the runs' order on the other axis.
        ax: Where to draw. A panel of another picture gets the runs of its categories, and any
            other `Axes` gets all.
    """
    problem = subjects.problem_of(X if problem is None else problem)
    if isinstance(X, Campaign):
        crashed = X.train_X.new_tensor([run.x for run in X.failures]).view(-1, problem.dim)
        runs, kinds = torch.cat([X.train_X, crashed]), _OUTCOMES
        groups = problem.critical_region.contains(X.train_Y).long().tolist() + [2] * len(crashed)
    else:
        runs, kinds = problem.read_points(X, "X"), _STAGES
        groups = [int(i >= num_initial) for i in range(len(runs))]
    is_fine = problem.space.is_last_level(runs)
    marks: list[tuple[Tensor, str, dict[str, Any]]] = []
    style: dict[str, Any]
    if (fidelity := problem.fidelity) is not None:
        for k, level in enumerate(fidelity.values[:-1].tolist()):
            style = {"c": GREY, "marker": MARKERS[k], "s": 7, "linewidths": 0, "zorder": 2.9}
            marks.append((fidelity.index(runs[:, -1]) == k, level_words(fidelity, level), style))
    for k, (name, colour, marker) in enumerate(kinds):
        style = {"c": colour, "marker": marker, "edgecolors": BLACK, "linewidths": 0.7, "zorder": 3}
        marks.append((is_fine & (torch.tensor(groups) == k), name, style))
    problem = problem.without_fidelity
    space, runs = problem.space, runs[:, : problem.dim]
    shown = subjects.columns(inputs, problem.names, 2)[: problem.dim]
    places = torch.cat([runs[:, shown], torch.arange(1, len(runs) + 1)[:, None]], dim=-1)[:, :2]
    panels = Panels(space.inputs, shown, ax, lambda: runs if len(runs) else space.box, True)
    for panel in panels:
        for rows, name, style in marks:
            if (rows := rows & panel.holds(runs)).any():
                panel.ax.scatter(*places[rows].T.numpy(), label=plain(name), clip_on=False, **style)
        is_one_design = {*shown, *panel.held} >= set(range(space.split))  # at each point
        if len(shown) == 1:
            panel.ax.set_ylabel("result")
        elif is_one_design and not space.lacks_constraint:
            mask_forbidden(problem, panel, shown, space.box[0])
        for column, letter in zip(shown, "xy", strict=False):
            entry = space.inputs[column]
            ends = [*axis.span(entry, axis.whole_ticks(entry, 2)), *runs[:, column].tolist()]
            panel.ax.set(**{f"{letter}lim": (min(ends), max(ends))})
    return panels.finish()


def mask_forbidden(problem: QSIProblem, panel: Panel, shown: list[int], point: Tensor) -> None:
    """Hide what the constraint forbids, in a view through this point of the joint space."""
    space = problem.space
    if space.allowed is None or any(
        part.get_gid() == "not allowed" for part in panel.ax.collections
    ):
        return
    inputs = [space.inputs[column] for column in shown]
    ticks = [axis.whole_ticks(entry, MASK_RESOLUTION) for entry in inputs]

    def constraint(values: Tensor) -> Tensor:
        return space.constraint(panel.through(point, shown, values)[:, : space.split])

    Surface.of(constraint, inputs, ticks).mask(panel.ax)
