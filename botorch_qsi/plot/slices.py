"""The designs that a picture shows: one or two inputs vary, and the others are held."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.estimate import Window
from botorch_qsi.plot import axis, subjects, windows
from botorch_qsi.plot.panels import MAX_PANELS, Panel, Panels, Target, default_columns
from botorch_qsi.plot.style import Axes
from botorch_qsi.plot.subjects import Inputs, Subject
from botorch_qsi.plot.surface import Surface
from botorch_qsi.utils.checks import as_count

_MAX_RESOLUTION = 1024  # about the pixels along an axis


class Slice:
    """`count` design inputs on the axes, a panel for each other category, and the rest held.

    Attributes:
        shown: The columns on the axes.
        inputs: Their inputs.
        is_table: Whether all of those take listed values, so that each design has a cell.
        at: The design at which other inputs are held; or `None`.
        is_marked: Whether that design is marked. The middle of a window is not.
        panels: The axes.
    """

    def __init__(
        self,
        subject: Subject,
        count: int,
        inputs: Inputs,
        at: Any,
        ax: Target,
        window: Window | None = None,
    ) -> None:
        self.estimate = estimate = subjects.set_of(subject)
        self.problem = problem = estimate.problem
        names, entries = problem.design_names, problem.space.design_inputs
        ordered = {i for i, entry in enumerate(entries) if entry.categories is None}
        windows.check_window(window, problem)
        is_placed = inputs is not None or at is not None or window is not None
        if len(names) < count or (len(ordered) > count and not is_placed):
            raise ValueError(
                f"This picture shows {count} design input(s), but there are {names}. Give `inputs` "
                "or a design `at` which to slice; or use `critical_probability` for one input, "
                "`membership` for two and `pairwise` for more."
            )
        inputs = default_columns(entries, count) if inputs is None else inputs
        self.shown = subjects.columns(inputs, names, count)
        self.inputs = [entries[column] for column in self.shown]
        self.is_table = all(axis.steps_of(entry) is not None for entry in self.inputs)
        self.at = None if at is None else subjects.allowed_design(problem, at)
        has_one_panel = isinstance(ax, Axes) and len(names) > count
        self.is_marked, self._window = at is not None or window is None, window
        if at is None and (ordered - set(self.shown) or has_one_panel):
            self.at = windows.middle(window, problem) if window else subjects.safest(estimate)
        self._box = subjects.zoom(estimate)[:, self.shown]
        self.panels = Panels(entries, self.shown, ax, self._favourites)

    def _favourites(self) -> Tensor:
        """The marked design, those in the set, and last enough allowed ones to fill the panels."""
        first = subjects.safest(self.estimate) if self.at is None else self.at
        membership = subjects.rough_designs(self.estimate).membership
        spare = self.problem.design_points(4 * MAX_PANELS)
        return torch.cat([first[None], membership.x[membership.is_inside], spare])

    def ticks(self, size: int) -> list[Tensor]:
        size = as_count(size, "resolution", _MAX_RESOLUTION, least=2)
        return [axis.ticks(*pair, size) for pair in zip(self.inputs, self._box.T, strict=True)]

    def designs(self, panel: Panel, values: Tensor) -> Tensor:
        """The designs at `n x count` points of a panel."""
        point = self.problem.design_bounds[0] if self.at is None else self.at
        return panel.through(point, self.shown, values)

    def surface(
        self,
        panel: Panel,
        function: Callable[[Tensor], Tensor],
        size: int,
        classify: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Surface:
        """A function of designs, over a panel."""
        return Surface.of(
            lambda values: function(self.designs(panel, values)),
            self.inputs,
            self.ticks(size),
            classify,
        )

    def mark(self, panel: Panel) -> list[float] | None:
        """Where the marked design lies on the axes, if it is in this panel."""
        if self.at is None or not self.is_marked or not panel.holds(self.at[None]):
            return None
        return self.at[self.shown].tolist()

    def draw_window(self, panel: Panel) -> None:
        """Outline any window, if this panel's slice passes through it."""
        design = self.designs(panel, torch.zeros(1, len(self.shown), dtype=torch.double))[0]
        if self._window is not None and windows.is_crossed(self._window, design, self.shown):
            windows.draw(panel.ax, self._window, self.problem, self.shown)
