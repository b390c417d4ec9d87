"""The inputs as built, on the two scales that features are made of.

The *given* scale is the input itself. The *bent* one is the logarithm of a positive input, or else
the normal score of an unbounded law. Both are centred, and about 1 wide.

A category has an indicator for each of its names in place of its index, on both scales. So each
name gets its own range, its own level in the trend and its own offset in every plane, and no
feature can take the names for ordered.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.problem import QSIProblem

# A law's table holds its quantiles at even steps of the normal score.
_BODY, _MIDDLE = slice(500, -500), [1300, 1700]  # all but the far tails; the ends of the middle
_KNOT_SPACING = 10  # entries of that table: enough for a scale, and quick to search
_BOUNDED = 50  # a support under this many middles wide has no tail to draw in
_FLOOR = 4  # below the box's lower end over this, a logarithm goes on as a line
# A width is at least the box's over these, so that a sharply peaked law leaves the box in reach.
_MAX_GIVEN_BOX, _MAX_BENT_BOX = 20, 100
_LEAST_BEND = 1e-3  # scales that are closer than this need no parameter to choose between them
# Two equally likely names then vary as much as a uniform input of width 1.
_BETWEEN_NAMES = 1 / math.sqrt(3)


class Scales:
    """Puts a problem's points on both scales.

    Args:
        problem: The problem.
        by_mass: Scale by where runs go. If not, scale by `problem.bounds` and bend nothing.

    Attributes:
        sources: The input as built that each of the `d` scaled columns comes from.
        is_indicator: Whether each column stands for one name of a category.
        bends: Whether each column's two scales differ.
    """

    def __init__(self, problem: QSIProblem, by_mass: bool) -> None:
        self.space = space = problem.space
        box = space.built_box if by_mass or space.tolerances else problem.bounds
        self._centre, self._width = box.mean(0), box[1] - box[0]
        self._indicators = {
            index: _indicators(entry.categories)
            for index, entry in enumerate(space.built_inputs)
            if entry.categories
        }
        if space.fidelity is not None:  # numbered or not, levels need not lie on a line
            self._indicators[space.built_dim - 1] = _indicators([*map(str, space.fidelity.stated)])
        widths = {index: table.shape[1] for index, table in self._indicators.items()}
        self.sources = np.array(
            [index for index in range(space.built_dim) for _ in range(widths.get(index, 1))]
        )
        self.is_indicator = np.isin(self.sources, list(widths))
        self.bends = np.zeros(len(self.sources), dtype=bool)
        if not by_mass:
            return
        is_positive = box[0] > 0
        self._per_floor = (_FLOOR / box[0]).where(is_positive, 1.0)
        self._log_ends = torch.where(is_positive, torch.inf, 1.0).double()
        self._line_ends = torch.where(is_positive, 1.0, torch.inf).double()
        self._quantiles: dict[int, Tensor] = {}
        columns = reversed(range(space.split, space.of_s.stop - len(space.tolerances)))
        for column, law in zip(columns, problem.law.columns[::-1], strict=False):
            body = law.table[_BODY]
            steps = np.diff(body)
            is_bounded = np.ptp(law.support()) < _BOUNDED * np.ptp(law.table[_MIDDLE])
            is_normal = np.ptp(steps) <= 1e-4 * steps.mean()
            if (steps > 0).all() and not (is_bounded or is_normal or is_positive[column]):
                self._quantiles[column] = torch.from_numpy(body[::_KNOT_SPACING].copy())

        typical, bent = space.typical, self._bend(space.typical)
        self._centre, self._bent_centre = typical.mean(0), bent.mean(0)
        self._width = _uniform_width(typical).maximum(self._width / _MAX_GIVEN_BOX)
        bent_box = self._bend(box).diff(dim=0)[0]
        self._bent_width = _uniform_width(bent).maximum(bent_box / _MAX_BENT_BOX)
        gaps = (bent - self._bent_centre) / self._bent_width
        gaps -= (typical - self._centre) / self._width
        bends = ((gaps.abs().amax(0) > _LEAST_BEND) & (bent.std(0) > 0)).numpy()
        self.bends = bends[self.sources] & ~self.is_indicator

    def __call__(self, X: Tensor) -> ScaledPoints:
        """Points in the user's units, on both scales."""
        built = self.space.built(X)
        if self.bends.any():
            given, bent = (self._with_indicators(part, built) for part in self._on_both(built))
        else:
            given = bent = self._with_indicators(self._given(built), built)
        return ScaledPoints(self, given, bent)

    def _given(self, built: Tensor) -> Tensor:
        return (built - self._centre).mul_(1 / self._width)

    def _on_both(self, built: Tensor) -> tuple[Tensor, Tensor]:
        from botorch_qsi.models.features.scales_loop import put_on_scales

        if built.requires_grad:
            return self._given(built), (self._bend(built) - self._bent_centre) / self._bent_width
        flat, both = built.double().flatten().contiguous(), self._centre.new_empty(2, *built.shape)
        put_on_scales(flat.numpy(), self._constants, *both.flatten(1).numpy())
        for column in self._quantiles:
            knots = self._among_quantiles(built, column)
            both[1, ..., column] = (knots - self._bent_centre[column]) / self._bent_width[column]
        return both[0], both[1]

    @cached_property
    def _constants(self) -> np.ndarray:
        from botorch_qsi.utils.vectors import WIDTH

        given, bent = (self._centre, 1 / self._width), (self._bent_centre, 1 / self._bent_width)
        rows = torch.stack([*given, self._per_floor, self._line_ends, self._log_ends, *bent])
        return np.tile(rows.numpy(), WIDTH)

    def _with_indicators(self, scaled: Tensor, built: Tensor) -> Tensor:
        """The scaled inputs, with indicators in place of each category's column."""
        if not self._indicators:
            return scaled
        parts, start = [], 0
        for index, table in self._indicators.items():
            names = built[..., index].detach().round().long().clamp_(0, len(table) - 1)
            if self.space.fidelity is not None and index == self.space.built_dim - 1:
                names = self.space.fidelity.index(built[..., index])
            parts += [scaled[..., start:index], torch.nn.functional.embedding(names, table)]
            start = index + 1
        return torch.cat([*parts, scaled[..., start:]], dim=-1)

    def _bend(self, built: Tensor) -> Tensor:
        # min(r, 1) + log(max(r, 1)) for a positive input, and r for any other, without a branch.
        ratio = built * self._per_floor
        bent = ratio.minimum(self._line_ends)
        bent += ratio.clamp(torch.ones_like(self._log_ends), self._log_ends).log_()
        for column in self._quantiles:
            bent[..., column] = self._among_quantiles(built, column)
        return bent

    def _among_quantiles(self, built: Tensor, column: int) -> Tensor:
        values, quantiles = built[..., column].contiguous(), self._quantiles[column]
        knot = torch.searchsorted(quantiles, values).clamp(1, len(quantiles) - 1)
        return knot + (values - quantiles[knot]) / (quantiles[knot] - quantiles[knot - 1])


def _indicators(names: Sequence[str]) -> Tensor:
    """A row of centred indicators for each name. Any two rows are `_BETWEEN_NAMES` apart.

    The columns follow the alphabet, so that even the search's random starts are the same in
    whatever order the user lists the names.
    """
    table = torch.eye(len(names), dtype=torch.double)[:, np.argsort(names)] - 1 / len(names)
    if len(names) == 2:  # the second column would only mirror the first
        return _BETWEEN_NAMES * table[:, :1]
    return _BETWEEN_NAMES / math.sqrt(2) * table


def _uniform_width(points: Tensor) -> Tensor:
    """The width of the uniform law that has each column's variance."""
    return math.sqrt(12) * points.std(0)


@dataclass(frozen=True, eq=False)
class ScaledPoints:
    """`... x d` points on the given scales and on the bent ones."""

    scales: Scales
    given: Tensor
    bent: Tensor

    def __len__(self) -> int:
        return len(self.given)

    @property
    def dim(self) -> int:
        return self.given.shape[-1]

    def on(self, is_bent: bool) -> Tensor:
        return self.bent if is_bent else self.given

    def blend(self, shares: Tensor) -> Tensor:
        """The points with these `d` shares of the bent scales."""
        return self.given if self.bent is self.given else torch.lerp(self.given, self.bent, shares)

    @cached_property
    def monomials(self) -> Tensor:
        """`... x k`: the bent scales, their gaps to the given ones, their products, and 1."""
        bent, (first, second) = self.bent, torch.triu_indices(self.dim, self.dim)
        products = bent[..., first] * bent[..., second]
        return torch.cat([bent, self.given - bent, products, torch.ones_like(bent[..., :1])], -1)

    def monomial_weights(self, plane: np.ndarray, is_bent: bool) -> np.ndarray:
        """The weights of the `monomials` that give the height over a plane on either scale."""
        slopes, products = plane[:-1], np.zeros(self.dim * (self.dim + 1) // 2)
        return np.concatenate([slopes, 0 * slopes if is_bent else slopes, products, plane[-1:]])
