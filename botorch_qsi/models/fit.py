"""Fit the surrogate to a simulator's results."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.kriging import Kriging
from botorch_qsi.models.reml import RestrictedLikelihood
from botorch_qsi.models.selection import FAMILIES, Family, Search, Selection
from botorch_qsi.models.surrogate import Output, Surrogate
from botorch_qsi.models.warp import WarpFamily
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import (
    as_count,
    as_named_rows,
    as_rows,
    as_variances,
    check_choice,
    check_type,
)
from botorch_qsi.utils.limits import MAX_OBSERVATIONS
from botorch_qsi.utils.points import to_unit
from botorch_qsi.utils.threads import one_blas_thread

# Parameters are estimated on at most this many observations. The posterior uses them all.
_MAX_ESTIMATION_SIZE = 500


def fit_surrogate(
    train_X: Any,
    train_Y: Any,
    problem: QSIProblem,
    *,
    train_Yvar: Any = None,
    noisy: bool = False,
    family: str = "auto",
    warm_start: Surrogate | Sequence[Selection] | None = None,
) -> Surrogate:
    """Fit an ordinary kriging model to each output by restricted maximum likelihood.

    Args:
        train_X: `n x d` points `[x..., s...]`.
        train_Y: Their `n` or `n x m` outputs.
        problem: Gives the box and the critical region.
        train_Yvar: Known noise variances: one for each value of `train_Y`, or one for all.
        noisy: Estimate a noise variance for each output, on top of any `train_Yvar`. It is
            also estimated when results at a repeated point disagree.
        family: `"auto"` chooses the smoothness, further terms and a warp of the output.
            `"paper"` is the paper's model: one Matérn kernel, of which the smoothness is chosen.
        warm_start: The previous step's model. The fit starts from its parameters, and searches
            afresh only once the data have grown by a tenth.

    Returns:
        A BoTorch model, in the user's units.
    """
    check_type(problem, "problem", QSIProblem)
    check_choice(family, "family", FAMILIES)
    X = as_named_rows(train_X, "train_X", problem.names)
    as_count(len(X), "the number of rows in train_X", MAX_OBSERVATIONS, least=2)
    region = problem.critical_region
    Y = as_rows(train_Y, "train_Y", region.num_outputs)
    if len(X) != len(Y):
        raise ValueError(f"`train_X` has {len(X)} rows but `train_Y` has {len(Y)}.")
    Yvar = torch.zeros_like(Y) if train_Yvar is None else as_variances(train_Yvar, "train_Yvar", Y)
    if isinstance(warm_start, Surrogate):
        warm_start = warm_start.selections
    if not isinstance(warm_start, list | tuple | None):
        raise ValueError("`warm_start` must be a model that `fit_surrogate` returned.")
    previous = dict(enumerate(warm_start or ()))
    limits = torch.stack([region.lower, region.upper], dim=-1)
    with one_blas_thread():
        outputs = [
            _fit_output(
                X,
                Y[:, j],
                Yvar[:, j],
                problem.bounds,
                limits[j],
                noisy,
                FAMILIES[family],
                previous.get(j),
            )
            for j in range(region.num_outputs)
        ]
    return Surrogate(outputs)


def _fit_output(
    X: Tensor,
    y: Tensor,
    variances: Tensor,
    bounds: Tensor,
    limits: Tensor,
    noisy: bool,
    family: Family,
    previous: Selection | None,
) -> Output:
    rows = np.sort(np.random.default_rng(0).permutation(len(X))[:_MAX_ESTIMATION_SIZE])
    warps = WarpFamily(y.numpy()[rows], limits[limits.isfinite()].numpy())
    noise = variances / warps.scale**2 + family.nugget
    noisy = noisy or _repeats_disagree(X, y / warps.scale, noise)
    likelihood = RestrictedLikelihood(
        to_unit(X, bounds).numpy()[rows], warps, noise.numpy()[rows], noisy, family.is_rich
    )
    # Noise adds to the raw output, so a warp would distort it. Ties would make one degenerate.
    may_warp = not (noisy or variances.any()) and len(np.unique(warps.values)) > 0.8 * len(rows)
    selection = Search(likelihood, family, may_warp).run(previous, len(X))
    best = selection.fits[0]
    warp = warps.member(best.structure.tail, best.parameters[-2])
    noise += noisy * math.exp(best.parameters[-1])
    kernel = likelihood.kernel(best, bounds[1] - bounds[0])
    return Output(
        Kriging(kernel, X, warp.to_latent(y), noise, noise.mean().item()), warp, selection
    )


def _repeats_disagree(X: Tensor, y: Tensor, noise: Tensor) -> bool:
    """Whether results at one point differ by more than the known noise can explain."""
    _, first, group = np.unique(X.numpy(), axis=0, return_index=True, return_inverse=True)
    twin = torch.from_numpy(first[group.ravel()])
    return bool(((y - y[twin]).square() > 25 * (noise + noise[twin])).any())
