"""One fitted structure and one output's results give one Gaussian posterior, with its warp."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_qsi.models.gp.committee import fitted_prior
from botorch_qsi.models.gp.kriging import Kriging
from botorch_qsi.models.gp.optimiser import FAILED, minimise
from botorch_qsi.models.gp.propagation import propagate, stand_ins
from botorch_qsi.models.gp.reml import IGNORED, OUTLIER_VARIANCE, Evaluation
from botorch_qsi.models.gp.structure import Fit
from botorch_qsi.models.outputs.observations import MAX_ESTIMATION_SIZE, Observations
from botorch_qsi.models.outputs.warp import Warp

_NUM_REFITS, _STEPS_PER_REFIT = 4, 4  # short turns, as the stand-ins move with the kernel
# In latent units. Finer rounding is far below the model's error, and counts as Gaussian noise.
_LEAST_INTERVAL = 0.03


def build_member(
    data: Observations, model: Evaluation, scale: float, is_ignored: Tensor
) -> tuple[Kriging, Warp]:
    """The posterior of the latent given all `n` results, and the warp that leads to it.

    Args:
        data: The results.
        model: A structure fitted to the exact ones: `data.likelihood.at(fit)`.
        scale: The calibrated factor on every deviation.
        is_ignored: The `n` flags of the results that say nothing about this output.
    """
    warp, (sides, y, _) = model.warp, data.censoring
    sides, z = sides.where(~is_ignored, 0), warp.to_latent(y)
    clips = sorted({*zip(sides[sides != 0].tolist(), z[sides != 0].tolist(), strict=True)})
    known = data.noise + data.rounding * (2 * warp.log_slope(y)).exp()
    usual_noise, outliers = known.mean().item(), data.rows[list(model.structure.outliers)]
    known[outliers] += OUTLIER_VARIANCE

    # A coarsely rounded result, such as a count, says only that the output is in an interval.
    # EP takes that as a lower bound with a width, in place of a value with rounding noise.
    lower, upper = warp.to_latent(y - data.steps / 2), warp.to_latent(y + data.steps / 2)
    is_interval = (upper - lower > _LEAST_INTERVAL) & ~is_ignored
    is_interval[outliers] = False
    z, sides = lower.where(is_interval, z), sides.where(~is_interval, 1)
    widths = (upper - lower).where(is_interval, torch.inf)
    known = data.noise.where(is_interval, known)

    fitted_noise = model.fitted_noise
    if sides.any() and model.data.is_rich:
        model = _refit(data, model, (z, known, sides, widths), (~is_ignored).nonzero()[:, 0])
        # The first fit took intervals for Gaussian errors, which inflates its noise.
        fitted_noise = model.fitted_noise if is_interval.any() else fitted_noise
    # Scaling the kernel and the noise alike leaves the mean as it is.
    kernel, inputs = fitted_prior(model)
    kernel = kernel.scaled(scale**2)
    noise = (known + fitted_noise) * scale**2 + IGNORED * is_ignored
    new_noise = (usual_noise + fitted_noise) * scale**2
    scatter = fitted_noise if model.structure.scatter else 0.0
    if sides.any():
        U = inputs(data.X)
        z, noise = stand_ins(kernel(U, U), z, noise, sides, widths=widths)
    latent = Kriging(
        kernel,
        data.X,
        z,
        noise,
        new_noise,
        inputs=inputs,
        scatter=scatter,
        scale=scale,
        clips=clips,
    )
    return latent, warp


def _refit(
    data: Observations, model: Evaluation, results: tuple[Tensor, ...], rows: Tensor
) -> Evaluation:
    """Fit the kernel to the bounds and intervals too, through their EP sites. The warp stays.

    `results` holds the values, noise variances, sides and widths that `propagate` takes.
    """
    rows = rows[:: math.ceil(len(rows) / MAX_ESTIMATION_SIZE)]
    X, (z, known_noise, sides, widths) = data.X[rows], (part[rows] for part in results)
    runs, structure = model.data.runs.scales(X), model.structure._replace(tail="none", outliers=())
    fit = Fit(structure, tuple(model.data.layout(structure).carry(model.layout, model.parameters)))
    for _ in range(_NUM_REFITS):
        kernel, inputs = fitted_prior(model)
        U = inputs(X)
        values, noise, _ = propagate(
            kernel(U, U), z, known_noise + model.fitted_noise, sides, widths=widths
        )
        warps = replace(model.data.warps, values=values.numpy())
        noise = (noise - model.fitted_noise).relu()
        likelihood = replace(model.data, runs=runs, warps=warps, noise=noise.numpy(), rounding=0.0)
        fit = minimise(likelihood, fit, _STEPS_PER_REFIT)
        if fit.loss >= FAILED:
            break
        model = likelihood.at(fit)
    return model
