"""Colours, labels and legends that all pictures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from botorch_qsi.problem.inputs.base import Input
from botorch_qsi.utils.checks import missing_extra

try:
    from matplotlib.axes import Axes
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.figure import Figure, FigureBase
except ImportError as error:
    raise missing_extra("plot", "matplotlib") from error

__all__ = ["Axes", "Figure", "FigureBase", "FigureCanvasAgg"]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, BLACK, YELLOW = PALETTE
GREY = "#8A8A8A"
MARKERS = "os^vDPX"
# One hue, ordered by lightness, and never too dark for black lines.
COLOUR_MAP = LinearSegmentedColormap.from_list("qsi", ["white", "#A6D3EE", "#2A86BE"])
STAR: dict[str, Any] = {
    "s": 160, "c": ORANGE, "marker": "*", "edgecolors": BLACK, "clip_on": False, "zorder": 4
}  # fmt: skip
# Tol's wine, which no other mark has.
WINDOW: dict[str, Any] = {
    "edgecolor": "#882255", "fill": False, "linewidth": 2, "clip_on": False, "zorder": 2.6
}  # fmt: skip
IN_THE_SET: dict[str, Any] = {"facecolor": GREEN, "alpha": 0.15, "linewidth": 0}
# Hatched, so that it is not taken for a shade of the map, even in print.
FORBIDDEN: dict[str, Any] = {
    "facecolor": "#E6E6E6", "edgecolor": "#A8A8A8", "hatch": "///", "linewidth": 0
}  # fmt: skip
_SPEC_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, YELLOW, SKY)  # the rest mean something else


def spec_colour(index: int) -> str:
    """The colour of a requirement or an output, which is the same in every picture."""
    return _SPEC_COLOURS[index % len(_SPEC_COLOURS)]


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plain(text: str) -> str:
    """Keep a user's text from being read as mathematics."""
    return text.replace("$", r"\$")


def level_words(entry: Input, value: float) -> str:
    """Such as "mesh = coarse"."""
    return f"{entry.name} = {entry.plain(value)}"


def label(ax: Axes, names: Sequence[str]) -> None:
    ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))


def legend(*axes: Axes) -> None:
    """One legend for all the axes, above them, where it hides nothing."""
    entries = {
        name: handle
        for ax in axes
        for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if not entries:
        return
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "columnspacing": 1.0}
    style |= {"handles": list(entries.values()), "labels": list(entries)}
    if len(axes) > 1:
        figure = axes[0].figure
        figure.legends.clear()
        figure.legend(loc="outside upper center", ncols=min(len(entries), 4), **style)
    else:
        columns = len(entries) if len(entries) < 4 else 2
        place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1.0)}
        axes[0].legend(ncols=columns, borderaxespad=0.1, **place, **style)
