"""Restricted maximum likelihood (ReML) for one model structure, with analytic gradients."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.optimize import minimize

from botorch_qsi.models.kernel import Kernel
from botorch_qsi.models.warp import WarpFamily


class Structure(NamedTuple):
    """The discrete choices of a model."""

    nu: float
    additive: bool = False  # adds a one-dimensional term for each input
    tail: str = "none"  # which tail of the output is compressed
    scales: int = 1  # terms in all the inputs, each with its own variance and ranges


@dataclass(frozen=True)
class Fit:
    """A structure with its fitted parameters.

    `parameters` holds logarithms: the terms' variances, their ranges in the unit cube, the warp's
    gap and the noise variance. The last two are always there, and inert where unused.
    """

    structure: Structure
    parameters: tuple[float, ...]
    loss: float


@cache
def term_inputs(dim: int, structure: Structure) -> np.ndarray:
    """Which inputs each term of the kernel uses, as a `c x d` mask."""
    full = np.ones((structure.scales, dim), dtype=bool)
    return np.concatenate([full, np.eye(dim, dtype=bool)]) if structure.additive else full


class RestrictedLikelihood:
    """The loss of any structure on one output's data: minus its penalised log-likelihood.

    Args:
        X: `n x d` points in the unit cube.
        warps: The observed outputs, with the warps that may apply to them.
        noise: The `n` known noise variances in units of `warps.scale`, nugget included.
        fits_noise: Whether a further, common noise variance is estimated.
        penalised: Whether weak log-normal priors act on the parameters.
    """

    def __init__(
        self, X: np.ndarray, warps: WarpFamily, noise: np.ndarray, fits_noise: bool, penalised: bool
    ) -> None:
        self.size, self.dim = X.shape
        self.warps, self.noise = warps, noise
        self.fits_noise, self.penalised = fits_noise, penalised
        rows, columns = np.triu_indices(self.size, 1)
        self._pairs = rows * self.size + columns
        self._gaps = np.ascontiguousarray(((X[rows] - X[columns]) ** 2).T)

    def unpack(self, structure: Structure, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms' variances, and their `c x d` inverse ranges."""
        used = term_inputs(self.dim, structure)
        rates = np.zeros(used.shape)
        rates[used] = np.exp(-parameters[len(used) : -2])
        return np.exp(parameters[: len(used)]), rates

    @staticmethod
    def pack(variances: np.ndarray, rates: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The inverse of `unpack`, given the last two parameters."""
        return np.concatenate([np.log(variances), -np.log(rates[rates > 0]), others])

    def kernel(self, fit: Fit, widths: torch.Tensor) -> Kernel:
        """The fitted kernel, for inputs whose box has these widths."""
        variances, rates = map(
            torch.from_numpy, self.unpack(fit.structure, np.array(fit.parameters))
        )
        return Kernel(fit.structure.nu, variances, rates / widths)

    def table(self, structure: Structure) -> np.ndarray:
        """For each parameter: lower bound, upper bound, prior mean and prior deviation."""
        extra = self.dim * structure.additive
        full_range = math.log(0.4 * math.sqrt(self.dim))
        return np.array(
            [(-16, 9, 1.0 - structure.additive - structure.scales, 3.0)] * structure.scales
            + [(-16, 9, -math.log(self.dim), 3.0)] * extra
            + [(-4.6, 6.5, full_range, 1.2)] * self.dim * structure.scales
            + [(-4.6, 6.5, math.log(0.4), 1.0)] * extra
            + [(-7, 5, 0.0, 2.5), (-18, 1, -4.0, 4.0)]
        ).T

    def __call__(self, parameters: np.ndarray, structure: Structure) -> tuple[float, np.ndarray]:
        """The loss, up to a constant, and its gradient."""
        from botorch_qsi.models.kernel_loops import correlate

        n = self.size
        variances, rates = self.unpack(structure, parameters)
        values = rates**2 @ self._gaps
        slopes = np.empty_like(values)
        squares, values = values, np.empty_like(values)
        correlate(squares.ravel(), structure.nu, values.ravel(), slopes.ravel())
        fitted_noise = math.exp(parameters[-1]) * self.fits_noise
        rounding = 1e-14 * n
        matrix = np.zeros(n * n)
        matrix[self._pairs] = variances @ values
        matrix[:: n + 1] = variances.sum() * (1 + rounding) + self.noise + fitted_noise
        root, failed = lapack.dpotrf(matrix.reshape(n, n).T, lower=True, overwrite_a=True)
        if failed:
            return 1e12, np.zeros_like(parameters)

        # A complex step gives the warp's derivative exactly.
        z, log_jacobian = self.warps.apply(structure.tail, parameters[-2] + 1e-20j)
        solved = lapack.dpotrs(root, np.column_stack([np.ones(n), z.real]), lower=True)[0]
        level, precision = solved[:, 0], solved[:, 0].sum()
        residual = solved[:, 1] - level * (solved[:, 1].sum() / precision)
        loss = np.log(root.diagonal()).sum() + (math.log(abs(precision)) + z.real @ residual) / 2
        loss -= (n - 1) * np.real(log_jacobian)

        # The loss changes by trace(sensitivity @ dK) / 2.
        sensitivity = lapack.dpotri(root, lower=True, overwrite_c=True)[0].T
        sensitivity -= np.stack([level / precision, residual], 1) @ np.stack([level, residual])
        pairs, trace = sensitivity.ravel()[self._pairs], sensitivity.trace() / 2
        by_range = -2 * variances[:, None] * rates**2 * ((slopes * pairs) @ self._gaps.T)
        by_warp = (residual @ np.imag(z) - (n - 1) * np.imag(log_jacobian)) * 1e20
        gradient = np.concatenate([
            variances * (values @ pairs + trace * (1 + rounding)),
            by_range[term_inputs(self.dim, structure)],
            [by_warp, fitted_noise * trace],
        ])  # fmt: skip
        return float(loss), gradient

    def optimise(self, structure: Structure, start: np.ndarray, max_steps: int = 60) -> Fit:
        """Descend from `start` to a local optimum."""
        lower, upper, centre, spread = self.table(structure)
        weights = self.penalised / spread**2
        weights[-2:] *= [structure.tail != "none", self.fits_noise]

        def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            loss, gradient = self(parameters, structure)
            pull = weights * (parameters - centre)
            # The first step of L-BFGS-B is as long as the gradient, so keep that of order 1.
            return (loss + pull @ (parameters - centre) / 2) / self.size, (
                gradient + pull
            ) / self.size

        result = minimize(
            objective,
            start.clip(lower, upper),
            jac=True,
            method="L-BFGS-B",
            bounds=np.stack([lower, upper], axis=1),
            options={
                "maxiter": max_steps,
                "maxfun": 2 * max_steps,
                "maxcor": 20,
                "maxls": 10,
                "ftol": 2e-4 / self.size,
                "gtol": 0.02 / self.size,
            },
        )
        return Fit(structure, tuple(result.x.tolist()), float(result.fun) * self.size)
