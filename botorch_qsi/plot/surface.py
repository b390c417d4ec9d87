"""A function of two inputs on a mesh, and the ways to draw it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from botorch_qsi.plot.axis import edges, span, steps_of
from botorch_qsi.plot.style import COLOUR_MAP, FORBIDDEN, Axes
from botorch_qsi.problem.inputs.base import Input

_NUM_COARSE = 20  # gaps along a side of the first pass; a thinner feature may fall between lines
_BLUR = 0.7  # lines of the mesh; a feature that is one line wide still gets its outline
_BEND = 0.15  # of the rise over two gaps; a line is then off by a twentieth of a gap
_GAP = 1e-6  # of a cell, left at each of its edges, as a contour needs distinct lines
MASK_RESOLUTION = 161  # a constraint is cheap, and its edge should look sharp


@dataclass(frozen=True, eq=False)
class Surface:
    """The values of a function on a mesh.

    Attributes:
        inputs: Those along x and along y.
        ticks: The mesh's values of each.
        values: `n_y x n_x x ...`.
    """

    inputs: Sequence[Input]
    ticks: Sequence[Tensor]
    values: np.ndarray

    @classmethod
    def of(
        cls,
        function: Callable[[Tensor], Tensor],
        inputs: Sequence[Input],
        ticks: Sequence[Tensor],
        classify: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Surface:
        """Evaluate a function of `n x 2` points.

        With `classify`, it is first evaluated on a coarse mesh, and then in between only where the
        `n_y x n_x x c` classes of its values change, and those values bend too much for a straight
        line. Elsewhere it is interpolated.
        """
        points = torch.stack(torch.meshgrid(*ticks, indexing="xy"), dim=-1)
        lines = []
        for entry, size in zip(inputs[::-1], points.shape, strict=False):
            is_smooth = classify is not None and steps_of(entry) is None
            stride = max(size // _NUM_COARSE, 1) if is_smooth else 1
            lines.append(np.union1d(np.arange(0, size, stride), [size - 1]))
        with torch.no_grad():
            coarse = points[lines[0]][:, lines[1]]
            values = function(coarse.flatten(0, 1)).double().unflatten(0, coarse.shape[:2]).numpy()
            if classify is None or coarse.shape == points.shape:
                return cls(inputs, ticks, values)
            changes = ndimage.morphological_gradient(classify(values).astype(float), (3, 3, 1))
            is_due = _interpolate((changes.any(-1) & _is_bent(values)).astype(float), lines) > 0.7
            is_due[np.ix_(*lines)] = False
            values = _interpolate(values, lines)
            if is_due.any():
                values[is_due] = function(points[torch.from_numpy(is_due)]).double().numpy()
        return cls(inputs, ticks, values)

    def showing(self, values: np.ndarray) -> Surface:
        """Other values on the same mesh."""
        return replace(self, values=values)

    def continued(self) -> Surface:
        """With each NaN set to the nearest value, so that no false edge is drawn beside a mask."""
        is_missing = np.isnan(self.values)
        if is_missing.all():
            return self.showing(np.zeros_like(self.values))
        # Across listed values nothing is near.
        sampling = [
            1 if steps_of(entry) is None else is_missing.size for entry in self.inputs[::-1]
        ]
        nearest = ndimage.distance_transform_edt(is_missing, sampling, False, True)
        return self.showing(self.values[tuple(nearest)])

    def softened(self, width: float = _BLUR) -> Surface:
        """Blurred by so many lines of the mesh, so that an outline is no staircase."""
        values, reach = self.values, math.ceil(4 * width)
        for dim, entry in enumerate(self.inputs[::-1]):
            if steps_of(entry) is None:  # an odd reflection keeps a slope up to the border
                pads = [(reach * (i == dim),) * 2 for i in range(values.ndim)]
                padded = np.pad(values, pads, "reflect", reflect_type="odd")
                blurred = ndimage.gaussian_filter1d(padded, width, dim)
                values = blurred.take(range(reach, reach + values.shape[dim]), dim)
        return self.showing(values)

    def _mesh(self, is_apart: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What matplotlib takes. A listed value fills its cell; if apart, NaN parts the cells."""
        lines, values, copies = [], self.values, 2 + is_apart
        for dim, entry, ticks in zip((1, 0), self.inputs, self.ticks, strict=True):
            lines.append(ticks.numpy())
            if steps_of(entry) is not None:
                ends = edges(entry, ticks)
                gaps = _GAP * np.diff(ends)
                sides = [ends[:-1] + gaps, ends[1:] - gaps, ends[1:]]
                lines[-1], values = (
                    np.column_stack(sides[:copies]).ravel(),
                    values.repeat(copies, dim),
                )
                if is_apart:
                    np.moveaxis(values, dim, 0)[2::3] = np.nan
        return lines[0], lines[1], values

    def frame(self, ax: Axes) -> None:
        x, y = map(span, self.inputs, self.ticks)
        ax.set(xlim=x, ylim=y)

    def shade(self, ax: Axes, **options: Any) -> Any:
        return ax.pcolormesh(*self._mesh(), shading="gouraud", cmap=COLOUR_MAP, **options)

    def outline(
        self, ax: Axes, level: float, name: str, colour: str, is_apart: bool = False, **style: Any
    ) -> Any:
        """Draw one contour, if the values cross it; if apart, not between two listed values."""
        if not self.values.min() <= level < self.values.max():
            return None
        style = {"linestyle": "solid", "linewidth": 1.5, **style}
        ax.plot([], [], color=colour, label=name, **style)
        plurals = {f"{key}s": value for key, value in style.items()}
        lines = ax.contour(*self._mesh(is_apart), [level], colors=colour, **plurals)
        lines.set_gid(name)
        return lines

    def fill(self, ax: Axes, name: str, facecolor: str, **style: Any) -> None:
        """Cover the part where the values are positive."""
        if self.values.max() > 0:
            levels = [np.finfo(float).tiny, 2 * self.values.max()]
            area = ax.contourf(
                *self._mesh(), levels, colors=facecolor, hatches=[style.get("hatch")]
            )
            area.set(gid=name, antialiased=True, **style)
            ax.fill([], [], label=name, facecolor=facecolor, **style)

    def mask(self, ax: Axes) -> None:
        """Hide all that is drawn where these values of a constraint are positive."""
        limit = np.finfo(np.float32).max
        finite = self.showing(np.nan_to_num(self.values, nan=1.0).clip(-limit, limit))
        finite.fill(ax, "not allowed", zorder=2.4, **FORBIDDEN)


def _is_bent(values: np.ndarray) -> np.ndarray:
    """Whether, near each point of a mesh, a straight line would put a contour visibly off."""
    values = values.reshape(*values.shape[:2], -1)
    padded = np.pad(values, ((1, 1), (1, 1), (0, 0)), "reflect", reflect_type="odd")
    bends = np.maximum(np.abs(np.diff(padded, 2, 0))[:, 1:-1], np.abs(np.diff(padded, 2, 1))[1:-1])
    rises = ndimage.morphological_gradient(values, (3, 3, 1))
    return ndimage.maximum_filter((bends > _BEND * rises).any(-1), 3)


def _interpolate(values: np.ndarray, lines: list[np.ndarray]) -> np.ndarray:
    """From the values on some rows and columns, those on all."""
    for dim, known in enumerate(lines):
        wanted = np.arange(known[-1] + 1)
        weights = np.column_stack([np.interp(wanted, known, unit) for unit in np.eye(len(known))])
        values = np.moveaxis(np.tensordot(weights, values, (1, dim)), 0, dim)
    return values
