"""The largest box that is in Γ as a whole, with a stated probability.

Margins give the box its shape, for any caution. Joint paths at its worst designs then give the
*risk* that some design in it is outside Γ, and the caution is moved until that is just accepted.
"""

from __future__ import annotations

import math
from dataclasses import replace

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
_FAR = 6.0  # deviations beyond the caution, from which a design adds no risk
_FAILING_PATHS, _PATH_COUNTS = 100, (2048, 16384)  # which give a risk to a tenth of itself
_AIM = 0.85  # of the accepted risk, so that the next box is likely to pass
_MAX_TRIES, _ENOUGH_TRIES = 7, 3  # if none has passed, and if one has
_LEAST_GAIN = 1.02  # in volume, for which another try is worth its time
# The trust region after a box has failed, and after one has passed. The shape is settled by now.
_GROWTHS = {False: 0.005, True: 0.06}
_LAST_RESORTS = (0.8, 0.5, 0.2, 0.05, 0.005)  # factors on a box, when no caution has served
_ADVICE = "Spend more runs, lower `confidence`, relax the specs or alpha, or widen the bounds."


def largest_window(tau: TauPosterior, confidence: float, anchor: Tensor | None) -> Window:
    """The window, which holds the `d_x` design `anchor` if that is given.

    Raises:
        ValueError: If there is none.
    """
    # The anchor's own π is the one that every other answer gives. Paths add what the box adds.
    sure = 1.0 if anchor is None else _probability_of_anchor(tau, anchor, confidence)
    num_paths = int(np.clip(_FAILING_PATHS / (1 - confidence), *_PATH_COUNTS))
    paths = JointPaths(replace(tau.coarse(2), num_paths=num_paths))
    accepted, least = sure - confidence, 0.5 / num_paths
    search = WindowSearch(tau, -special.ndtri(max(accepted, least) / _NUM_INDEPENDENT), anchor)
    pivot = _likeliest(tau, search, confidence) if search.anchor is None else search.anchor
    box, tried = search.first_box(), []

    def assess(box: Box) -> tuple[Survey, float]:
        is_free = tau.problem.space.allowed is None
        allowed = box if is_free else allowed_part(search.constraint, box, search.pivot(box))
        survey = search.survey(allowed or box, is_fine=True)
        risk = 1.0 if allowed is None else _risk(search, paths, survey, accepted)
        tried.append((survey.box, risk))
        return survey, risk

    def best_volume() -> float:
        return max((box.volume for box, risk in tried if risk <= accepted), default=0.0)

    for count in range(1, _MAX_TRIES + 1):
        survey, risk = assess(box)
        if best_volume() and count >= _ENOUGH_TRIES:
            break
        # The scores of the two risks differ by about as much as the caution must change.
        aim = _AIM ** (1 if best_volume() else count) * accepted
        change = special.ndtri(np.clip(risk, least, 0.9)) - special.ndtri(max(aim, least / 2))
        headroom = (survey.safeties - search.cautions(survey.levels)).min()
        search.caution += np.clip(headroom, -1, 1) + np.clip(change, -1, 1.5)
        box = search.step(survey, _GROWTHS[risk <= accepted], jumps=count == 1)
        if best_volume() and box.volume < _LEAST_GAIN * best_volume():
            break
    if not best_volume():
        widest = max((box for box, _ in tried), key=lambda box: (box.holds(pivot), box.volume))
        widest = widest if widest.holds(pivot) else Box.whole(tau.problem.space)
        for factor in _LAST_RESORTS:
            if assess(widest.around(pivot).scaled(pivot, factor))[1] <= accepted:
                break
    if not best_volume():
        raise NoWindowError(
            f"No window is in the set with `confidence` = {confidence}. The nearest is a box about "
            f"{in_words(tau.problem, search.designs(pivot))}, whose designs are all safe with "
            f"probability {_down(sure - min(risk for _, risk in tried))}. "
            + (_ADVICE if anchor is None else "Give a safer design, or a lower `confidence`.")
        )
    box, risk = max(tried, key=lambda pair: (pair[1] <= accepted, pair[0].volume))
    ends = search.designs(np.stack([box.at(np.full(len(box.cells), t)) for t in (0.0, 1.0)]))
    return Window.between(tau.problem, ends, box.names, box.volume, confidence, sure - risk)


def _risk(search: WindowSearch, paths: JointPaths, survey: Survey, accepted: float) -> float:
    """The probability that a design of the box is outside Γ, while any anchor is inside."""
    order = survey.safeties.argsort()
    if search.anchor is not None:
        order = np.r_[0, order[order != 0]]
    num_near = (survey.safeties < max(search.caution, 0) + _FAR).sum()
    levels = survey.levels[order[: np.clip(num_near, _NUM_ON_PATHS // 6, _NUM_ON_PATHS)]]
    fails = paths.failures(search.designs(levels))
    fails = fails if search.anchor is None else fails & ~fails[0]
    search.exclude(levels[fails.double().mean(-1).numpy() > max(2 * accepted, 0.1)])
    risk, of_worst = (
        part.any(0).double().mean().item() for part in (fails, fails[: _NUM_ON_PATHS // 2])
    )
    # Those left out, and those between the probes, may add as much as the safer half has added.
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
    if safeties[0] > special.ndtri(confidence) + _FAR:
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
