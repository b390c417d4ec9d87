"""Fit one output at one level: by its own runs alone, or as a difference from the level below."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.averaging.member import build_member
from botorch_qsi.models.averaging.selection import Selection
from botorch_qsi.models.averaging.weights import Share
from botorch_qsi.models.features.inputs import ScaledPoints, Scales
from botorch_qsi.models.gp.kernel import Kernel
from botorch_qsi.models.gp.kriging import Kriging
from botorch_qsi.models.gp.reml import Evaluation
from botorch_qsi.models.outputs.censoring import no_censoring
from botorch_qsi.models.outputs.observations import Observations, observe
from botorch_qsi.models.outputs.warp import Warp, convert
from botorch_qsi.problem.diagnostics import FEWEST_PAIRS

# A difference that no run has met may yet exist. With n runs, its deviation is this share of the
# output's over n^1.5: 4% with 5 runs, and 0.2% with 40. Its ranges are short.
_UNSEEN_SHARE, _UNSEEN_POWER, _UNSEEN_RANGE = 0.5, 1.5, 0.25
# So may detail in the difference that was met, which a fit to n runs in d inputs can miss.
_UNSEEN_DETAIL = 0.3  # of its deviation, times d / n
_SHRINKAGE = 4  # a factor within two standard errors of 1 is taken as 1
_DIFFERENCE_STEP = 0.05  # of the coarse prediction's spread

Select = Callable[[Observations], Selection]


class Coarse(NamedTuple):
    """What the level below predicts at `n` runs, in its own latent."""

    means: Tensor
    variances: Tensor
    warp: Warp
    typical: Tensor  # its means at points that are spread over the space


class OneSided(NamedTuple):
    """Results that only say on which side of a value z lies."""

    X: Tensor
    sides: Tensor
    bounds: Tensor


@dataclass(frozen=True, eq=False)
class Level:
    """z = `factor` * t + `unit` * δ + `centre`, where t is the level below on this level's scale.

    Attributes:
        model: The fit of δ.
        latent: Its posterior. If `is_linked`, a point's last column is t.
        kernel: Its prior.
        warp: Maps the output to z.
        share: Its weight among the models of its kind, and its calibration.
        score: The loss of the best of that kind, as a density of the results in the user's units.
        slope: How far z moves with t, on average, δ's part included.
        one_sided: The clipped results, if δ was fitted without them.
    """

    model: Evaluation
    latent: Kriging
    kernel: Kernel
    warp: Warp
    share: Share
    score: float
    is_linked: bool = False
    factor: float = 0.0
    slope: float = 0.0
    unit: float = 1.0
    centre: float = 0.0
    one_sided: OneSided | None = None


class _WithCoarse(Scales):
    """The usual scales, and the coarse prediction as a last input."""

    def __init__(self, scales: Scales, typical: Tensor) -> None:
        vars(self).update(vars(scales))
        self._plain, self._middle = scales, typical.mean()
        self.spread = typical.std().clamp_min(1e-9).item()
        self.sources = np.append(scales.sources, scales.space.built_dim)
        self.is_indicator = np.append(scales.is_indicator, False)
        self.bends = np.append(scales.bends, False)

    def __call__(self, X: Tensor) -> ScaledPoints:
        points = self._plain(X[..., :-1])
        coarse = (X[..., -1:] - self._middle) / (math.sqrt(12) * self.spread)
        given, bent = (torch.cat([part, coarse], dim=-1) for part in (points.given, points.bent))
        return ScaledPoints(self, given, bent)


def members_of(data: Observations, selection: Selection, is_ignored: Tensor) -> list[Level]:
    """The selected models of some results, as a level that leans on no other."""
    likelihood, best = data.likelihood, selection.fits[0]
    score = best.loss + likelihood.layout(best.structure).penalty
    score += (len(data.rows) - 1) * math.log(likelihood.warps.scale)
    levels = []
    for fit, share in zip(selection.members, selection.shares, strict=True):
        latent, warp = build_member(data, model := likelihood.at(fit), share.scale, is_ignored)
        levels.append(Level(model, latent, latent.kernel, warp, share, score))
    return levels


def shared_scales(data: Observations, own: Warp, coarse: Warp) -> list[Warp]:
    """The scales on which to link: the output itself, and one on which a factor is an offset."""
    warps = data.likelihood.warps
    logs = [warps.member("log", 0.0)] * ("log" in warps.tails)
    bent = [warp for warp in (*logs, coarse, own) if data.may_warp and not warp.is_linear]
    return [warps.member("none", 0.0), *bent[:1]]


def _factor(z: Tensor, t: Tensor) -> float:
    """The slope of z in t, drawn towards 1 as far as the runs allow (James and Stein's rule)."""
    z, t = z - z.mean(), t - t.mean()
    if len(z) < FEWEST_PAIRS or not t.any():
        return 1.0
    slope = (z @ t / (t @ t)).item()
    variance = ((z - slope * t).square().sum() / (len(z) - 2) / (t @ t)).item()
    return 1 + (slope - 1) * max(1 - _SHRINKAGE * variance / max((slope - 1) ** 2, 1e-300), 0.0)


def linked_members(
    data: Observations, warp: Warp, coarse: Coarse, select: Select, is_ignored: Tensor
) -> list[Level]:
    """Models of the difference between some results and the level below, on one scale."""
    rows, y, likelihood = data.rows, data.censoring.bounds, data.likelihood
    z, (t, slopes) = warp.to_latent(y), convert(coarse.means, coarse.warp, warp)
    factor = _factor(z[rows], t[rows])
    scales = _WithCoarse(likelihood.runs.scales, convert(coarse.typical, coarse.warp, warp)[0])
    known = (data.variances + data.rounding) * (2 * warp.log_slope(y)).exp()
    # A clipped result bounds z and not δ, which may be far smaller than the coarse level's doubt.
    sides = data.censoring.sides
    is_exact, is_bound = sides == 0, (sides != 0) & ~is_ignored
    one_sided = OneSided(data.X[is_bound], sides[is_bound], z[is_bound]) if is_bound.any() else None
    X, differences = torch.cat([data.X, t[:, None]], dim=-1)[is_exact], (z - factor * t)[is_exact]
    options = {"noisy": likelihood.fits_noise, "nugget": data.nugget, "is_rich": likelihood.is_rich}
    gaps = observe(X, no_censoring(differences), known[is_exact], z[:0], scales, **options)  # type: ignore[arg-type]
    # Where the level below has no run, its own doubt blurs the difference.
    unit = gaps.likelihood.warps.scale
    blur = ((factor * slopes / unit) ** 2 * coarse.variances)[is_exact].numpy()[gaps.rows]
    blurred = replace(gaps.likelihood, noise=gaps.likelihood.noise + blur)
    gaps = replace(gaps, likelihood=blurred, may_warp=False)

    size, selection = len(rows), select(gaps)
    # So few runs leave δ's own variance in doubt. This is the deviation of Student's law for them.
    freedom = size - 1 - (factor != 1)
    widening = math.sqrt(max(freedom, 3) / max(freedom - 2, 1))
    shares = tuple(Share(weight, widening * scale) for weight, scale in selection.shares)
    # From a density of the differences to one of the results; and Occam's factor for `factor`.
    extra = -(size - 1) * warp.log_slope(y[rows]).mean().item()
    extra += (factor != 1) * math.log1p(size * (t[rows].std().item() / unit) ** 2) / 2
    unseen = _UNSEEN_SHARE * abs(factor) * scales.spread / size**_UNSEEN_POWER / unit
    unseen = math.hypot(unseen, _UNSEEN_DETAIL * min(likelihood.runs.dim / size, 1.0))
    return [
        replace(
            level,
            kernel=_with_unseen(level.kernel, unseen, likelihood.runs.dim),
            warp=warp,
            score=level.score + extra,
            is_linked=True,
            factor=factor,
            slope=factor + unit * _slope_in_t(level.latent, _DIFFERENCE_STEP * scales.spread),
            unit=unit,
            centre=level.warp.origin,
            one_sided=one_sided,
        )
        for level in members_of(gaps, replace(selection, shares=shares), is_ignored[is_exact])
    ]


def _slope_in_t(latent: Kriging, step: float) -> float:
    """That of δ's mean in its last input, on average over its runs."""
    X, move = latent.train_X, torch.zeros_like(latent.train_X[0])
    move[-1] = step
    return (latent.mean(X + move) - latent.mean(X - move)).mean().item() / (2 * step)


def _with_unseen(kernel: Kernel, deviation: float, dim: int) -> Kernel:
    rates = torch.zeros_like(kernel.rates[:1])
    rates[:, :dim] = 1 / (_UNSEEN_RANGE * math.sqrt(dim))
    variances = torch.cat([kernel.variances, kernel.variances.new_tensor([deviation**2])])
    return replace(kernel, variances=variances, rates=torch.cat([kernel.rates, rates]))
