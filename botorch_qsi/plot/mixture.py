"""Quantiles of an output under the whole mixture, in the user's units."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from botorch_qsi.models import Surrogate
from botorch_qsi.models.gp.latent import Latent


def mixture_quantiles(
    model: Surrogate, output: int, draws: Callable[[Latent], Tensor], levels: Sequence[float]
) -> Tensor:
    """The `l x ...` quantiles at `l` levels.

    Args:
        model: The mixture.
        output: Which of its outputs.
        draws: Gives `... x n` equally likely values of a member's latent.
        levels: Probabilities.
    """
    parts = [member[output] for member in model.members]
    values = torch.cat([part.warp.from_latent(draws(part.latent)) for part in parts], dim=-1)
    size = values.shape[-1] // len(parts)
    values, order = values.sort(-1)
    below = (model.weights.repeat_interleave(size) / size)[order].cumsum(-1)
    ranks = torch.stack([(below[..., :-1] < level).sum(-1) for level in levels], dim=-1)
    return values.gather(-1, ranks).movedim(-1, 0)


def normal_scores(size: int) -> Tensor:
    """So many equally likely values of a standard normal law."""
    return torch.special.ndtri((torch.arange(size, dtype=torch.double) + 0.5) / size)
