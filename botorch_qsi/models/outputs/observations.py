"""One output's results, made ready to fit: which are exact, their noise and their likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.features.inputs import Scales
from botorch_qsi.models.gp.reml import RestrictedLikelihood
from botorch_qsi.models.outputs.censoring import Censoring
from botorch_qsi.models.outputs.rounding import rounding_steps
from botorch_qsi.models.outputs.warp import WarpFamily
from botorch_qsi.problem.inputs.space import Space

MAX_ESTIMATION_SIZE = 400  # runs that parameters are fitted to, at a cubic cost for each step
_DISAGREEMENT = 5  # standard deviations between repeats, which known noise does not explain
_DISTINCT_SHARE, _FEW_VALUES = 0.8, 4  # a warp would collapse onto ties, or onto so few values


@dataclass(frozen=True, eq=False)
class Observations:
    """All `n` results of one output.

    Attributes:
        X: The `n x d` points.
        censoring: Each result's value or bound.
        variances: Their known noise variances, in the user's units.
        nugget: The least noise variance, as a share of the results' variance.
        rounding: The variances of their rounding errors, in the user's units.
        rows: Those that the likelihood holds.
        likelihood: That of the exact results, or of `MAX_ESTIMATION_SIZE` of them.
        may_warp: Whether these results can bear a warp.
        assumes_noise: Whether noise is fitted unasked, as results at a repeated point disagree.
    """

    X: Tensor
    censoring: Censoring
    variances: Tensor
    nugget: float
    rounding: Tensor
    rows: np.ndarray
    likelihood: RestrictedLikelihood
    may_warp: bool
    assumes_noise: bool

    @property
    def space(self) -> Space:
        """The space that the points are in."""
        return self.likelihood.runs.scales.space

    @property
    def steps(self) -> Tensor:
        """The width of each rounded result's interval; 0 for any other result."""
        return (12 * self.rounding).sqrt()

    @property
    def noise(self) -> Tensor:
        """The known noise variances, standardised, nugget included."""
        return self.variances / self.likelihood.warps.scale**2 + self.nugget


def observe(
    X: Tensor,
    censoring: Censoring,
    variances: Tensor,
    limits: Tensor,
    scales: Scales,
    *,
    noisy: bool,
    nugget: float,
    is_rich: bool,
) -> Observations:
    """Prepare results with these known noise `variances`, and the output's finite `limits`."""
    # One exact result is enough beside a floor: a hurdle model needs no more.
    if (censoring.sides == 0).sum() < (1 if is_rich and censoring.at_floor.any() else 2):
        censoring = _as_exact(censoring, limits)
    sides, y, _ = censoring
    exact = np.flatnonzero(sides.numpy() == 0)
    rows = np.sort(np.random.default_rng(0).permutation(exact)[:MAX_ESTIMATION_SIZE])
    warps = WarpFamily.of(y.numpy()[rows], torch.cat([limits, y[sides != 0]]).numpy())
    noise = variances / warps.scale**2 + nugget
    built = scales.space.built(X)
    assumes_noise = not noisy and _repeats_disagree(
        built[exact], y[exact] / warps.scale, noise[exact]
    )
    noisy = noisy or assumes_noise
    rounding = np.zeros(len(y))
    if is_rich and not noisy:  # the variance of an error that is uniform over its interval
        rounding[exact] = rounding_steps(y.numpy()[exact]) ** 2 / 12
    likelihood = RestrictedLikelihood(
        scales(X[rows]), warps, noise.numpy()[rows], noisy, is_rich, rounding[rows] / warps.scale**2
    )
    is_varied = len(np.unique(warps.values)) > max(_DISTINCT_SHARE * len(rows), _FEW_VALUES)
    is_varied |= bool(rounding.any())  # such ties are intervals, which cannot collapse
    # Noise adds to the raw output, so a warp would distort it.
    may_warp = is_varied and not (noisy or variances.any())
    return Observations(
        X,
        censoring,
        variances,
        nugget,
        torch.from_numpy(rounding),
        rows,
        likelihood,
        may_warp,
        assumes_noise,
    )


def _as_exact(censoring: Censoring, limits: Tensor) -> Censoring:
    """Results that only pass or fail have no scale to fit: put them equally far to each side."""
    sides, y, is_flag = censoring
    centre = limits[(y[:, None] - limits).abs().argmin(-1)] if len(limits) else y
    gap = (y - centre).abs().max().clamp_min(1e-6 * centre.abs().max()).item() or 1.0
    y = (centre + sides * gap).where(sides != 0, y)
    return Censoring(torch.zeros_like(sides), y, torch.zeros_like(is_flag))


def _repeats_disagree(X: Tensor, y: Tensor, noise: Tensor) -> bool:
    """Whether results at one point differ by more than the known noise can explain."""
    _, first, group = np.unique(X.numpy(), axis=0, return_index=True, return_inverse=True)
    twin = torch.from_numpy(first[group.ravel()])
    return bool(((y - y[twin]).square() > _DISAGREEMENT**2 * (noise + noise[twin])).any())
