"""Each τ against its own alpha, along one design input."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from botorch_qsi.estimate import Window
from botorch_qsi.plot import axis
from botorch_qsi.plot.panels import Panel, Target
from botorch_qsi.plot.slices import Slice
from botorch_qsi.plot.style import BLACK, FORBIDDEN, IN_THE_SET, ORANGE, Axes, plain, spec_colour
from botorch_qsi.plot.subjects import Inputs, Subject
from botorch_qsi.plot.truth import true_tau
from botorch_qsi.utils.checks import as_probability

_RARE = 0.03  # a smaller alpha cannot be told from 0 on a linear axis


def critical_probability(
    estimate: Subject,
    *,
    level: float = 0.95,
    truth: Callable[..., Any] | None = None,
    inputs: Inputs = None,
    at: Any = None,
    window: Window | None = None,
    resolution: int = 241,
    ax: Target = None,
) -> Any:
    """τ(x) with its credible band against alpha, along one design input.

    Each requirement has its own curve and its own alpha. The set is where all are met.

    Args:
        estimate: A study or an estimate.
        level: Of the credible band.
        truth: A cheap simulator, whose own τ is drawn dashed.
        inputs: Which design input, if there are several.
        at: The design at which the others are held; by default, the safest.
        window: A window to outline, as in `membership`.
        resolution: The number of designs.
        ax: Where to draw.
    """
    level = as_probability(level, "level")
    view = Slice(estimate, 1, inputs, at, ax, window)
    least = view.estimate.tau_posterior.alphas.min().item()
    for panel in view.panels:
        _draw(view, panel, level, truth, resolution)
        panel.ax.set(ylim=(-least / 100, 1.02), ylabel="probability of failure, τ")
        if least < _RARE:
            axis.probability_scale(panel.ax, least / 10)
        view.draw_window(panel)
        if mark := view.mark(panel):
            panel.ax.axvline(mark[0], color=ORANGE, label="chosen design", zorder=1)
    return view.panels.finish()


def _draw(
    view: Slice, panel: Panel, level: float, truth: Callable[..., Any] | None, resolution: int
) -> None:
    (values,), (entry,), ax, problem = view.ticks(resolution), view.inputs, panel.ax, view.problem
    x, along, law = (
        view.designs(panel, values[:, None]),
        values.numpy(),
        view.estimate.tau_posterior,
    )
    is_allowed, is_stepped = problem.space.constraint(x) <= 0, axis.steps_of(entry) is not None

    def where_allowed(function: Callable[[torch.Tensor], torch.Tensor], *shape: int) -> np.ndarray:
        found = x.new_full((len(x), len(law.alphas), *shape), torch.nan)
        if is_allowed.any():
            found[is_allowed] = function(x[is_allowed])
        return found.numpy()

    means, ends = where_allowed(law.mean), where_allowed(lambda x: law.interval(x, level), 2)
    true = None if truth is None else where_allowed(lambda x: true_tau(truth, problem, x))
    cells, is_single = axis.edges(entry, values), len(problem.requirements) == 1
    for k, requirement in enumerate(problem.requirements):
        colour, of = spec_colour(k), "" if is_single else f" for {plain(requirement.name)}"
        name = f"{'estimate' if is_single else 'τ' + of}, with a {level:.0%} "
        if is_stepped:
            # Side by side in their cell, so that no interval hides another.
            shift = 0.3 * ((k + 0.5) / len(problem.requirements) - 0.5)
            along = values.numpy() + shift * np.diff(cells)
            ax.vlines(along, *ends[:, k].T, color=colour)
            ax.plot(along, means[:, k], "o", color=colour, label=name + "interval")
        else:
            ax.fill_between(along, *ends[:, k].T, color=colour, alpha=0.25, linewidth=0)
            ax.plot(along, means[:, k], color=colour, label=name + "band")
        if true is not None:
            ink = ORANGE if is_single else BLACK
            ax.plot(along, true[:, k], "x" if is_stepped else "--", color=ink, label="truth")
        name = f"α = {requirement.alpha:g}{of}"
        ax.axhline(requirement.alpha or 0, color=BLACK if is_single else colour, ls=":", label=name)
    _cover(
        ax, cells, (means - law.alphas.numpy()).max(-1) <= 0, label="estimated set", **IN_THE_SET
    )
    _cover(ax, cells, ~is_allowed.numpy(), label="not allowed", **FORBIDDEN)
    ax.set_xlim(axis.span(entry, values))


def _cover(ax: Axes, edges: np.ndarray, is_covered: np.ndarray, **style: Any) -> None:
    """Shade some of the cells between these edges, from the bottom of the axes to the top."""
    if is_covered.any():
        corners, where = edges.repeat(2)[1:-1], is_covered.repeat(2).tolist()
        ax.fill_between(corners, 0, 1, where=where, transform=ax.get_xaxis_transform(), **style)
