"""A sum of anisotropic Matérn terms, and a polynomial trend."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_qsi.utils.points import CHUNK_VALUES

# Matérn_nu(r) = (1 + a t + b t²) exp(-t), with t = sqrt(2 nu) r. These are (a, b).
_POLYNOMIALS = {0.5: (0, 0), 1.5: (1, 0), 2.5: (1, 1 / 3)}
_FEW_POINTS = 8  # fewer do not fill a vector of the compiled loop
_NO_WEIGHTS, _NO_MATRIX = torch.empty(0, dtype=torch.double), torch.empty(0, 0, dtype=torch.double)


@dataclass(frozen=True, eq=False)
class Kernel:
    """k(a, b) = sum_c variances[c] * Matérn_nu(|rates[c] * (a - b)|), plus a trend's covariance.

    Attributes:
        nu: The smoothness: 1/2, 3/2, 5/2, or infinity for the Gaussian kernel.
        variances: One for each of the `c` terms.
        rates: `c x d` inverse lengthscales; 0 for an input that a term ignores.
        trend: The prior variances of the coefficients of the d inputs, then of their squares.
    """

    nu: float
    variances: Tensor
    rates: Tensor
    trend: Tensor | None = None

    def scaled(self, factor: float) -> Kernel:
        """This covariance times `factor`."""
        trend = None if self.trend is None else factor * self.trend
        return replace(self, variances=factor * self.variances, trend=trend)

    def offset(self, A: Tensor) -> Tensor | float:
        """The known part of the prior mean at `... x d` points."""
        return 0.0

    def diagonal(self, A: Tensor) -> Tensor:
        """The variance at `... x d` points."""
        stationary = self.variances.sum().expand(A.shape[:-1])
        if self.trend is None:
            return stationary
        (linear, quadratic), squares = self.trend.chunk(2), A * A
        return stationary + squares @ linear + (squares * squares) @ quadratic

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        """The `... x a x b` covariance of `... x a x d` and `... x b x d` points."""
        if A.shape[:-2] != B.shape[:-2] or A.requires_grad or B.requires_grad:
            return self.differentiable(A, B)
        if A.shape[-2] < min(B.shape[-2], _FEW_POINTS):
            return self(B, A).mT  # the loop vectorises along the first argument
        return self._compiled(B, A, B.shape[-2])

    def weighted_sum(self, A: Tensor, B: Tensor, weights: Tensor) -> Tensor:
        """`weights @ self(A, B)` for `a x d` and `b x d` points, without the covariances."""
        return self._compiled(A, B, 1, weights=weights)[:, 0]

    def projected(self, A: Tensor, B: Tensor, matrix: Tensor, first: int) -> tuple[Tensor, Tensor]:
        """Likewise the columns `first:` of `self(B, A) @ matrix.T`, for a lower triangular matrix.

        Also the sum of the squares in its first a columns. `matrix` has a multiple of 4 rows.
        """
        results = self._compiled(A, B, len(matrix) + 1 - first, matrix=matrix)
        return results[:, :-1], results[:, -1]

    def differentiable(self, A: Tensor, B: Tensor) -> Tensor:
        """The same covariance in plain torch, for broadcasting and gradients."""
        total = self._trend_between(A, B)
        num_axes = max(1, CHUNK_VALUES // max(total.numel(), 1))  # at once, as memory allows
        for variance, rates in zip(self.variances, self.rates, strict=True):
            squares = A.new_zeros(())
            for axes in rates.nonzero()[:, 0].split(num_axes):
                gaps = A[..., :, None, axes] - B[..., None, :, axes]
                squares = squares + gaps.square() @ rates[axes].square()
            if math.isinf(self.nu):
                total = total + variance * torch.exp(-squares / 2)
            else:
                t = (2 * self.nu * squares).clamp_min(1e-36).sqrt()
                linear, quadratic = _POLYNOMIALS[self.nu]
                polynomial = 1 + t * (linear + t * quadratic)
                total = total + variance * polynomial * torch.exp(-t)
        return total

    def _trend_between(self, A: Tensor, B: Tensor) -> Tensor:
        if self.trend is None:
            return A.new_zeros(*A.shape[:-1], B.shape[-2])
        return (basis(A) * self.trend) @ basis(B).mT

    def _compiled(
        self,
        A: Tensor,
        B: Tensor,
        width: int,
        weights: Tensor = _NO_WEIGHTS,
        matrix: Tensor = _NO_MATRIX,
    ) -> Tensor:
        from botorch_qsi.models.gp.posterior_loops import WIDTH, fill_covariances
        from botorch_qsi.utils.compiled import as_arrays, run_in_threads

        count, out = math.prod(A.shape[:-2]), A.new_empty(*B.shape[:-1], width)
        trend = _NO_WEIGHTS if self.trend is None else self.trend
        arrays = as_arrays(A, B, out, weights, matrix, self.rates, self.variances, trend)
        a, b, results = (array.reshape(count, *array.shape[-2:]) for array in arrays[:3])
        size = count * -(-b.shape[1] // WIDTH)
        work = count * a.shape[1] * b.shape[1] * (4 + len(matrix) // 32)
        run_in_threads(fill_covariances, size, work, a, b, *arrays[3:], float(self.nu), results)
        return out


def basis(A: Tensor) -> Tensor:
    """The trend's `... x 2d` regressors."""
    return torch.cat([A, A.square()], dim=-1)
