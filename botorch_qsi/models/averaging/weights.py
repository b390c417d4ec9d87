"""Weigh fitted structures by their tempered evidence, and calibrate each one's variance.

Plain weights by evidence fall on one structure, and too early: the runs' scores add up, as if some
structure were true. Here a structure is judged by its score *for each run*,

    w_k ∝ exp(-T · score_k / n),

so one that errs a little more keeps its say however many runs there are, and one that errs twice as
much has none. Unlike stacking [Yao2018] on held-out folds, this needs no refits.

Leave-one-out errors flatter a model whose parameters were fitted to the run left out. If the n runs
have settled p parameters, errors at new points are larger by about 1 / (1 - p / n), as in
generalised cross-validation [Craven1979]. That is how the doubt about the parameters enters each
member's variance, and it is the only calibration.

References

.. [Yao2018] Y. Yao, A. Vehtari, D. Simpson and A. Gelman. Using stacking to average Bayesian
    predictive distributions. Bayesian Analysis.
.. [Craven1979] P. Craven and G. Wahba. Smoothing noisy data with spline functions. Numerische
    Mathematik.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from botorch_qsi.models.features.peak import peaks_of
from botorch_qsi.models.gp.reml import Evaluation, RestrictedLikelihood
from botorch_qsi.models.gp.structure import Fit

TEMPER = 5  # T: errors that are 15% larger give half the weight
LEAST_RATIO = 0.25  # to the best weight. A lighter member has too few paths to pay for itself
_MAX_MEMBERS = 3  # each costs a step about a quarter more, and a fourth gained nothing
_ALIKE = 0.85  # the correlation of two structures' errors, past which the second adds little
_MAX_SCORE = 8.0  # deviations that one run's error may count for, so that one miss does not decide
_MOST_SETTLED = 0.8  # of the runs: the search allows no more parameters than that
# The same runs also chose the structure, so the power is above 1. After the initial design of 80
# generated problems, 90% intervals for τ covered 75% of the time with 1.75, and 81% with 2.25.
_POWER = 2.25


class Share(NamedTuple):
    """A structure's part in the mixture.

    Attributes:
        weight: Its probability.
        scale: The factor on its deviations that suits its errors at new points.
    """

    weight: float = 1.0
    scale: float = 1.0


def weigh(likelihood: RestrictedLikelihood, scores: Mapping[Fit, float]) -> dict[Fit, Share]:
    """The members of the mixture, the weightiest first, from fits with their scores in nats."""
    best, directions = min(scores.values()), np.empty((0, len(likelihood.runs)))
    members: dict[Fit, Share] = {}
    for fit in sorted(scores, key=scores.__getitem__):
        ratio = math.exp(-TEMPER * (scores[fit] - best) / len(likelihood.runs))
        if ratio < LEAST_RATIO or len(members) == _MAX_MEMBERS:
            break
        if not math.isfinite((model := likelihood.at(fit)).loss):
            continue
        errors = model.leave_one_out_scores().clip(-_MAX_SCORE, _MAX_SCORE)
        direction = errors / max(np.linalg.norm(errors), 1e-300)
        # Peaks in different inputs err alike at the runs, and yet disagree everywhere else.
        is_comparable = [peaks_of(other.structure) == peaks_of(fit.structure) for other in members]
        if (directions.compress(is_comparable, axis=0) @ direction < _ALIKE).all():
            directions = np.vstack([directions, direction])
            members[fit] = Share(ratio, _scale(model, errors))
    total = sum(share.weight for share in members.values())
    return {fit: Share(weight / total, scale) for fit, (weight, scale) in members.items()}


def _scale(model: Evaluation, errors: np.ndarray) -> float:
    spread = max(math.sqrt(np.mean(errors**2)), 1.0)
    return spread / (1 - min(model.num_settled / len(errors), _MOST_SETTLED)) ** _POWER
