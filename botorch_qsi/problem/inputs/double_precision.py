"""Copy a torch distribution into double precision, which its tails need."""

from __future__ import annotations

from typing import Any

import torch
from torch import distributions
from torch.distributions.transforms import _InverseTransform


def in_double_precision(value: Any) -> Any:
    """A copy of a distribution, with its components and transforms, on the CPU and in float64."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return value.to(torch.double, copy=True) if value.is_floating_point() else value
    if isinstance(value, list):
        return [in_double_precision(entry) for entry in value]
    if isinstance(value, dict):
        return {key: in_double_precision(entry) for key, entry in value.items()}
    if not isinstance(value, distributions.Distribution | distributions.Transform):
        return value
    state = dict(vars(value))
    if "_inv" in state and not isinstance(value, _InverseTransform):
        state["_inv"] = None  # a cached inverse, which refers back to this transform
    state = in_double_precision(state)
    # Torch derives one of these from the other, clamped by the precision, and caches it.
    for given, derived in (("probs", "logits"), ("logits", "probs")):
        if given in state and vars(value)[given] is vars(value).get("_param"):
            state.pop(derived, None)
    if isinstance(value, distributions.Categorical) and "probs" in state:
        state["probs"] /= state["probs"].sum(-1, keepdim=True)
    if isinstance(value, distributions.Gumbel):  # its uniform base stops one epsilon short of 1
        zero = torch.zeros_like(state["loc"])
        state["base_dist"] = distributions.Uniform(zero, zero + 1, validate_args=False)
    copy = object.__new__(type(value))
    vars(copy).update(state)
    return copy
