"""How a study's answer moved as results came in."""

from __future__ import annotations

import numpy as np

from botorch_qsi.plot.style import BLUE, VERMILION, Axes, axes_or_new, label, legend
from botorch_qsi.study import Study
from botorch_qsi.utils.checks import as_count


def progress(study: Study, *, num_points: int = 8, ax: Axes | None = None) -> Axes:
    """The set's volume and the expected error, against the number of results.

    Args:
        study: A study with at least two results.
        num_points: At how many sizes the model is fitted again.
        ax: Where to draw.
    """
    total = as_count(len(study.train_X), "the number of results in study", least=2)
    first = study.num_initial if total > study.num_initial else max(2, total // 2)
    sizes = np.unique(np.linspace(total, first, as_count(num_points, "num_points")).round())
    estimates = (study.estimate(num_results=int(size)) for size in sizes)
    volumes, errors = 100 * np.array([(e.volume(), e.expected_error()) for e in estimates]).T
    ax = axes_or_new(ax)
    ax.plot(sizes, volumes, color=BLUE, marker="o", label="estimated set")
    ax.plot(sizes, errors, color=VERMILION, marker="s", linestyle="--", label="expected error")
    ax.set_yscale("symlog", linthresh=0.01, linscale=0.3)
    ax.set_ylim(0, 100)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.locator_params(axis="x", integer=True)
    label(ax, ("results", "share of the design box (%)"))
    legend(ax)
    return ax
