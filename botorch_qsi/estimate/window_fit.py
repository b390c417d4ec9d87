"""The largest box that is in Γ as a whole, with a stated probability.

Margins give the box its shape, for any caution. Joint paths at its worst designs then give the
*risk* that some design in it is outside Γ, and the caution is moved until that is just accepted.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_qsi.estimate.chosen_design import in_words
from botorch_qsi.estimate.membership import Membership
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.estimate.window import NoWindowError, Window
from botorch_qsi.estimate.window_box import Box
from botorch_qsi.estimate.window_constraint import allowed_part
from botorch_qsi.estimate.window_paths import JointPaths
from botorch_qsi.estimate.window_search import Survey, WindowSearch

_NUM_INDEPENDENT = 8  # about how many designs a box's risk is spread over, for a first caution
_NUM_ON_PATHS = 48  # of a box's worst designs
_NO_RISK = 6.0  # deviations beyond the caution, from which a design adds no risk
_FAILING_PATHS, _PATH_COUNTS = 100, (2048, 16384)  # which give a risk to a tenth of itself
_MOST_CONFIDENCE = 0.999  # at which the most paths still hold 16 that fail
_AIM = 0.85  # of the accepted risk, so that the next box is likely to pass
_MAX_TRIES, _ENOUGH_TRIES = 5, 3  # if none has passed, and if one has
_LEAST_GAIN = 1.02  # in volume, for which another try is worth its time
# The trust region after a box has failed, and after one has passed. The shape is settled by now.
_GROWTHS = {False: 0.005, True: 0.06}
_HOPELESS = 1.5  # deviations short of the caution, where a box gets further steps before any paths
_MAX_REPAIRS, _REPAIR_GROWTH = 3, 0.02
_SHRINKAGES, _LAST_RESORTS = (0.95, 0.8, 0.5), (0.2, 0.03, 0.002)  # factors on a box's sides
# An anchor that leaves less than this risk to spare gets the sides within this share of a width.
_TIGHT, _PRESSED = 0.02, 0.25
_SAME = 0.02  # of a width
_ADVICE = "Spend more runs, lower `confidence`, relax the specs or alpha, or widen the bounds."


def largest_window(
    tau: TauPosterior, confidence: float, anchor: Tensor | None, refuted: Tensor
) -> Window:
    """The window, which holds the `d_x` design `anchor` if that is given.

    It holds none of the `n x d_x` designs `refuted`.

    Raises:
        ValueError: If there is none.
    """
    if confidence > _MOST_CONFIDENCE:
        raise ValueError(
            f"`confidence` is {confidence}, but sample paths can show a window's only up to "
            f"{_MOST_CONFIDENCE}."
        )
    # The anchor's own π is the one that every other answer gives. Paths add what the box adds.
    sure = 1.0 if anchor is None else _probability_of_anchor(tau, anchor, confidence)
    num_paths = int(np.clip(_FAILING_PATHS / (1 - confidence), *_PATH_COUNTS))
    paths = JointPaths(replace(tau.coarse(2), num_paths=num_paths))
    accepted, least = sure - confidence, 0.5 / num_paths
    search = WindowSearch(tau, -special.ndtri(max(accepted, least) / _NUM_INDEPENDENT), anchor)
    pivot = _likeliest(tau, search, confidence) if search.anchor is None else search.anchor
    space = tau.problem.space
    refuted_levels = space.levels_of(refuted).numpy()
    search.remember(refuted_levels)
    tries = _Tries(search, paths, accepted, space.allowed is not None, refuted_levels)
    tries.adjust_caution(search.first_box(), least)
    if not tries.best_volume:
        tries.shrink(pivot, Box.whole(space))
    if not tries.best_volume:
        raise NoWindowError(
            f"No window is in the set with `confidence` = {confidence}. The nearest is a box about "
            f"{in_words(tau.problem, search.designs(pivot))}, whose designs are all safe with "
            f"probability {_down(sure - min(risk for _, risk in tries.boxes))}. "
            + (_ADVICE if anchor is None else "Give a safer design, or a lower `confidence`.")
        )
    box, risk = max(tries.boxes, key=lambda pair: (pair[1] <= accepted, pair[0].volume))
    ends = search.designs(np.stack([box.at(np.full(len(box.cells), t)) for t in (0.0, 1.0)]))
    return Window.between(tau.problem, ends, box.names, box.volume, confidence, sure - risk)


@dataclass(frozen=True, eq=False)
class _Tries:
    """The boxes that have been tried, each with its risk."""

    search: WindowSearch
    paths: JointPaths
    accepted: float
    has_constraint: bool
    refuted_levels: np.ndarray
    boxes: list[tuple[Box, float]] = field(default_factory=list)

    @property
    def best_volume(self) -> float:
        return max((box.volume for box, risk in self.boxes if risk <= self.accepted), default=0.0)

    def adjust_caution(self, box: Box, least: float) -> None:
        """Until a box has about the accepted risk. Paths show no risk under `least`."""
        search = self.search
        for count in range(1, _MAX_TRIES + 1):
            survey, risk = self._assess(box, _MAX_REPAIRS)
            if self.best_volume and count >= _ENOUGH_TRIES:
                return
            # The scores of the two risks differ by about as much as the caution must change. Where
            # margins understate the doubt that falls short, so each failure doubles the step.
            aim = max(_AIM * self.accepted, least / 2)
            change = max(special.ndtri(np.clip(risk, least, 0.9)) - special.ndtri(aim), -1.0)
            change *= 1 if self.best_volume else 2 ** (count - 1)
            change += np.clip(search.headroom(survey), -1, 1)
            if search.anchor is None:  # some designs must stay safe enough
                change = min(change, (search.safest(1)[1][0] - search.caution) / 2)
            search.caution += change
            box = search.step(survey, _GROWTHS[risk <= self.accepted], jumps=count == 1)
            if self.best_volume and box.volume < _LEAST_GAIN * self.best_volume:
                return

    def shrink(self, pivot: np.ndarray, whole: Box) -> None:
        """If no caution served: the least risky box about its middle, then about this design."""
        box = min(self.boxes, key=lambda pair: pair[1])[0]
        smaller = [box.scaled(self.search.pivot(box), factor) for factor in _SHRINKAGES]
        around = (box if box.holds(pivot) else whole).around(pivot)
        for other in smaller + [around.scaled(pivot, factor) for factor in _LAST_RESORTS]:
            if self._assess(other, 0)[1] <= self.accepted:
                return

    def _assess(self, box: Box, num_repairs: int) -> tuple[Survey, float]:
        """Its risk, after up to so many further steps if margins alone show that it would fail."""
        search = self.search
        for repairs_left in range(num_repairs, -1, -1):
            if search.anchor is not None and self.accepted < _TIGHT:
                box = box.pressed(search.anchor, _PRESSED)
            allowed: Box | None = box
            if self.has_constraint:
                allowed = allowed_part(search.constraint, box, search.pivot(box))
            survey = search.survey(allowed or box, is_fine=True)
            if not repairs_left or search.headroom(survey) > -_HOPELESS:
                break
            box = search.step(survey, _REPAIR_GROWTH, jumps=False)
        is_ruled_out = allowed is None or survey.box.holds(self.refuted_levels).any()
        risk = 1.0 if is_ruled_out else _risk(search, self.paths, survey, self.accepted)
        self.boxes.append((survey.box, risk))
        return survey, risk


def _risk(search: WindowSearch, paths: JointPaths, survey: Survey, accepted: float) -> float:
    """The probability that a design of the box is outside Γ, while any anchor is inside."""
    order, box = survey.safeties.argsort(), survey.box
    if search.anchor is not None:
        # The sums' noise would part the anchor from designs that are all but the same.
        gaps = np.abs(survey.levels - search.anchor) > np.where(
            box.cells, box.cells / 2, _SAME * box.widths
        )
        order = np.r_[0, order[gaps.any(-1)[order]]]
    num_near = (survey.safeties < max(search.caution, 0) + _NO_RISK).sum()
    levels = survey.levels[order[: np.clip(num_near, _NUM_ON_PATHS // 6, _NUM_ON_PATHS)]]
    fails = paths.failures(search.designs(levels))
    fails = fails if search.anchor is None else fails & ~fails[0]
    search.remember(levels[fails.double().mean(-1).numpy() > max(2 * accepted, 0.1)])
    risk, of_worst = (
        part.any(0).double().mean().item() for part in (fails, fails[: _NUM_ON_PATHS // 2])
    )
    # If more designs are near than went on paths, they may add as much as the safer half has.
    return min(2 * risk - of_worst, 1.0)


def _probability_of_anchor(tau: TauPosterior, x: Tensor, confidence: float) -> float:
    space, start = tau.problem.space, f"No window can hold the design {in_words(tau.problem, x)}"
    for entry, value in zip(space.design_inputs, x, strict=True):
        if (entry.nearest(value) - value).abs() > 1e-9 * (entry.high - entry.low):
            raise ValueError(f"{start}: {entry.name!r} must be {_on_offer(entry.describe())}.")
    if space.constraint(x[None]) > 0:
        raise ValueError(f"{start}: the constraint forbids it.")
    probability = Membership(tau, x[None]).probability().item()
    if probability < confidence:
        raise ValueError(
            f"{start} with `confidence` = {confidence}: that design alone is in the set with "
            f"π = {_down(probability)}. Give a safer one, spend more runs, or lower `confidence`."
        )
    return probability


def _on_offer(words: str) -> str:
    return words if words.startswith("one of") else f"from {words}"


def _likeliest(tau: TauPosterior, search: WindowSearch, confidence: float) -> np.ndarray:
    """The levels of a design that has the confidence by itself."""
    levels, safeties = search.safest(16)
    if safeties[0] > special.ndtri(confidence) + _NO_RISK:
        return levels[0]
    x = search.designs(np.where(np.abs(levels - levels.round()) < 1e-6, levels.round(), levels))
    probability, row = torch.max(Membership(tau, x).probability(), dim=0)
    if probability < confidence:
        raise NoWindowError(
            f"No window is in the set with `confidence` = {confidence}, as no single design is. "
            f"The nearest is {in_words(tau.problem, x[row])}, with "
            f"π = {_down(probability.item())}. {_ADVICE}"
        )
    return levels[row]


def _down(probability: float) -> str:
    """Rounded down, so that one which falls short never reads as the confidence."""
    digits = 2 if probability < 0.99 else 4
    return f"{math.floor(max(probability, 0) * 10**digits) / 10**digits:.{digits}f}"
