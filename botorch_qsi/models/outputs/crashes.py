"""Learn where the simulator crashes: a Gaussian latent that is above 0 there.

It is a Gaussian process classifier, fitted by expectation propagation. A few shapes of region
compete on the leave-one-out probability of the runs' outcomes.

Jumps have another classifier, `features/surface.py`, and neither can serve for both. With 80 runs,
that quadratic surface put 7% of new points on the wrong side of a hole and 24% of two, against 2%
and 4% here. This one places a jump about as well, but gives a run itself up to a 12% chance of the
wrong side, where the exact results need none.
"""

from __future__ import annotations

import math
from functools import partial
from itertools import product
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from botorch_qsi.models.features.inputs import Scales
from botorch_qsi.models.gp.kernel import Kernel
from botorch_qsi.models.gp.kriging import Kriging
from botorch_qsi.models.gp.propagation import contrast_precision, propagate, stand_ins
from botorch_qsi.problem import QSIProblem

_MAX_ESTIMATION_SIZE = 300  # runs that choose the shape, at a cubic cost for each one tried
_RELEVANCE_SPREAD = 1.5  # the prior deviation of the logarithm of an input's share
# The climb to those shares is short and cautious, as outcomes of one bit each settle them loosely.
_NUM_CLIMBS, _LEARNING_RATE, _LONGEST_STEP = 10, 0.6, 0.7
_DIFFERENCE = 0.01  # the step of its finite differences


class _Region(NamedTuple):
    """A kind of region in which runs crash."""

    linear: float  # the variance of the latent's linear part
    curved: float  # that of the rest
    rate: float  # its inverse range
    noise: float  # the variance of what the inputs do not explain
    penalty: float = 0.0  # in nats

    def kernel(self, relevance: Tensor) -> Kernel:
        rates = self.rate * (2 * relevance[None]).sqrt()
        trend = torch.cat([self.linear * relevance, 0 * relevance])
        return Kernel(2.5, relevance.new_tensor([self.curved]), rates, trend)

    def stand_ins(self, prior: Tensor, sides: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return propagate(prior, 0 * sides, self.noise + 0 * sides, sides)


# The flattest edge that parts the runs tends to win, and then claims to be known far from them.
# So none is quite flat, and the flatter ones have a penalty.
_HALF_SPACE, _BENT = _Region(12.0, 0.03, 1.5, 1e-6, 2.0), _Region(12.0, 0.3, 2.0, 1e-5, 1.0)
_PATCH, _HOLE = _Region(1.0, 1.0, 2.0, 1e-4), _Region(0.1, 1.0, 5.0, 1e-4)
_BAD_LUCK = _Region(0.1, 0.01, 1.0, 1.0)  # crashes with no pattern, unless they count as failures


def fit_crashes(problem: QSIProblem, worked: Tensor, crashed: Tensor) -> Kriging:
    """A classifier, from the points at which runs gave a result and those at which they did not."""
    return fit_classifier(problem, worked, crashed, is_certain=problem.crash_fails)


def fit_classifier(problem: QSIProblem, below: Tensor, above: Tensor, is_certain: bool) -> Kriging:
    """A latent that is below 0 at the first points, and above 0 at the others.

    Unless `is_certain`, the side of a point may also be mere chance.
    """
    scales = Scales(problem, by_mass=True)
    # Outcomes of one bit cannot fit the scales: designs keep their own, and the rest go halfway.
    blends = [
        float(entry.axis_scale == "log") if entry.role == "design" else 0.5
        for entry in problem.space.built_inputs
    ]
    inputs = partial(_blended, scales, torch.tensor(blends, dtype=torch.double)[scales.sources])
    X = torch.cat([below, above])
    U, sides = inputs(X), torch.cat([-X.new_ones(len(below)), X.new_ones(len(above))])
    few = slice(None, None, math.ceil(len(X) / _MAX_ESTIMATION_SIZE))
    few = few if sides[few].std() > 0 else slice(None)

    def score(option: tuple[_Region, Tensor]) -> float:
        region, relevance = option
        prior = region.kernel(relevance)(U[few], U[few])
        return region.stand_ins(prior, sides[few])[2].sum().item() - region.penalty

    # Often the design alone decides, as when it cannot be meshed.
    by_design = U.new_full((U.shape[1],), 1e-4)
    by_design[torch.from_numpy(scales.sources < problem.design_dim)] = 1
    relevances = _learn_relevance(U[few], sides[few]), by_design / by_design.sum()
    regions = [_HALF_SPACE, _BENT, _PATCH, _HOLE]
    if not is_certain:
        regions.append(_BAD_LUCK)
    region, relevance = max(product(regions, relevances), key=score)
    kernel = region.kernel(relevance)
    # Mass across 0 at a run is the doubt about where the edge lies, but τ counts it too. So just
    # as much may leak as alpha allows.
    beta = max(-float(special.ndtri(problem.tail_probability)), 1.0)
    z, variances = stand_ins(kernel(U, U), 0 * sides, region.noise + 0 * sides, sides, beta)
    if region is _BAD_LUCK:  # here a run may well be on the other side of the latent
        z, variances, _ = region.stand_ins(kernel(U, U), sides)
    clips = (1, 0), (-1, 0)  # a run never shows this latent's value, only its sign
    return Kriging(kernel, X, z, variances, region.noise, None, inputs, clips=clips)


def _blended(scales: Scales, shares: Tensor, X: Tensor) -> Tensor:
    return scales(X).blend(shares)


def _learn_relevance(U: Tensor, sides: Tensor) -> Tensor:
    """Each input's share in the crashes, by climbing the evidence under a prior of even shares."""
    logs, nudges = U.new_zeros(U.shape[1]), _DIFFERENCE * torch.eye(U.shape[1])
    for _ in range(_NUM_CLIMBS):
        prior = _BENT.kernel(logs.softmax(0))(U, U)
        z, variances, _ = _BENT.stand_ins(prior, sides)
        precision = contrast_precision(prior, variances)
        sensitivity = (torch.outer(precision @ z, precision @ z) - precision) / 2
        changes = (_BENT.kernel(nudged.softmax(0))(U, U) - prior for nudged in logs + nudges)
        slopes = torch.stack([(change * sensitivity).sum() / _DIFFERENCE for change in changes])
        step = _LEARNING_RATE * (slopes - logs / _RELEVANCE_SPREAD**2)
        logs += step.clamp(-_LONGEST_STEP, _LONGEST_STEP)
    return logs.softmax(0)
