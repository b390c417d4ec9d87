"""A Gaussian process over the inputs as a short sum of features, with its kernel fitted by ReML.

The features span the kernel's columns at some of the runs (Nyström's method), so a fit's cost grows
only with the number of runs. The kernel is fitted to Gaussian stand-ins for the results,
as in penalised quasi-likelihood, which are pooled at those same runs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.features.inputs import ScaledPoints, Scales
from botorch_qsi.models.gp.coordinates import Coordinates
from botorch_qsi.models.gp.expansion import Expansion
from botorch_qsi.models.gp.kernel import Kernel
from botorch_qsi.models.gp.optimiser import FAILED, minimise
from botorch_qsi.models.gp.reml import RestrictedLikelihood
from botorch_qsi.models.gp.structure import Fit, Structure
from botorch_qsi.models.outputs.warp import WarpFamily
from botorch_qsi.models.scatter.likelihood import StandIns

_NUM_CENTRES, _CENTRES_PER_INPUT = 96, 8  # scatter hides any finer detail
_FAINTEST = 0.01  # a feature's variance, summed over the runs, under which they cannot see it
_STEPS = 6  # of ReML in a round, as the stand-ins then move
_LEAST_PRECISION = 1e-4  # of a pool whose results say nothing


@dataclass(frozen=True, eq=False)
class Pools:
    """The runs, each pooled with the nearest of a few centres that are spread among them."""

    runs: ScaledPoints
    centres: ScaledPoints
    centre_rows: np.ndarray
    nearest: np.ndarray

    @classmethod
    def of(cls, scales: Scales, X: Tensor) -> Pools:
        rows = scales.space.spread_rows(X, _NUM_CENTRES + _CENTRES_PER_INPUT * X.shape[1])
        nearest = scales.space.distances(X, X[rows]).argmin(-1)
        return cls(scales(X), scales(X[rows]), rows.numpy(), nearest.numpy())


@dataclass(frozen=True, eq=False)
class Field:
    """f = features @ w, with standard normal weights w.

    Attributes:
        fit: The kernel's parameters, for values divided by their unit.
        kernel: On `coordinates`.
        centres: Their `c x k` coordinates.
        projection: `c x p`, from the kernel's columns to the features.
        constant_sd: The prior deviation of a constant, which is one more feature.
        offsets: Taken off the others. Without a constant, the mean over the centres is then 0.
    """

    fit: Fit
    kernel: Kernel
    coordinates: Coordinates
    centres: Tensor
    projection: Tensor
    constant_sd: float
    offsets: Tensor

    @classmethod
    def fitted(
        cls,
        pools: Pools,
        unit: float,
        constant_sd: float,
        last: Field | None = None,
        stand_ins: StandIns | None = None,
    ) -> Field:
        """With the prior's kernel, or with the `last` one refitted.

        Args:
            pools: The runs.
            unit: About how much the field varies.
            constant_sd: As above.
            last: The field so far.
            stand_ins: What the results say of it.
        """
        values, noise = np.zeros(len(pools.centres)), np.ones(len(pools.centres))
        if stand_ins is not None:
            slopes, precisions = (
                np.bincount(pools.nearest, part, len(values)) for part in stand_ins[1:]
            )
            noise = 1 / precisions.clip(_LEAST_PRECISION)
            values = stand_ins.values[pools.centre_rows] + slopes * noise
        warps = WarpFamily(0.0, unit, values / unit, (0.0, 0.0))
        likelihood = RestrictedLikelihood(pools.centres, warps, noise / unit**2, False, True)
        fit = likelihood.start(Structure(2.5), 0.0) if last is None else last.fit
        if last is not None and (better := minimise(likelihood, fit, _STEPS)).loss < FAILED:
            fit = better
        model = likelihood.at(fit)
        kernel, centres = model.kernel.scaled(unit**2), torch.from_numpy(model.U)
        sizes, directions = torch.linalg.eigh(kernel(centres, centres))
        is_kept = sizes > max(_FAINTEST * len(centres) / len(pools.runs), 1e-10 * sizes[-1].item())
        is_kept[-1] = True
        projection = directions[:, is_kept] / sizes[is_kept].sqrt()
        offsets = (directions[:, is_kept] * sizes[is_kept].sqrt()).mean(0) * (constant_sd == 0)
        return cls(fit, kernel, model.coordinates, centres, projection, constant_sd, offsets)

    def features(self, U: Tensor) -> Tensor:
        """`n x (p + 1)`, at `n x k` coordinates. The last one is the constant."""
        varying = self.kernel(self.centres, U).T @ self.projection - self.offsets
        return torch.cat([varying, U.new_full((len(U), 1), self.constant_sd)], dim=-1)

    def expansion(self, weights: np.ndarray) -> Expansion:
        """The field with these weights, as a function of the coordinates."""
        combined = self.projection @ torch.from_numpy(weights[:-1])
        constant = self.constant_sd * weights[-1] - self.offsets.numpy() @ weights[:-1]
        return Expansion(self.kernel, self.centres, combined, constant)
