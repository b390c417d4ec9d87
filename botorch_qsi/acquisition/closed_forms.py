"""The Gaussian integrals behind the joint-space criteria, accurate far into the tails.

Throughout, `distance` is |μ - T| / σ, and Z is a standard normal variable.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from scipy.special import owens_t
from torch import Tensor
from torch.special import erfcx

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def log_feasibility(distance: Tensor, kappa: float, power: int) -> Tensor:
    """log E[max(0, κ^power - |Z - distance|^power)]: Bichon's for power 1, Ranjan's for 2."""
    far = distance.clamp(kappa + 30, 1e9) - kappa
    # Far out, the closed form is a difference of nearly equal terms: use Laplace's expansion.
    bend = (power - 1) / (kappa * far)
    series = -3 / far**2 + 15 / far**4 - bend * (1 - 6 / far**2 + 45 / far**4)
    tail = math.log(power * kappa ** (power - 1)) - 2 * far.log() + series.log1p()
    # Nearer, each term is divided by the density at the band's near edge, so none underflows.
    t = distance.clamp_max(kappa + 30)

    def density(edge: Tensor) -> Tensor:
        return torch.exp(((t - kappa) ** 2 - edge**2) / 2)

    def beyond(edge: Tensor) -> Tensor:
        return math.sqrt(math.pi / 2) * erfcx(edge / math.sqrt(2)) * density(edge)

    near, away = t - kappa, t + kappa
    if power == 1:
        body = sum(
            weight * (density(edge) - edge * beyond(edge))
            for weight, edge in ((1, near), (-2, t), (1, away))
        )
    else:
        body = (kappa**2 - t**2 - 1) * (beyond(near) - beyond(away)) + away - near * density(away)
    scaled = torch.where(distance < kappa + 30, torch.as_tensor(body).log(), tail)
    return scaled - (distance.clamp_max(1e9) - kappa) ** 2 / 2 - _LOG_ROOT_TWO_PI


def log_entropy(log_probabilities: Tensor) -> Tensor:
    """The logarithm of the entropy in bits, from the `2 x ...` log-probabilities of both sides."""
    log_rare = log_probabilities.amin(0)
    rare = log_rare.clamp_min(-40).exp()
    return (
        log_rare + (-log_rare - (1 - rare) * (-rare).log1p() / rare).log() - math.log(math.log(2))
    )


def misclassification_drop(distance: Tensor, explained: Tensor) -> Tensor:
    """The share of min(p, 1 - p) that goes, on average, when a share of the variance is explained.

    The expected next min(p, 1 - p) is a bivariate normal probability with correlation
    ρ = sqrt(explained). Its thresholds are in the ratio ρ, so it reduces to one of Owen's T
    functions: 2 T(distance, sqrt(1 - ρ²) / ρ).
    """
    distance = distance.clamp_max(1e6)
    explained = explained.clamp(1e-14, 1 - 1e-14)
    slope = (1 / explained - 1).sqrt()
    gap = distance * slope
    # Far out, T is too close to its limit for a difference: use the difference's leading term.
    damping = (distance.square() + 1) / (distance.square() + gap.square() + 2 - 1 / (1 + gap))
    drop = torch.erfc(gap.clamp_max(37) / math.sqrt(2)) * damping
    near = (gap < 5) & (distance < 25)
    h = distance.expand_as(near)[near]
    exact = 1 - 4 * OwensT.apply(h, slope[near]) / torch.erfc(h / math.sqrt(2))
    return drop.masked_scatter(near, exact.clamp_min(0))


class OwensT(torch.autograd.Function):
    """SciPy's T(h, a), differentiable in a."""

    @staticmethod
    def forward(context: Any, h: Tensor, a: Tensor) -> Tensor:
        context.save_for_backward(h, a)
        return torch.from_numpy(owens_t(h.numpy(), a.numpy()))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor]:
        h, a = context.saved_tensors
        stretch = 1 + a.square()
        return None, gradient * torch.exp(-h.square() * stretch / 2) / (2 * math.pi * stretch)
