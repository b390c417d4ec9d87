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
        return _for_equal_results(likelihood)
    search = Search(data)
    if previous is not None and (members := search.go_on(previous, len(data.X))):
        return replace(previous, fits=members + previous.fits[len(members) :])
    fits = search.search_afresh()
    shares = (
        weigh(likelihood, {fit: search.score(fit) for fit in fits}) if likelihood.is_rich else {}
    )
    shares = shares or {fits[0]: Share()}
    # The runner-up goes on too, as a start for the next search.
    rivals = [fit for fit in fits[:2] if fit not in shares]
    # So does a better fit with untested outliers, which tells where a follow-up run is needed.
    if (best := min([fits[0], *search.untested], key=search.score)) is not fits[0]:
        rivals.append(best)
    return Selection((*shares, *rivals), len(data.X), tuple(shares.values()))


def hidden_crashes(data: Observations, selection: Selection) -> Tensor:
    """The runs whose value stands for a crash, as no smooth output would fail there too."""
    return _unless_explained(data, selection, data.censoring.is_flag)


def closed_gates(data: Observations, selection: Selection) -> Tensor:
    """The runs at a floor or a ceiling that no smooth output would reach at all of them."""
    sides, y, is_flag = data.censoring
    is_clipped = (sides != 0) & ~is_flag
    if len(y[is_clipped].unique()) != 1:  # an output that saturates at both ends is just clipped
        return torch.zeros_like(is_clipped)
    return _unless_explained(data, selection, is_clipped)


def _unless_explained(data: Observations, selection: Selection, is_censored: Tensor) -> Tensor:
    """These flags; or none, if the exact results put each such run on its censored side."""
    if not is_censored.any():
        return is_censored
    sides = data.censoring.sides
    model, scale = data.likelihood.at(selection.fits[0]), selection.shares[0].scale
    latent, _ = build_member(data, model, scale, is_ignored=sides != 0)
    mean, variance = latent.marginals(data.X)
    scores = sides * (mean - latent.train_y) / (variance + latent.new_noise).sqrt()
    return is_censored & (scores[is_censored].min() < -_SURPRISE)


def _for_equal_results(likelihood: RestrictedLikelihood) -> Selection:
    """A fixed, modest variance and no trend. A fit would give 0, as if nothing else could come."""
    layout = likelihood.layout(Structure(2.5))
    parameters = layout.centre.copy()
    parameters[layout.at["variances"]], parameters[layout.at["trend"]] = -2.0, -12.0
    return Selection((Fit(Structure(2.5), tuple(parameters.tolist())),), 0, (Share(),))
