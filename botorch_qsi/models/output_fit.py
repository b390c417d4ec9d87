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

_SURPRISE = 2  # deviations by which a flagged run was expected to pass, if its flag is a crash


def select(data: Observations, previous: Selection | None) -> Selection:
    """Choose the members, going on from the `previous` step's if there are any."""
    likelihood = data.likelihood
    if likelihood.is_rich and np.ptp(likelihood.warps.values) < 1e-9:
        return _for_equal_results(likelihood)
    search = Search(likelihood, data.may_warp, data.may_set_aside)
    if previous is not None and (members := search.go_on(previous, len(data.X))):
        return replace(previous, fits=members + previous.fits[len(members) :])
    fits = search.search_afresh()
    shares = (
        weigh(likelihood, {fit: search.score(fit) for fit in fits}) if likelihood.is_rich else {}
    )
    shares = shares or {fits[0]: Share()}
    # The runner-up goes on too, as a start for the next search.
    rivals = [fit for fit in fits[:2] if fit not in shares]
    return Selection((*shares, *rivals), len(data.X), tuple(shares.values()))


def hidden_crashes(data: Observations, selection: Selection) -> Tensor:
    """The runs whose value stands for a crash, as no smooth output would fail there too."""
    sides, _, is_flag = data.censoring
    if not is_flag.any():
        return is_flag
    model, scale = data.likelihood.at(selection.fits[0]), selection.shares[0].scale
    latent, _ = build_member(data, model, scale, is_ignored=sides != 0)
    mean, variance = latent.marginals(data.X)
    scores = sides * (mean - latent.train_y) / (variance + latent.new_noise).sqrt()
    return is_flag if scores[is_flag].min() < -_SURPRISE else torch.zeros_like(is_flag)


def _for_equal_results(likelihood: RestrictedLikelihood) -> Selection:
    """A fixed, modest variance and no trend. A fit would give 0, as if nothing else could come."""
    layout = likelihood.layout(Structure(2.5))
    parameters = layout.centre.copy()
    parameters[layout.at["variances"]], parameters[layout.at["trend"]] = -2.0, -12.0
    return Selection((Fit(Structure(2.5), tuple(parameters.tolist())),), 0, (Share(),))
