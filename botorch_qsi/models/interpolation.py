"""Stand in for ξ(x, ·) by its interpolant from a few values of s, with a sure error bound.

The weights sum to 1, so the interpolation error is a contrast, whose standard deviation data can
only shrink. Its prior value is the same for every x. By the triangle inequality, it bounds the gap
between the posterior standard deviations of ξ and of the interpolant.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_qsi.models.kernel import Kernel

_ROUNDING = 1e-11  # as a share of the prior variance


class Interpolation(NamedTuple):
    pivots: Tensor  # r x d_s
    prior: Tensor  # r x r, the covariance of the pivots
    products: Tensor  # r (r + 1) / 2 x n_s: turns a covariance's upper triangle into variances
    error: Tensor  # n_s, the prior standard deviation of the error


def interpolations(kernel: Kernel, s: Tensor, ranks: list[int]) -> Iterator[Interpolation]:
    """One interpolation for each rank, until the error is at the level of rounding."""
    # With a large constant added to the kernel, the best weights already sum to nearly 1.
    constant = 10 * kernel.variance
    unexplained = (kernel.variance + constant).repeat(len(s))
    basis = s.new_zeros(max(ranks, default=0), len(s))
    pivots: list[int] = []
    for rank in range(len(basis)):
        pivots.append(pivot := int(unexplained.argmax()))
        column = kernel.along_s(s[[pivot]], s)[0] + constant - basis[:rank, pivot] @ basis[:rank]
        basis[rank] = column / unexplained[pivot].sqrt()
        unexplained -= basis[rank].square()
        is_exact = unexplained.max() < _ROUNDING * kernel.variance
        if is_exact or len(pivots) in ranks:
            yield _interpolate(kernel, s, pivots, basis[: rank + 1])
        if is_exact:
            return


def _interpolate(kernel: Kernel, s: Tensor, pivots: list[int], basis: Tensor) -> Interpolation:
    weights = torch.linalg.solve_triangular(basis[:, pivots], basis, upper=True)
    weights[0] += 1 - weights.sum(0)
    cross = kernel.along_s(s[pivots], s)
    prior = cross[:, pivots]
    error = kernel.variance + ((prior @ weights - 2 * cross) * weights).sum(0)
    rounding = _ROUNDING * kernel.variance * weights.square().sum(0)
    rows, columns = torch.triu_indices(len(pivots), len(pivots))
    products = weights[rows].mul_(weights[columns]).mul_(1 + (rows < columns)[:, None])
    return Interpolation(s[pivots], prior, products, (error.relu() + rounding).sqrt())
