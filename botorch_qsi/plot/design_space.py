"""The set over many design inputs at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from scipy.stats import binned_statistic_dd
from torch import Tensor

from botorch_qsi.estimate import Window
from botorch_qsi.plot import axis, subjects, windows
from botorch_qsi.plot.style import COLOUR_MAP, FORBIDDEN, SKY, Axes
from botorch_qsi.plot.subjects import Subject
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.inputs.base import Input
from botorch_qsi.utils.checks import as_count
from botorch_qsi.utils.limits import MAX_X_POINTS
from botorch_qsi.utils.points import sobol, to_box

_NUM_FOR_MASK = 2**15  # allowed designs: a bin that none of so many falls in holds next to none


def pairwise(
    estimate: Subject,
    *,
    inputs: Sequence[str | int] | None = None,
    num_designs: int | None = None,
    window: Window | None = None,
    axes: Any = None,
) -> np.ndarray:
    """The share of designs that are in the set, against each design input and each pair of them.

    With a constraint, it is the share of those that are allowed.

    Args:
        estimate: A study or an estimate.
        inputs: The design inputs to show; all by default.
        num_designs: Sobol' designs behind the shares; by default 4096, judged roughly.
        window: A window, whose ranges are outlined.
        axes: A square array of axes, with a row for each input.
    """
    estimate = subjects.set_of(estimate)
    problem, box, entries = (
        estimate.problem,
        subjects.zoom(estimate),
        estimate.problem.space.design_inputs,
    )
    windows.check_window(window, problem)
    shown = subjects.columns(
        problem.design_names if inputs is None else inputs, problem.design_names
    )
    if num_designs is None:
        rough = subjects.rough_designs(estimate)
        x, masses = rough.membership.x, rough.weights * rough.membership.is_inside
        sample = _allowed_sample(problem, box, max(len(x), 4096))
    else:
        sample = _allowed_sample(problem, box, as_count(num_designs, "num_designs", MAX_X_POINTS))
        x, masses = sample[0], sample[1] * estimate.contains(sample[0])
    size, many = len(shown), _allowed_sample(problem, box, _NUM_FOR_MASK)
    if axes is None:
        from matplotlib import pyplot

        side = 1.5 + 1.5 * size
        axes = pyplot.subplots(size, size, figsize=(side + 1, side), layout="constrained")[1]
    axes = np.atleast_2d(axes)
    if axes.shape != (size, size):
        raise ValueError(f"`axes` must have shape {size} x {size}, not {axes.shape}.")
    count = 16 if len(x) > 4096 or size < 4 else 8
    bins, meshes = {i: _bins(entries[i], box[:, i], count) for i in shown}, []

    def shares(columns: list[int]) -> np.ndarray:
        """In each bin; NaN if no design there is allowed."""
        edges = [bins[column] for column in columns]
        inside, allowed, seen = (
            binned_statistic_dd(rows[:, columns].numpy(), mass.numpy(), "sum", edges).statistic
            for rows, mass in ((x, masses), sample, many)
        )
        ratios = inside / np.maximum(np.maximum(allowed, inside), 1e-300)
        return np.where((inside + seen > 0) | (problem.space.allowed is None), ratios, np.nan)

    for (i, j), ax in np.ndenumerate(axes):
        if j > i:
            ax.set_axis_off()
            continue
        across, up = bins[shown[j]], bins[shown[i]]
        if j == i:
            values = shares([shown[i]])
            ax.stairs(np.nan_to_num(values), across, fill=True, color=SKY)
            ax.yaxis.tick_right()
            _mask(ax, np.isnan(values)[None], across, np.arange(2), ax.get_xaxis_transform())
        else:
            values = shares([shown[i], shown[j]])
            meshes.append(ax.pcolormesh(across, up, np.nan_to_num(values), cmap=COLOUR_MAP))
            _mask(ax, np.isnan(values), across, up, ax.transData)
        if window is not None:
            windows.draw(ax, window, problem, [shown[j], shown[i]][: 1 + (j < i)])
        axis.name_axes(ax, [entries[shown[j]], entries[shown[i]]][: 1 + (j < i)])
        ax.set_xlim(across[[0, -1]])
        if ax.get_xscale() == "linear" and axis.steps_of(entries[shown[j]]) is None:
            ax.locator_params("x", nbins=3)
        if entries[shown[j]].categories:
            axis.slant_names(ax)
        elif box.diff(dim=0).min() < 1:  # zoomed in, where the labels are long
            ax.tick_params("x", labelrotation=60)
        ax.tick_params(which="both", labelbottom=i == size - 1, labelleft=j == 0 < i)
        ax.set(xlabel=ax.get_xlabel() * (i == size - 1), ylabel=ax.get_ylabel() * (j == 0))
    axes[0, 0].set_ylabel("share in the set")
    if meshes:
        most = min(max(float(mesh.get_array().max()) for mesh in meshes), 1.0) or 1.0
        for mesh in meshes:
            mesh.set_clim(0, most)
        axes[0, 0].figure.colorbar(meshes[0], ax=axes, shrink=0.6, label="share in the set")
    pairs = [zip(*ax.get_legend_handles_labels()[::-1], strict=True) for ax in axes.flat]
    if marks := {name: handle for pair in pairs for name, handle in pair}:
        axes[0, -1].legend(marks.values(), marks, frameon=False, fontsize="small")
    return axes


def _allowed_sample(problem: QSIProblem, box: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Allowed designs that cover a part of the unit cube, and the share that each stands for."""
    space, volume = problem.space, box.diff(dim=0).prod().item()
    if volume > space.allowed_share:  # so more of these fall in the box
        x = problem.design_points(size)
        return x, x.new_full((size,), 1 / size)
    x = space.designs_at(to_box(sobol(size, space.split), box))
    return x, (space.constraint(x) <= 0).double() * volume / size / space.allowed_share


def _mask(ax: Axes, is_masked: np.ndarray, x: np.ndarray, y: np.ndarray, transform: Any) -> None:
    """Hatch some of the cells between these edges."""
    corners = [
        [(x[j], y[i]), (x[j + 1], y[i]), (x[j + 1], y[i + 1]), (x[j], y[i + 1])]
        for i, j in np.argwhere(is_masked)
    ]
    if corners:
        cells = PolyCollection(corners, transform=transform, label="not allowed", **FORBIDDEN)
        ax.add_collection(cells, autolim=False)


def _bins(entry: Input, ends: Tensor, count: int) -> np.ndarray:
    """The edges of bins that hold equal volumes."""
    if entry.levels is None:
        return axis.ticks(entry, ends, count + 1).numpy()
    low, high = entry.from_unit(ends)
    return axis.edges(entry, entry.levels[(entry.levels >= low) & (entry.levels <= high)])
