"""The inputs of a generated problem: design ranges and distributions, drawn from a seed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

_DESIGN_WEIGHTS = np.array([1, 3, 2])  # the odds of one, two and three design inputs
_TAIL = 1e-5  # an unbounded distribution has this probability beyond each end of its range


@dataclass(frozen=True)
class Inputs:
    """Points are rows `[x..., s...]`, in the order of the `2 x d` box."""

    box: np.ndarray
    distributions: tuple[Any, ...]

    @property
    def design_dim(self) -> int:
        return self.box.shape[1] - len(self.distributions)

    @property
    def design_box(self) -> np.ndarray:
        return self.box[:, : self.design_dim]

    def designs(self, count: int, seed: int) -> np.ndarray:
        unit = stats.qmc.Sobol(self.design_dim, seed=seed).random(count)
        return stats.qmc.scale(unit, *self.design_box)

    def draws(self, count: int, seed: int) -> np.ndarray:
        """Scrambled Sobol' values of S."""
        unit = stats.qmc.Sobol(len(self.distributions), seed=seed).random(count) + 2.0**-32
        return np.column_stack([d.ppf(u) for d, u in zip(self.distributions, unit.T, strict=True)])


def draw_inputs(rng: Generator, box: np.ndarray, min_uncertain: int = 1) -> Inputs:
    """The first columns of the box become designs, and the others get a distribution."""
    weights = _DESIGN_WEIGHTS[: box.shape[1] - min_uncertain]
    design_dim = 1 + rng.choice(len(weights), p=weights / weights.sum())
    return Inputs(box, tuple(_draw_distribution(rng, *ends) for ends in box.T[design_dim:]))


def draw_sub_box(rng: Generator, box: np.ndarray, side: float) -> np.ndarray:
    """A box whose ranges are the share `side` of the given ones."""
    width = box[1] - box[0]
    low = box[0] + rng.uniform(0, 1 - side, np.shape(width)) * width
    return np.array([low, low + side * width])


def _draw_distribution(rng: Generator, low: float, high: float) -> Any:
    """A distribution that spreads over a part of the range."""
    shapes = [
        (stats.norm, ()),
        (stats.lognorm, (rng.uniform(0.1, 0.4),)),
        (stats.gumbel_r, ()),
        (stats.weibull_min, (rng.uniform(1.5, 4),)),
        (stats.uniform, ()),
        (stats.beta, tuple(rng.uniform(1.5, 5, 2))),
    ]
    kind, shape = shapes[rng.integers(len(shapes))]
    is_bounded = np.isfinite(kind.support(*shape)).all()
    side = rng.uniform(0.2, 0.7) if is_bounded else rng.uniform(0.5, 1)
    low, high = draw_sub_box(rng, np.array([low, high]), side)
    first, last = (0, 1) if is_bounded else kind.ppf([_TAIL, 1 - _TAIL], *shape)
    scale = (high - low) / (last - first)
    return kind(*shape, loc=low - first * scale, scale=scale)
