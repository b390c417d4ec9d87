"""How safe designs are by their margins, for the search for a window.

A design's *safety* is its margin in the model's deviations, and the *caution* is the least safety
that is accepted. Designs are given as levels, as in `Box`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.estimate.window_box import Box
from botorch_qsi.integration.over_designs.objective import Objective
from botorch_qsi.integration.over_designs.search import Column, DesignSearch
from botorch_qsi.integration.over_uncertain.margins import JointMargins
from botorch_qsi.utils.points import sobol

_NUM_SPREAD, _FEW_SAFE = 1024, 16  # designs of the first sample; with fewer safe, particles follow
_ROUGH_SIZE, _FINE_SIZE = 128, 1024  # values of S behind a margin
# Designs that get the larger sample before a box is accepted: the worst, and some of all the rest.
_NUM_WORST, _NUM_CHECKED = 16, 12
_SUM_ERROR = 0.02  # of the spread over S: about the error of a quantile from the larger sample
_HAIR = 1e-6  # a side that is nearer to a bound lies on it
_BESIDE = 0.9  # the nearness to an anchor at a tenth of the set's extent
_ANCHOR_REACH = 0.3  # of the set's extent, over which the caution falls to an anchor's own safety


class Safeties:
    """Measures designs, and remembers each. It starts with a sample of the whole cube.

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
        self._anchor_safety, self._extent = np.inf, np.ones(dim)
        self._sample()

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

    def remember(self, levels: np.ndarray, safeties: np.ndarray | None = None) -> None:
        """Keep later boxes from these designs, whenever the caution is above their safety."""
        safeties = np.full(len(levels), -np.inf) if safeties is None else safeties
        self._seen, self._safeties = (
            np.vstack([self._seen, levels]),
            np.r_[self._safeties, safeties],
        )

    def cautions(self, levels: np.ndarray) -> np.ndarray:
        """The caution for each design. Towards an anchor it falls to that one's safety."""
        shortfall = max(self.caution - self._anchor_safety + 0.01, 0.0)
        return self.caution - shortfall * self._nearness(levels)

    def _nearness(self, levels: np.ndarray) -> np.ndarray:
        if self.anchor is None:
            return np.zeros(len(levels))
        gaps = np.where(self._whole.has_order, levels - self.anchor, levels != self.anchor)
        return np.exp(-np.square(gaps / (_ANCHOR_REACH * self._extent)).sum(-1))

    def _is_unsafe(self) -> np.ndarray:
        """Of the designs seen. Beside an anchor, a cut for mere noise would leave a sliver."""
        is_spared = (self._nearness(self._seen) > _BESIDE) & (self._safeties > -np.inf)
        return (self._safeties < self.cautions(self._seen)) & ~is_spared

    def pivot(self, box: Box) -> np.ndarray:
        """The design that a box keeps when it is cut: the anchor, or its most central safe one."""
        safe = self._seen[box.holds(self._seen) & (self._safeties >= self.caution)]
        if self.anchor is not None or not len(safe):
            return box.centre if self.anchor is None else self.anchor
        return safe[np.square(box.places_of(safe) - 0.5).sum(-1).argmin()]

    def cut(self, box: Box) -> Box:
        """Without the unsafe designs seen so far. No slope leads out of a hole, or over a jump."""
        box = box.without(self._seen[self._is_unsafe()], self.pivot(box))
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
        parts = []
        for part in self._tau.margins(x).parts:
            # A failure mode widens the spread over S, and that shows in the quick margin's error.
            error = _SUM_ERROR * part.spreads.maximum(part.errors)
            parts.append(replace(part, deviations=part.deviations.hypot(error)))
        return JointMargins(parts)

    def _refined(self, x: Tensor, margins: JointMargins) -> JointMargins:
        """The margins, from a small sample of S where the quick ones leave a design undecided."""
        reach = max(self.caution, 0) + 1
        pairs = zip(self._tau.integrators, margins.parts, strict=True)
        return JointMargins([one.refine(x, part, reach, _ROUGH_SIZE) for one, part in pairs])

    def _sampled(self, x: Tensor, margins: JointMargins, size: int) -> JointMargins:
        """The margins from a sample of S at every design, whatever the quick ones say."""
        every = torch.ones(len(x), dtype=torch.bool)
        pairs = zip(self._tau.integrators, margins.parts, strict=True)
        return JointMargins([one.sampled_margins(x, part, every, size) for one, part in pairs])

    def _measure(
        self, levels: np.ndarray, is_fine: bool = False
    ) -> tuple[np.ndarray, JointMargins, np.ndarray]:
        """The levels, now with any anchor first; their margins; and their safeties."""
        if self.anchor is not None:
            levels = np.vstack([self.anchor, levels[np.abs(levels - self.anchor).max(-1) > 1e-9]])
        x = self.designs(levels)
        quick = self._margins(x)
        margins = self._refined(x, quick)
        if is_fine:
            order = margins.distance().argsort(descending=True)
            stride = math.ceil(len(order) / _NUM_CHECKED)
            rows = torch.cat([order[:_NUM_WORST], order[_NUM_WORST:].flip(0)[::stride]])
            fine = self._sampled(x[rows], quick[rows], _FINE_SIZE)
            for part, finer in zip(margins.parts, fine.parts, strict=True):
                part[rows] = finer
        safeties = -margins.distance().clamp(-1e9, 1e9).numpy()
        safeties[self.constraint(levels) > 0] = -np.inf
        self._anchor_safety = np.inf if self.anchor is None else safeties[0]
        self.remember(levels, safeties)
        return levels, margins, safeties
