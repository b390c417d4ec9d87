"""Search for the largest box whose designs are all allowed, and in Γ by so many deviations.

Boxes start as the largest that hold no unsafe design of a sample. Each step then surveys a box for
its worst designs, and moves its sides as their slopes suggest.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.estimate.window_box import Box
from botorch_qsi.estimate.window_constraint import gauge
from botorch_qsi.estimate.window_safety import Safeties
from botorch_qsi.estimate.window_step import Linearised, step
from botorch_qsi.integration.over_uncertain.margins import JointMargins

_NUM_TRIES, _NUM_STARTS = 48, 3  # boxes cut from the sample, and those of them that get steps
_GROWTHS = (0.4, 0.25, 0.15, 0.1, 0.06)  # the trust regions of successive steps
_NUM_RIVAL_STEPS = 3  # after which only the best start goes on
_DIFFERENCE = 0.03  # of a width: the step that gives a slope
_SLACK = 0.05  # of the set's extent, by which a first box reaches past its safe designs


class Survey(NamedTuple):
    """A box's probes, as `n x d_x` levels, and their margins."""

    box: Box
    levels: np.ndarray
    margins: JointMargins
    safeties: np.ndarray


class WindowSearch(Safeties):
    """The search. It takes the arguments of `Safeties`."""

    def __init__(self, tau: TauPosterior, caution: float, anchor: Tensor | None) -> None:
        super().__init__(tau, caution, anchor)
        self._followed = self._seen[:0]  # the places of the last survey's worst designs
        self._num_sampled = len(self._seen)
        self._is_flat = len(np.unique(self.constraint(self._seen))) <= 2

    def headroom(self, survey: Survey) -> float:
        """By how much its worst design is safer than it must be."""
        return float((survey.safeties - self.cautions(survey.levels)).min())

    def first_box(self) -> Box:
        """The best of several starts, by margins alone."""
        is_safe = ~self._is_unsafe()
        pivots = self._seen[is_safe] if self.anchor is None else self.anchor[None]
        prices = self._rng.lognormal(0, 0.7, (_NUM_TRIES, len(self._extent)))
        pivots = np.resize(self._rng.permutation(pivots), prices.shape)
        tries = [
            self._whole.without(self._seen[~is_safe], *p) for p in zip(pivots, prices, strict=True)
        ]
        # Between few designs, a thin slab can reach far without meeting an unsafe one.
        safe = np.vstack([self._seen[is_safe], pivots[:1]])
        tries = [box.near(safe, _SLACK * self._extent) for box in tries]
        tries.sort(key=lambda box: -box.volume)
        starts: list[Box] = []
        for box in tries:
            if box.volume >= tries[0].volume / 2 and all(box.overlap(b) < 0.6 for b in starts):
                starts.append(box)
        ends = []
        for box in starts[:_NUM_STARTS]:
            self._followed = self._followed[:0]
            for growth in _GROWTHS[:_NUM_RIVAL_STEPS]:
                box = self.step(self.survey(box), growth, jumps=True)
            ends.append((box, self._followed))
        box, self._followed = max(ends, key=lambda pair: self.cut(pair[0]).volume)
        for growth in _GROWTHS[_NUM_RIVAL_STEPS:]:
            box = self.step(self.survey(box), growth, jumps=True)
        return box

    def survey(self, box: Box, is_fine: bool = False) -> Survey:
        """Measure fixed probes, the last survey's leads, and the sample's worst inside."""
        places = np.vstack([box.probes(min(32 * len(box.cells), 192)), self._followed])
        inside = box.holds(self._seen[: self._num_sampled]).nonzero()[0]
        worst = self._seen[inside[self._safeties[inside].argsort()[:8]]]
        levels = np.unique(np.vstack([box.at(places), worst]), axis=0)
        return Survey(box, *self._measure(levels, is_fine))

    def step(self, survey: Survey, growth: float, jumps: bool) -> Box:
        """A better box, at the present caution."""
        box, values = survey.box, self._values(survey.box, survey.levels, survey.margins)
        places = box.places_of(survey.levels)
        # For each function: the worst designs of all, on each side, and under each name.
        groups = [*(places == 0).T, *(places == 1).T, np.ones(len(places), dtype=bool)]
        groups += [
            box.index(survey.levels, j) == i for j, names in box.names.items() for i in names
        ]
        masked = np.where(np.array(groups)[..., None], values, -np.inf)
        rows = np.unique(
            np.r_[np.argsort(-masked, 1)[:, :2].ravel(), np.argsort(-values, 0)[:6].ravel()]
        )
        model, worse = self._linearise(box, survey.levels[rows], values[rows])
        self._followed = np.vstack([places[rows], box.places_of(worse)])
        # A side that began far too thin must be able to catch up.
        outwards = growth * np.maximum(box.widths, self._extent / 2 if jumps else 0.0)
        return self.cut(step(box, model, outwards, self.anchor, jumps))

    def _values(self, box: Box, levels: np.ndarray, margins: JointMargins) -> np.ndarray:
        """`n x c` functions that must be at most 0: each requirement's, and the constraint."""
        cautions = torch.from_numpy(self.cautions(levels))[:, None]
        columns = [
            replace(p, deviations=cautions * p.deviations).excess(1.0) for p in margins.parts
        ]
        if self._space.allowed is None:
            return np.stack(columns, axis=-1)
        last = gauge(self.constraint, box, levels) if self._is_flat else self.constraint(levels)
        return np.stack([*columns, last], axis=-1)

    def _linearise(
        self, box: Box, levels: np.ndarray, values: np.ndarray
    ) -> tuple[Linearised, np.ndarray]:
        """The linear model at `n` designs, by quick margins; and worse designs nearby."""
        (size, dim), num_functions = levels.shape, values.shape[1]
        steps = np.maximum(_DIFFERENCE * box.widths, box.cells).clip(1e-7) * box.has_order
        moves = np.vstack([np.zeros(dim), -np.diag(steps), np.diag(steps)])
        blocks = [(levels[:, None] + moves).clip(box.cells / 2, 1 - box.cells / 2)]
        for j in box.names:
            names = np.arange(box.cells[j] / 2, 1, box.cells[j])
            blocks.append(np.where(np.arange(dim) == j, names[:, None], levels[:, None]))
        near, inverse = np.unique(np.hstack(blocks).reshape(-1, dim), axis=0, return_inverse=True)
        found = self._values(box, near, self._margins(self.designs(near)))[inverse]
        found = found.reshape(size, -1, num_functions).transpose(0, 2, 1).reshape(values.size, -1)
        ends = np.cumsum([dim, dim, *(block.shape[1] for block in blocks[1:])])
        below, above, *by_name = np.split(found[:, 1:] - found[:, :1], ends[:-1], axis=1)
        levels = levels.repeat(num_functions, axis=0)
        spans = (blocks[0][:, 1 + dim :] - blocks[0][:, 1 : 1 + dim]).diagonal(0, 1, 2)
        slopes = (above - below) / spans.repeat(num_functions, axis=0).clip(1e-12)
        renamed = dict(zip(box.names, by_name, strict=True))
        # Along each input, Newton's step to a peak; or where there is none, uphill to the side.
        bends = (-(above + below) / np.square(steps).clip(1e-24)).clip(1e-300)
        with np.errstate(over="ignore"):
            worse = box.centred((levels + slopes / bends).clip(0, 1))
        for j, names in box.names.items():
            worse[:, j] = (names[renamed[j][:, names].argmax(-1)] + 0.5) * box.cells[j]
        return Linearised(levels, values.ravel(), slopes, renamed), worse
