"""Fit one output: its exact results choose some structures, which are then weighed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.averaging.member import build_member
from botorch_qsi.models.averaging.search import Search
from botorch_qsi.models.averaging.selection import Selection
from botorch_qsi.models.averaging.weights import Share, weigh
from botorch_qsi.models.gp.reml import RestrictedLikelihood
from botorch_qsi.models.gp.structure import Fit, Structure
from botorch_qsi.models.outputs.observations import Observations

_SURPRISE = 2  # standard deviations on the wrong side of its bound, which rule out clipping


def select(data: Observations, previous: Selection | None) -> Selection:
    """Choose the members, going on from the `previous` step's if there are any."""
    likelihood = data.likelihood
    if likelihood.is_rich and np.ptp(likelihood.warps.values) < 1e-9:
        return _for_equal_results(likelihood, is_constant=not data.censoring.sides.any())
    search = Search(data)
    if previous is not None and (members := search.go_on(previous, len(data.X))):
        return replace(previous, fits=members + search.still_valid(previous.fits[len(members) :]))
    fits = search.search_afresh()
    shares = (
        weigh(likelihood, {fit: search.score(fit) for fit in fits}) if likelihood.is_rich else {}
    )
    shares = shares or {fits[0]: Share()}
    # The runner-up goes on too, as a start for the next search.
    rivals = [fit for fit in fits[:2] if fit not in shares]
    # So does a better fit with untested outliers, which tells where a follow-up run is needed.
    if untested := search.best_untested():
        rivals.append(untested)
    return Selection((*shares, *rivals), len(data.X), tuple(shares.values()))


def hidden_crashes(data: Observations, selection: Selection) -> Tensor:
    """The runs whose value stands for a crash, as no smooth output would fail there too."""
    return _unless_explained(data, selection, data.censoring.is_flag)


def closed_gates(data: Observations, selection: Selection) -> Tensor:
    """The runs at a floor, unless the other results show that the output is just clipped there."""
    at_floor, runs = data.censoring.at_floor, data.likelihood.runs
    if not data.likelihood.is_rich:
        return torch.zeros_like(at_floor)
    if len(runs) <= runs.dim + 1 and at_floor.sum() > len(runs):  # too few to test even a plane
        return at_floor
    return _unless_explained(data, selection, at_floor)


def _unless_explained(data: Observations, selection: Selection, is_censored: Tensor) -> Tensor:
    """All of these flags if the exact results contradict any such run's bound, and else none."""
    if not is_censored.any():
        return is_censored
    sides = data.censoring.sides
    model, scale = data.likelihood.at(selection.fits[0]), selection.shares[0].scale
    latent, _ = build_member(data, model, scale, is_ignored=sides != 0)
    mean, variance = latent.marginals(data.X)
    scores = sides * (mean - latent.train_y) / (variance + latent.new_noise).sqrt()
    return is_censored & (scores[is_censored].min() < -_SURPRISE)


def _for_equal_results(likelihood: RestrictedLikelihood, is_constant: bool) -> Selection:
    """A fixed variance and no trend. A fit would give 0, as if nothing else could come.

    The unit is the distance to the limit. The standard deviation is 0.4 of it if the output has
    never varied, and 1.6 if there are censored results too. Every later fit searches afresh.
    """
    layout = likelihood.layout(Structure(2.5))
    parameters = layout.centre.copy()
    parameters[layout.at["variances"]] = -2.0 if is_constant else 1.0
    parameters[layout.at["trend"]] = -12.0
    return Selection((Fit(Structure(2.5), tuple(parameters.tolist())),), 0, (Share(),))
