"""Views of the estimate over the design inputs: one, two, or more of them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.stats import binned_statistic, binned_statistic_2d
from torch import Tensor

from botorch_qsi.estimate import QuantileSetEstimate
from botorch_qsi.plot.style import (
    BLACK,
    BLUE,
    COLOUR_MAP,
    GREEN,
    ORANGE,
    SKY,
    Axes,
    Surface,
    axes_or_new,
    label,
    legend,
    plain,
)
from botorch_qsi.test_functions.base import true_critical_probability
from botorch_qsi.utils.checks import as_count
from botorch_qsi.utils.limits import MAX_X_POINTS

_NUM_BINS = 16


def critical_probability(
    estimate: QuantileSetEstimate,
    *,
    level: float = 0.95,
    truth: Callable[[Tensor], Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """τ(x) with its credible band against alpha, for one design input.

    Args:
        estimate: The estimate.
        level: Of the credible band.
        truth: A cheap simulator, whose own τ is drawn dashed.
        ax: Where to draw.
    """
    problem, ax = estimate.problem, _design_axes(estimate, 1, ax)
    ends = problem.design_bounds[:, 0].tolist()
    x = torch.from_numpy(np.linspace(ends[0], ends[1], 241))[:, None]
    along, (lower, upper) = x[:, 0].numpy(), estimate.credible_interval(x, level)
    tau = estimate.critical_probability(x).numpy()
    ax.fill_between(along, lower.numpy(), upper.numpy(), color=SKY, alpha=0.5, linewidth=0)
    ax.plot(along, tau, color=BLUE, label=f"estimate, with a {level:.0%} band")
    if truth is not None:
        true_tau = true_critical_probability(truth, problem, x).numpy()
        ax.plot(along, true_tau, color=ORANGE, linestyle="dashed", label="truth")
    ax.axhline(problem.alpha, color=BLACK, linestyle="dotted", label=f"α = {problem.alpha:g}")
    ax.fill_between(
        along,
        0,
        1,
        where=estimate.contains(x).tolist(),
        transform=ax.get_xaxis_transform(),
        label="estimated set",
        color=GREEN,
        alpha=0.15,
        linewidth=0,
    )
    if problem.alpha < 0.03:
        ax.set_yscale("symlog", linthresh=problem.alpha / 10)
    ax.set(xlim=ends, ylim=(-problem.alpha / 100, 1.02))
    label(ax, (problem.design_names[0], "probability of failure, τ"))
    legend(ax)
    return ax


def membership(
    estimate: QuantileSetEstimate,
    *,
    truth: Callable[[Tensor], Any] | None = None,
    resolution: int = 61,
    ax: Axes | None = None,
) -> Axes:
    """A map of π, the probability of being in Γ, for two design inputs.

    Args:
        estimate: The estimate.
        truth: A cheap simulator, whose own Γ is outlined dashed.
        resolution: The number of designs along each side.
        ax: Where to draw.
    """
    problem, size = estimate.problem, as_count(resolution, "resolution", 1024, least=2)
    ax, box = _design_axes(estimate, 2, ax), problem.design_bounds
    surface = Surface(estimate.membership_probability, box, size)
    surface.shade(ax, "probability of being in the set, π", vmin=0, vmax=1)
    tau = Surface(estimate.critical_probability, box, size)
    tau.outline(ax, problem.alpha, "estimated set", BLACK, "solid")
    if truth is not None:
        num_s = min(max(1024, int(32 / problem.tail_probability)), 2**16)
        tau = Surface(partial(true_critical_probability, truth, problem, num_s=num_s), box, size)
        tau.outline(ax, problem.alpha, "true set", ORANGE, "dashed")
    label(ax, problem.design_names)
    if ax.get_legend_handles_labels()[1]:
        legend(ax)
    return ax


def pairwise(
    estimate: QuantileSetEstimate, *, num_designs: int = 2**14, axes: Any = None
) -> np.ndarray:
    """The share of designs that are in the set, against each design input and each pair of them.

    Args:
        estimate: The estimate.
        num_designs: Sobol' designs behind the shares.
        axes: A `d_x x d_x` array of axes.
    """
    problem, size = estimate.problem, estimate.problem.design_dim
    x = problem.design_points(as_count(num_designs, "num_designs", MAX_X_POINTS))
    if axes is None:
        from matplotlib import pyplot

        side = 1.5 + 1.5 * size
        axes = pyplot.subplots(size, size, figsize=(side + 1, side), layout="constrained")[1]
    axes = np.atleast_2d(axes)
    if axes.shape != (size, size):
        raise ValueError(f"`axes` must have shape {size} x {size}, not {axes.shape}.")
    inside, columns = estimate.contains(x).double().numpy(), x.T.numpy()
    edges = [np.linspace(a, b, _NUM_BINS + 1) for a, b in problem.design_bounds.T.tolist()]
    meshes = []
    for (i, j), ax in np.ndenumerate(axes):
        if j > i:
            ax.set_axis_off()
        elif j == i:
            shares = binned_statistic(columns[i], inside, bins=edges[i]).statistic
            ax.stairs(shares, edges[i], fill=True, color=SKY)
            ax.yaxis.tick_right()
        else:
            bins = [edges[i], edges[j]]
            shares = binned_statistic_2d(columns[i], columns[j], inside, bins=bins).statistic
            meshes.append(ax.pcolormesh(edges[j], edges[i], shares, cmap=COLOUR_MAP))
            ax.tick_params(labelleft=j == 0)
        ax.set_xlim(edges[j][[0, -1]])
        ax.tick_params(labelbottom=i == size - 1)
    for index, name in enumerate(problem.design_names):
        axes[-1, index].set_xlabel(plain(name))
        axes[index, 0].set_ylabel(plain(name) if index else "share in the set")
    if meshes:
        most = max(float(mesh.get_array().max()) for mesh in meshes) or 1.0
        for mesh in meshes:
            mesh.set_clim(0, most)
        axes[0, 0].figure.colorbar(meshes[0], ax=axes, shrink=0.6, label="share in the set")
    return axes


def _design_axes(estimate: QuantileSetEstimate, size: int, ax: Axes | None) -> Axes:
    if len(names := estimate.problem.design_names) != size:
        raise ValueError(
            f"This picture needs {size} design input(s), but `estimate` has {names}. Use "
            "`critical_probability` for one, `membership` for two and `pairwise` for more."
        )
    return axes_or_new(ax)
