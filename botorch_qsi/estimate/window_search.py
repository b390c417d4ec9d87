"""Search for the largest box whose designs are all allowed, and in Γ by so many deviations.

A design's *safety* is its margin in the model's deviations, and the *caution* is the least safety
that is accepted. Boxes start as the largest that hold no unsafe design of a sample. Each step then
surveys a box for its worst designs, and moves its sides as their slopes suggest.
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
from botorch_qsi.estimate.window_step import Linearised, step
from botorch_qsi.integration.over_designs.objective import Objective
from botorch_qsi.integration.over_designs.search import Column, DesignSearch
from botorch_qsi.integration.over_uncertain.margins import JointMargins
from botorch_qsi.utils.points import sobol

_NUM_SPREAD, _FEW_SAFE = 1024, 16  # designs of the first sample; with fewer safe, particles follow
_ROUGH_SIZE, _FINE_SIZE, _NUM_FINE = 128, 1024, 24  # values of S; the second, for so many designs
_SUM_ERROR = 0.02  # of the spread over S: about the error of a quantile from the larger sample
_NUM_TRIES, _NUM_STARTS = 48, 3  # boxes cut from the sample, and those of them that get steps
_GROWTHS = (0.4, 0.25, 0.15, 0.1, 0.06)  # the trust regions of successive steps
_NUM_RIVAL_STEPS = 3  # after which only the best start goes on
_DIFFERENCE = 0.03  # of a width: the step that gives a slope
_SLACK = 0.05  # of the set's extent, by which a first box reaches past its safe designs
_HAIR = 1e-6  # a side that is nearer to a bound lies on it
_ANCHOR_REACH = 0.3  # of the set's extent, over which the caution falls to an anchor's own safety


class Survey(NamedTuple):
    """A box's probes, as `n x d_x` levels, and their margins."""

    box: Box
    levels: np.ndarray
    margins: JointMargins
    safeties: np.ndarray


class WindowSearch:
    """The search, which remembers every design that it has measured.

    Args:
        tau: The law of τ.
        caution: The first caution.
        anchor: A `d_x` design that every box must hold, however little its safety.
    """

    def __init__(self, tau: TauPosterior, caution: float, anchor: Tensor | None) -> None:
        self._tau, self._space, self.caution = tau, tau.problem.space, caution
        self._rng, self._whole = np.random.default_rng([tau.seed, 8]), Box.whole(self._space)
        self._anchor_x, dim = anchor, self._space.split
        self.anchor = None if anchor is None else self._space.levels_of(anchor[None])[0].numpy()
        self._seen, self._safeties = np.empty((0, dim)), np.empty(0)
        self._followed = np.empty((0, dim))  # the places of the last survey's worst designs
        self._anchor_safety, self._extent = np.inf, np.ones(dim)
        self._sample()
        self._num_sampled = len(self._seen)
        self._is_flat = len(np.unique(self.constraint(self._seen))) <= 2

    def designs(self, levels: np.ndarray) -> Tensor:
        x = self._space.designs_at(torch.from_numpy(levels))
        if self.anchor is None or self._anchor_x is None:
            return x
        # The anchor may lie just on the constraint, where rounding would forbid it.
        return self._anchor_x.where(torch.from_numpy(np.abs(levels - self.anchor) < 1e-12), x)

    def constraint(self, levels: np.ndarray) -> np.ndarray:
        return self._space.constraint(self.designs(levels)).clamp(-1e100, 1e100).numpy()

    def safest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The levels and safeties of the safest allowed designs so far."""
        rows = np.argsort(-self._safeties)[:count]
        rows = rows[self._safeties[rows] > -np.inf]
        return self._seen[rows], self._safeties[rows]

    def exclude(self, levels: np.ndarray, safeties: np.ndarray | None = None) -> None:
        """Keep later boxes from these designs, whenever the caution is above their safety."""
        safeties = np.full(len(levels), -np.inf) if safeties is None else safeties
        self._seen, self._safeties = (
            np.vstack([self._seen, levels]),
            np.r_[self._safeties, safeties],
        )

    def cautions(self, levels: np.ndarray) -> np.ndarray:
        if self.anchor is None:
            return np.full(len(levels), self.caution)
        gaps = np.where(self._whole.has_order, levels - self.anchor, levels != self.anchor)
        nearness = np.exp(-np.square(gaps / (_ANCHOR_REACH * self._extent)).sum(-1))
        return self.caution - nearness * max(self.caution - self._anchor_safety + 0.01, 0.0)

    def headroom(self, survey: Survey) -> float:
        """By how much its worst design is safer than it must be."""
        return float((survey.safeties - self.cautions(survey.levels)).min())

    def first_box(self) -> Box:
        """The best of several starts, by margins alone."""
        is_safe = self._safeties >= self.cautions(self._seen)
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

    def pivot(self, box: Box) -> np.ndarray:
        """The design that a box keeps when it is cut: the anchor, or its most central safe one."""
        safe = self._seen[box.holds(self._seen) & (self._safeties >= self.caution)]
        if self.anchor is not None or not len(safe):
            return box.centre if self.anchor is None else self.anchor
        return safe[np.square(box.places_of(safe) - 0.5).sum(-1).argmin()]

    def cut(self, box: Box) -> Box:
        """Without the unsafe designs seen so far. No slope leads out of a hole, or over a jump."""
        box = box.without(self._seen[self._safeties < self.cautions(self._seen)], self.pivot(box))
        return replace(
            box,
            low=np.where(box.low < _HAIR, 0.0, box.low),
            high=np.where(box.high > 1 - _HAIR, 1.0, box.high),
        )

    def _sample(self) -> None:
        """Measure designs all over the cube, and closer in if few are safe."""
        tau, whole = self._tau, self._whole
        places = whole.probes(2 * _NUM_SPREAD)
        if len(places) == 2 * _NUM_SPREAD:  # which is not every design
            places = sobol(_NUM_SPREAD, len(whole.cells), self._rng).numpy()
        self._measure(np.unique(whole.at(places), axis=0))
        if (self._safeties >= self.caution).sum() < _FEW_SAFE:
            search = DesignSearch(tau.integrators, Objective(tau.problem), self._rng, 256, 128)
            search.population.close_in(search.target(Column.CENTRAL))
            search.close_in_on_safest()
            levels = self._space.levels_of(search.population.x).numpy().clip(0, 1)
            self._measure(self._rng.permutation(levels)[:_NUM_SPREAD])
        if self.anchor is None:  # leave room for a box, even if no design is safe enough
            self.caution = min(self.caution, self._safeties.max() - 0.3)
        if len(safe := self._seen[self._safeties >= min(self._anchor_safety, 0.0)]):
            self._extent = np.ptp(safe, axis=0).clip(0.01)

    def _margins(self, x: Tensor) -> JointMargins:
        """Quick margins, whose deviations allow for the error of the sums as well."""
        parts = self._tau.margins(x).parts
        return JointMargins(
            [replace(p, deviations=p.deviations.hypot(_SUM_ERROR * p.spreads)) for p in parts]
        )

    def _refined(self, x: Tensor, margins: JointMargins, size: int) -> JointMargins:
        reach, pairs = (
            max(self.caution, 0) + 1,
            zip(self._tau.integrators, margins.parts, strict=True),
        )
        return JointMargins([integrator.refine(x, part, reach, size) for integrator, part in pairs])

    def _measure(
        self, levels: np.ndarray, is_fine: bool = False
    ) -> tuple[np.ndarray, JointMargins, np.ndarray]:
        """The levels, now with any anchor first; their margins; and their safeties."""
        if self.anchor is not None:
            levels = np.vstack([self.anchor, levels[np.abs(levels - self.anchor).max(-1) > 1e-9]])
        x = self.designs(levels)
        quick = self._margins(x)
        margins = self._refined(x, quick, _ROUGH_SIZE)
        if is_fine:
            rows = margins.distance().argsort(descending=True)[:_NUM_FINE]
            fine = self._refined(x[rows], quick[rows], _FINE_SIZE)
            for part, finer in zip(margins.parts, fine.parts, strict=True):
                part[rows] = finer
        safeties = -margins.distance().clamp(-1e9, 1e9).numpy()
        safeties[self.constraint(levels) > 0] = -np.inf
        self._anchor_safety = np.inf if self.anchor is None else safeties[0]
        self.exclude(levels, safeties)
        return levels, margins, safeties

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
