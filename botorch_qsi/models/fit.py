"""Fit the surrogate to a simulator's results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.censoring import find_censoring, propagate
from botorch_qsi.models.crashes import fit_crashes
from botorch_qsi.models.kriging import Kriging
from botorch_qsi.models.reml import RestrictedLikelihood
from botorch_qsi.models.scales import Scales
from botorch_qsi.models.selection import FAMILIES, Family, Search, Selection
from botorch_qsi.models.structure import Fit, Structure
from botorch_qsi.models.surrogate import Output, Surrogate
from botorch_qsi.models.validation import Validation, validate
from botorch_qsi.models.warp import WarpFamily
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.sanity import check_units, widths_outside
from botorch_qsi.utils.checks import as_count, as_variances, check_choice, check_type
from botorch_qsi.utils.labels import as_named_rows, by_name, check_same_rows
from botorch_qsi.utils.limits import MAX_OBSERVATIONS
from botorch_qsi.utils.threads import one_blas_thread

# Parameters are estimated on at most this many observations. The posterior uses them all.
_MAX_ESTIMATION_SIZE = 400
_FARTHEST = 10  # widths of the box; a run beyond that would only mislead the trend
_IGNORED = 1e6  # the noise variance of a value that says nothing


def fit_surrogate(
    train_X: Any,
    train_Y: Any,
    problem: QSIProblem,
    *,
    train_Yvar: Any = None,
    noisy: bool = False,
    family: str = "auto",
    warm_start: Surrogate | Sequence[Selection] | None = None,
    crashed_X: Any = None,
) -> Surrogate:
    """Fit an ordinary kriging model to each output by restricted maximum likelihood.

    Args:
        train_X: `n x d` points `[x..., s...]`.
        train_Y: Their `n` or `n x m` outputs.
        problem: Gives the box and the critical region.
        train_Yvar: Known noise variances: one for each value of `train_Y`, or one for all.
        noisy: Estimate a noise variance for each output, on top of any `train_Yvar`. It is
            also estimated when results at a repeated point disagree.
        family: `"auto"` chooses the inputs' scales, a trend, the kernel, a jump and a warp of
            the output, and widens the posterior as far as cross-validation asks.
            `"paper"` is the paper's model: one Matérn kernel, of which the smoothness is chosen.
        warm_start: The previous step's model. The fit starts from its parameters, and searches
            afresh only once the data have grown by a tenth.
        crashed_X: Points where the simulator gave no result. If the problem has `crash_fails`,
            the model learns where that happens, and τ counts it.

    Returns:
        A BoTorch model, in the user's units.
    """
    check_type(problem, "problem", QSIProblem)
    check_choice(family, "family", FAMILIES)
    X = as_named_rows(train_X, "train_X", problem.names)
    as_count(len(X), "the number of rows in train_X", MAX_OBSERVATIONS, least=2)
    names = problem.output_names
    Y = as_named_rows(train_Y, "train_Y", names)
    if len(X) != len(Y):
        raise ValueError(f"`train_X` has {len(X)} rows but `train_Y` has {len(Y)}.")
    check_same_rows("`train_X`, `train_Y` and `train_Yvar`", train_X, train_Y, train_Yvar)
    Yvar = 0.0 if train_Yvar is None else by_name(train_Yvar, names, "train_Yvar")
    Yvar = as_variances(Yvar, "train_Yvar", Y)
    crashed = as_named_rows([] if crashed_X is None else crashed_X, "crashed_X", problem.names)
    if isinstance(warm_start, Surrogate):
        warm_start = warm_start.selections
    if not isinstance(warm_start, list | tuple | None):
        raise ValueError("`warm_start` must be a model that `fit_surrogate` returned.")
    check_units(problem, X, "train_X")
    is_near = widths_outside(problem.as_built(X), problem.as_built(problem.bounds)) < _FARTHEST
    if not problem.space.tolerances and is_near.all(-1).sum() > 1:
        X, Y, Yvar = (table[is_near.all(-1)] for table in (X, Y, Yvar))

    previous, chosen = dict(enumerate(warm_start or ())), FAMILIES[family]
    scales = Scales(problem, by_mass=chosen.is_rich)
    with one_blas_thread():
        fits = [
            _OutputFit(problem, j, scales, chosen, X, Y[:, j], Yvar[:, j], noisy, previous.get(j))
            for j in range(len(names))
        ]
        is_penalty = torch.stack([fit.penalties() for fit in fits]).any(0)
        outputs = [fit.output(is_penalty) for fit in fits]
        crashed = torch.cat([X[is_penalty], crashed[: len(crashed) * problem.crash_fails]])
        crash = fit_crashes(problem, X[~is_penalty], crashed) if len(crashed) else None
    doubts = [f"{name!r} {fit.doubt}" for name, fit in zip(names, fits, strict=True) if fit.doubt]
    return Surrogate(outputs, crash, doubts)


@dataclass
class _OutputFit:
    """One output's fit. Parameters come from its exact values; the others then bound it."""

    problem: QSIProblem
    index: int
    scales: Scales
    family: Family
    X: Tensor
    y: Tensor
    variances: Tensor
    noisy: bool
    previous: Selection | None

    def __post_init__(self) -> None:
        region = self.problem.critical_region
        limits = torch.stack([region.lower, region.upper])[:, self.index]
        limits = limits[limits.isfinite()]
        self.sides, y, self.is_flag = find_censoring(self.X, self.y, region, self.index)
        if (self.sides == 0).sum() < 2:
            # Mere verdicts have no scale to fit: put them an equal way to each side.
            centre = limits[(y[:, None] - limits).abs().argmin(-1)] if len(limits) else y
            gap = (y - centre).abs().max().clamp_min(1e-6 * centre.abs().max()).item() or 1.0
            y = (centre + self.sides * gap).where(self.sides != 0, y)
            self.sides, self.is_flag = 0 * self.sides, self.is_flag & False
        exact = np.flatnonzero(self.sides.numpy() == 0)
        rows = np.sort(np.random.default_rng(0).permutation(exact)[:_MAX_ESTIMATION_SIZE])
        warps = WarpFamily(y.numpy()[rows], torch.cat([limits, y[self.sides != 0]]).numpy())
        noise = self.variances / warps.scale**2 + self.family.nugget
        built = self.problem.as_built(self.X)
        noisy = self.noisy or _repeats_disagree(built[exact], y[exact] / warps.scale, noise[exact])
        given, bent = (own.numpy()[rows] for own in self.scales.both(self.X))
        likelihood = RestrictedLikelihood(
            self.scales, given, bent, warps, noise.numpy()[rows], noisy, self.family.is_rich
        )
        is_flat = self.family.is_rich and np.ptp(warps.values) < 1e-9
        self.selection = _flat(likelihood) if is_flat else self._search(likelihood)
        best = likelihood.at(self.selection.fits[0])
        widening, self.doubt = validate(best) if self.family.is_rich else Validation()
        kernel, self.inputs, self.warp = best.parts()
        noise += best.fitted_noise
        self.new_noise = noise.mean().item()
        # Widening the kernel and the noise alike leaves the mean as it is.
        self.kernel, self.noise = kernel.scaled(widening**2), noise * widening**2
        self.z = self.warp.to_latent(y)

    def _search(self, likelihood: RestrictedLikelihood) -> Selection:
        # Noise adds to the raw output, so a warp would distort it. Ties would make one degenerate.
        values = likelihood.warps.values
        may_warp = not (likelihood.fits_noise or self.variances.any())
        may_warp &= len(np.unique(values)) > max(0.8 * len(values), 4)
        return Search(likelihood, may_warp).run(self.previous, len(self.X))

    def penalties(self) -> Tensor:
        """The runs whose value stands for a crash, as no smooth output would fail there too."""
        region = self.problem.critical_region
        if not self.is_flag.any() or not region.allows_crashes:
            return self.is_flag & False
        mean, variance = self._kriging(self.z, self.noise + _IGNORED * self.sides.abs()).marginals(
            self.X
        )
        scores = (self.sides * (mean - self.z) / (variance + self.noise).sqrt())[self.is_flag]
        return self.is_flag & bool(scores.min() < -2)

    def output(self, is_ignored: Tensor) -> Output:
        z, noise = self.z, self.noise + _IGNORED * is_ignored
        if (sides := self.sides * ~is_ignored).any():
            U = self.inputs(self.X)
            z, noise, _ = propagate(self.kernel(U, U), z, noise, sides)
        return Output(self._kriging(z, noise), self.warp, self.selection)

    def _kriging(self, z: Tensor, noise: Tensor) -> Kriging:
        return Kriging(self.kernel, self.X, z, noise, self.new_noise, inputs=self.inputs)


def _flat(likelihood: RestrictedLikelihood) -> Selection:
    """Equal results would drive a fitted variance to 0, as if nothing else could ever come."""
    layout = likelihood.layout(Structure(2.5))
    parameters = layout.centre.copy()
    parameters[0], parameters[layout.at["trend"]] = -2.0, -12.0
    return Selection((Fit(Structure(2.5), tuple(parameters.tolist()), 0.0),), 0)


def _repeats_disagree(X: Tensor, y: Tensor, noise: Tensor) -> bool:
    """Whether results at one point differ by more than the known noise can explain."""
    _, first, group = np.unique(X.numpy(), axis=0, return_index=True, return_inverse=True)
    twin = torch.from_numpy(first[group.ravel()])
    return bool(((y - y[twin]).square() > 25 * (noise + noise[twin])).any())
