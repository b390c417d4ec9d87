"""A sum of anisotropic Matérn terms, evaluated between points or against a product grid."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Kernel:
    """k(a, b) = sum_c variances[c] * Matérn_nu(|rates[c] * (a - b)|).

    Attributes:
        nu: The smoothness: 1/2, 3/2, 5/2, or infinity for the Gaussian kernel.
        variances: One for each of the `c` terms.
        rates: `c x d` inverse lengthscales; 0 for an input that a term ignores.
    """

    nu: float
    variances: Tensor
    rates: Tensor

    @property
    def variance(self) -> Tensor:
        return self.variances.sum()

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        """The `... x a x b` covariance of `... x a x d` and `... x b x d` points."""
        if A.dim() > 2 or B.dim() > 2 or A.requires_grad or B.requires_grad:
            return self.differentiable(A, B)
        if len(B) < min(len(A), 32):
            return self(B, A).T  # the loop vectorises along its second argument
        from botorch_qsi.models.kernel_loops import add_pairs
        from botorch_qsi.utils.compiled import run_in_threads

        out = A.new_zeros(len(A), len(B))
        arrays = [t.contiguous().numpy() for t in (A.T, B.T, self.rates, self.variances)]
        run_in_threads(add_pairs, len(A), 4 * out.numel(), *arrays, self.nu, out.numpy())
        return out

    def differentiable(self, A: Tensor, B: Tensor) -> Tensor:
        """The same covariance in plain torch, for batches and gradients."""
        total = A.new_zeros(())
        for variance, rates in zip(self.variances, self.rates, strict=True):
            squares = _scaled_squares(A, B, rates)
            if math.isinf(self.nu):
                total = total + variance * torch.exp(-squares / 2)
            else:
                t = (2 * self.nu * squares).clamp_min(1e-36).sqrt()
                polynomial = 1 + t * ((self.nu > 1) + t * (self.nu > 2) / 3)
                total = total + variance * polynomial * torch.exp(-t)
        return total

    def on_grid(self, A: Tensor, x: Tensor, s: Tensor) -> Tensor:
        """The `a x n_x x n_s` covariance of points with the product grid of x and s."""
        on_x, on_s = self._one_sided_terms(A, x, s)
        out = on_x[:, :, None] + on_s[:, None]
        for variance, x_squares, s_squares in self._mixed_terms(A, x, s):
            if math.isinf(self.nu):
                out.addcmul_(
                    variance * _gaussian(x_squares)[:, :, None], _gaussian(s_squares)[:, None]
                )
            else:
                self._add_on_grid(x_squares, s_squares, variance.repeat(len(A)), out)
        return out

    def sum_on_grid(self, A: Tensor, weights: Tensor, x: Tensor, s: Tensor) -> Tensor:
        """`on_grid` summed over the points with `weights`, without ever building it."""
        on_x, on_s = self._one_sided_terms(A, x, s)
        out = (weights @ on_x)[:, None] + weights @ on_s
        for variance, x_squares, s_squares in self._mixed_terms(A, x, s):
            if math.isinf(self.nu):
                out.addmm_(_gaussian(x_squares).T * (variance * weights), _gaussian(s_squares))
            else:
                self._add_on_grid(x_squares, s_squares, variance * weights, out[None])
        return out

    def along_s(self, s: Tensor, other: Tensor) -> Tensor:
        """The covariance between values of s at one x, which is the same for every x."""
        return Kernel(self.nu, self.variances, self.rates[:, -s.shape[1] :])(s, other)

    def _uses(self, design_dim: int) -> tuple[Tensor, Tensor]:
        return self.rates[:, :design_dim].any(-1), self.rates[:, design_dim:].any(-1)

    def _one_sided_terms(self, A: Tensor, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        split = x.shape[1]
        uses_x, uses_s = self._uses(split)
        x_only = Kernel(self.nu, self.variances[~uses_s], self.rates[~uses_s, :split])
        s_only = Kernel(self.nu, self.variances[~uses_x], self.rates[~uses_x, split:])
        return x_only(A[:, :split], x), s_only(A[:, split:], s)

    def _mixed_terms(self, A: Tensor, x: Tensor, s: Tensor) -> Iterator[tuple[Tensor, ...]]:
        split = x.shape[1]
        mixed = torch.logical_and(*self._uses(split))
        for variance, rates in zip(self.variances[mixed], self.rates[mixed], strict=True):
            x_squares = _scaled_squares(A[:, :split], x, rates[:split])
            yield variance, x_squares, _scaled_squares(A[:, split:], s, rates[split:])

    def _add_on_grid(
        self, x_squares: Tensor, s_squares: Tensor, weights: Tensor, out: Tensor
    ) -> None:
        from botorch_qsi.models.kernel_loops import add_on_grid
        from botorch_qsi.utils.compiled import run_in_threads

        arrays = [t.contiguous().numpy() for t in (x_squares, s_squares, weights)]
        work = 4 * x_squares.numel() * s_squares.shape[1]
        run_in_threads(add_on_grid, x_squares.shape[1], work, *arrays, self.nu, out.numpy())


def _scaled_squares(A: Tensor, B: Tensor, rates: Tensor) -> Tensor:
    # Differences first: the usual expansion of the square loses the digits that kriging needs.
    squares = A.new_zeros(())
    for axis in rates.nonzero()[:, 0].tolist():
        gaps = (A[..., :, None, axis] - B[..., None, :, axis]) * rates[axis]
        squares = torch.addcmul(squares, gaps, gaps)
    return squares


def _gaussian(squares: Tensor) -> Tensor:
    return torch.exp(squares.clamp_max(160.0) * -0.5)
