"""Measures of the uncertainty on whether a design is in Γ, as functions of π."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor


def misclassification(probability: Tensor) -> Tensor:
    return torch.minimum(probability, 1 - probability)


def variance(probability: Tensor) -> Tensor:
    return probability * (1 - probability)


def entropy(probability: Tensor) -> Tensor:
    """In bits. The clamp keeps gradients finite at 0 and 1, where the value is exactly 0."""
    both = torch.stack([probability, 1 - probability])
    return -(both * both.clamp_min(1e-30).log()).sum(0) / math.log(2)


MEASURES: dict[str, Callable[[Tensor], Tensor]] = {
    "misclassification": misclassification,
    "variance": variance,
    "entropy": entropy,
}
