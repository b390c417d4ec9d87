"""Convergence plots: our curves solid, the authors' dashed."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from botorch_qsi.benchmark.curves import LEVELS, Curves
from botorch_qsi.benchmark.function_case import NUM_DESIGNS, FunctionCase
from botorch_qsi.plot.style import MARKERS, PALETTE, Figure, plain


def save_plots(folder: Path, ours: Curves, theirs: Curves, unit: str) -> None:
    """One picture for each problem, with a panel for the median, 75% and 95% of the error."""
    for problem in {series.problem for series in ours}:
        own = [series for series in ours if series.problem == problem]
        figure = Figure(figsize=(12, 4.2), layout="constrained")
        panels = figure.subplots(1, 3, sharey=True)
        for ax, level in zip(panels, LEVELS.values(), strict=True):
            for i, series in enumerate(own):
                label = f"{series.method}, {series.family}"
                label += f", batches of {series.batch_size}" * (series.batch_size > 1)
                solid = {"label": label, "marker": MARKERS[i % len(MARKERS)], "markersize": 4}
                dashed = {"linestyle": "--", "linewidth": 0.9}
                for curve, style in ((ours[series], solid), (theirs[series], dashed)):
                    steps = [step for step in sorted(curve) if step <= max(ours[series])]
                    steps = [step for step in steps if step or unit == "steps"]
                    errors = [100 * np.quantile(curve[step], level) for step in steps]
                    ax.plot(steps, errors, color=PALETTE[i % len(PALETTE)], **style)
            ax.set(xlabel=unit, title=f"{plain(problem)}: {level:.0%} quantile over runs")
        if any(theirs[series] for series in own):
            panels[0].plot([], [], color="grey", label="published", **dashed)
        # Linear within one cell of the score's grid, so that an error of 0 has a place.
        if min(np.median(errors) for s in own for errors in ours[s].values()) < 0.002:
            panels[0].set_yscale("symlog", linthresh=100 / NUM_DESIGNS, linscale=0.3)
        panels[0].set_ylim(bottom=0)
        panels[0].set_ylabel("misclassified designs (%)")
        figure.legend(
            *panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False
        )
        figure.savefig(folder / f"{problem}.png", dpi=90)


def save_calibration(path: Path, rows: list[dict[str, Any]]) -> None:
    """The stated level of the intervals against the share that cover, for each problem and all."""
    figure = Figure(figsize=(6.5, 4.6), layout="constrained")
    ax, problems = figure.subplots(), sorted({row["problem"] for row in rows})
    levels = FunctionCase.credible_levels
    ax.plot([40, 100], [40, 100], color="grey", linestyle=":", label="honest")
    for i, name in enumerate([*problems, None]):
        own = [row for row in rows if name in (row["problem"], None)]
        shares = [100 * np.mean([row[f"cover_{n}"] for row in own]) for n in levels]
        style: dict[str, Any] = {
            "color": PALETTE[i % 6],
            "marker": MARKERS[i % 7],
            "lw": 0.7,
            "ms": 3,
        }
        style = style if name else {"color": "black", "lw": 2.5}
        ax.plot(levels, shares, label=plain(name or "all"), **style)
    ax.set(xlabel="stated level of the interval for τ (%)", ylabel="intervals that cover (%)")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)
