"""Cheap verdicts whose sums over the designs are those of the true verdicts, to a small error.

A volume needs the right number of designs on each side, and not the right side for each design.
Two things follow. One undecided design may stand for a few with like margins. And a short sum over
S will do if each design has a sample of its own: its error then only trades designs across the
boundary, about as many each way. Each such design stands for one whose τ is just what the short
sum gave, and gets the error that a full sum would leave. No answer on a design may come from here.
"""

from __future__ import annotations

import copy
from dataclasses import fields, replace

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.estimate.membership import Membership, reach_of
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.integration.over_designs.screening import rough_misclassification
from botorch_qsi.integration.over_uncertain.integrator import Quadrature
from botorch_qsi.integration.over_uncertain.margins import JointMargins
from botorch_qsi.integration.over_uncertain.normal_scores import SAMPLE_SIZES, ScoreSampler

_FEWEST_UNDECIDED = 384  # so many designs cost little, and are all judged in full
_THINNING_ERROR = 0.2  # of the expected error, as the margins guess it
_SHORT_SIZES = SAMPLE_SIZES[:2]
# A full sum's error over a short one's. Errors fall about as the size to the power 0.7.
_ERROR_LEFT = (_SHORT_SIZES[-1] / SAMPLE_SIZES[-1]) ** 0.7
# Trades cancel only if τ passes alpha steadily. So the designs that a short sum could misplace may
# be at most this share of the set, and of the rest of the box.
_MOST_TRADED = 0.1


class _ShortSums(TauPosterior):
    def quadrature(self, x: Tensor, margins: JointMargins, is_precise: bool) -> list[Quadrature]:
        rules = super().quadrature(x, margins, is_precise)
        return [replace(rule, errors=_ERROR_LEFT * rule.errors) for rule in rules]


def stand_ins(
    tau: TauPosterior, x: Tensor, margins: JointMargins, weights: Tensor
) -> tuple[Membership, Tensor] | None:
    """Verdicts and weights that stand for those of `n x d_x` designs, if that is worth it."""
    undecided = margins.is_undecided(reach_of(tau)).nonzero()[:, 0]
    if len(undecided) <= _FEWEST_UNDECIDED or tau.sizes is not None:
        return None
    guesses = rough_misclassification(margins.distance())
    rows, thinned = _thinned(margins, weights, undecided, guesses.sum().item(), tau.seed)
    if (short := _with_short_sums(tau)) is not None:
        membership = Membership(short, x[rows], margins[rows])
        volume = thinned @ membership.is_inside.double()
        traded = thinned @ (membership.gaps_in_errors * _ERROR_LEFT < 1).double()
        # Trades that the model's own doubt dwarfs do no harm either.
        if traded <= max(_MOST_TRADED * min(volume, weights.sum() - volume), guesses @ weights / 2):
            return membership, thinned
    return (Membership(tau, x[rows], margins[rows]), thinned) if len(rows) < len(x) else None


def _with_short_sums(tau: TauPosterior) -> TauPosterior | None:
    """`None` for a listed law, where all designs share one subsample and so one error."""
    integrators = [*map(copy.copy, tau.integrators)]
    for integrator in integrators:
        if not isinstance(integrator.sampler, ScoreSampler):
            return None
        integrator.sampler = integrator.sampler.unshared()
    values = {field.name: getattr(tau, field.name) for field in fields(tau)}
    return replace(_ShortSums(**values), integrators=integrators, sizes=_SHORT_SIZES)


def _thinned(
    margins: JointMargins, weights: Tensor, undecided: Tensor, num_wrong: float, seed: int
) -> tuple[Tensor, Tensor]:
    """Rows and their weights, of which only one in k of the undecided is left.

    That adds a variance of about k - 1 times the number of designs whose quick margin misleads. So
    k is as large as leaves its root a small share of the number on which the model is wrong.
    """
    distances = margins.distance(errors=1 / 3)  # an error bound is about 3 deviations
    num_misled = rough_misclassification(distances).sum().item()
    k = 1 + (_THINNING_ERROR * num_wrong) ** 2 / num_misled
    count = max(int(len(undecided) / k), _FEWEST_UNDECIDED)
    if 3 * count > 2 * len(undecided):
        return torch.arange(len(weights)), weights
    rows = undecided[distances[undecided].argsort(stable=True)]
    ends, start = weights[rows].cumsum(0), np.random.default_rng([seed, 8]).random()
    step = ends[-1] / count
    picks = torch.searchsorted(ends[:-1], (torch.arange(count).double() + start) * step)
    thinned = weights.clone()
    thinned[rows] = step * torch.bincount(picks, minlength=len(rows))
    kept = thinned.nonzero()[:, 0]
    return kept, thinned[kept]
