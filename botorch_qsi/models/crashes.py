"""Learn where the simulator crashes: a Gaussian latent that is above 0 there."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_qsi.models.censoring import CensoredKriging
from botorch_qsi.models.kernel import Kernel
from botorch_qsi.models.kriging import Kriging
from botorch_qsi.models.propagation import propagate, tighten
from botorch_qsi.models.scales import InputMap, Scales
from botorch_qsi.problem import QSIProblem

_MAX_ESTIMATION_SIZE = 300
# The kinds of region, as the variance of the linear part, the variance and the inverse range of
# the curved part, and the noise: a half-space, a bent one, a patch, a hole, and plain bad luck.
_KINDS = (
    (12.0, 1e-4, 1.0, 1e-6),
    (12.0, 0.1, 2.0, 1e-5),
    (1.0, 1.0, 2.0, 1e-4),
    (0.1, 1.0, 5.0, 1e-4),
    (0.1, 0.01, 1.0, 1.0),
)


def fit_crashes(problem: QSIProblem, worked: Tensor, crashed: Tensor) -> Kriging:
    """A classifier, from the points at which runs gave a result and those at which they did not."""
    scales = Scales(problem, by_mass=True)
    blends = [float(design.log) for design in problem.designs]
    blends += [0.5] * (problem.space.built_dim - len(blends))
    inputs = InputMap(scales, torch.tensor(blends, dtype=torch.double))
    X = torch.cat([worked, crashed])
    U, sides = inputs(X), torch.cat([-X.new_ones(len(worked)), X.new_ones(len(crashed))])
    few = slice(None, None, -(-len(X) // _MAX_ESTIMATION_SIZE))
    few = few if sides[few].std() > 0 else slice(None)

    def fit(kernel: Kernel, noise: float, rows: slice) -> tuple[Tensor, Tensor, Tensor]:
        own = sides[rows]
        return propagate(kernel(U[rows], U[rows]), 0 * own, noise + 0 * own, own)

    # Few inputs cause a crash. Each round weighs the inputs by the slopes that the last one found.
    even = relevance = U.new_full((U.shape[1],), 1 / U.shape[1])
    for _ in range(4):
        kernel = _kernel(relevance, *_KINDS[1][:3])
        z, variances, _ = fit(kernel, _KINDS[1][3], few)
        weights = torch.linalg.solve(kernel(U[few], U[few]) + 100 + variances.diag(), z)
        slopes = (relevance * (weights @ U[few])).square() + 1e-300
        relevance = 0.999 * slopes / slopes.sum() + 0.001 * even
    options = [(_kernel(own, *kind[:3]), kind[3]) for kind in _KINDS for own in (relevance, even)]
    kernel, noise = max(options, key=lambda option: fit(option[0], option[1], few)[2].sum().item())
    z, variances, _ = fit(kernel, noise, slice(None))
    if noise < 1:
        z, variances = tighten(kernel(U, U), z, variances, 0 * sides, sides)
    latent = CensoredKriging(kernel, X, z, variances, noise, inputs=inputs)
    latent.clips = [(1, 0), (-1, 0)]
    return latent


def _kernel(relevance: Tensor, linear: float, variance: float, rate: float) -> Kernel:
    rates = rate * (2 * relevance[None]).sqrt()
    trend = torch.cat([linear * relevance, 0 * relevance])
    return Kernel(2.5, relevance.new_tensor([variance]), rates, trend)
