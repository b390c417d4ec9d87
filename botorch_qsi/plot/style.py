"""Colours and helpers that all pictures share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.ndimage import morphological_gradient
from torch import Tensor

from botorch_qsi.utils.checks import missing_extra

try:
    from matplotlib.axes import Axes
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter
except ImportError as error:
    raise missing_extra("plot", "matplotlib") from error

__all__ = ["Axes", "Figure"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
BLUE, ORANGE, GREEN, VERMILION, _, SKY, BLACK, _ = PALETTE
MARKERS = "os^vDPX"
# One hue, ordered by lightness, and never too dark for black lines.
COLOUR_MAP = LinearSegmentedColormap.from_list("qsi", ["white", "#A6D3EE", "#2A86BE"])


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plain(text: str) -> str:
    """Keep a user's text from being read as mathematics."""
    return text.replace("$", r"\$")


class _PlainLogFormatter(LogFormatter):
    """Labels the usual ticks of a log axis, as 600 and not as a power of ten."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def log_scale(ax: Axes, axis: str) -> None:
    ax.set(**{f"{axis}scale": "log"})
    getattr(ax, f"{axis}axis").set_major_formatter(_PlainLogFormatter())
    getattr(ax, f"{axis}axis").set_minor_formatter(_PlainLogFormatter())


def label(ax: Axes, names: Sequence[str]) -> None:
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))


def legend(ax: Axes) -> None:
    """Above the axes, where it hides nothing, and below any title."""
    count = len(ax.get_legend_handles_labels()[1])
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=count if count < 4 else 2,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
        columnspacing=1.0,
    )


class Surface:
    """The values of a function of `n x 2` points on a mesh.

    Args:
        function: The function.
        ticks: The mesh's values along each side.
        is_flat: Whether the function is mostly constant. It is then computed on every third line,
            and between them only where it changes.
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], ticks: Sequence[Tensor], is_flat: bool = False
    ) -> None:
        self.axes = [own.numpy() for own in ticks]
        points = torch.stack(torch.meshgrid(*ticks, indexing="xy"), dim=-1)
        self.values, is_due = np.zeros(points.shape[:2]), np.ones(points.shape[:2], dtype=bool)
        with torch.no_grad():
            if is_flat and min(is_due.shape) > 30:
                coarse = points[::3, ::3]
                values = function(coarse.flatten(0, 1)).view(coarse.shape[:2]).numpy()
                rows, columns = (
                    np.minimum((np.arange(n) + 1) // 3, (n - 1) // 3) for n in is_due.shape
                )
                self.values = values[np.ix_(rows, columns)]
                is_due = morphological_gradient(self.values, 5) > 0.01
            self.values[is_due] = function(points[is_due]).double().numpy()

    def shade(self, ax: Axes, title: str, **options: Any) -> None:
        mesh = ax.pcolormesh(*self.axes, self.values, shading="gouraud", cmap=COLOUR_MAP, **options)
        ax.figure.colorbar(mesh, ax=ax, label=title)

    def outline(self, ax: Axes, level: float, name: str, colour: str, style: str) -> None:
        if self.values.min() < level < self.values.max():
            ax.contour(*self.axes, self.values, [level], colors=colour, linestyles=style)
            ax.plot([], [], color=colour, linestyle=style, label=name)
