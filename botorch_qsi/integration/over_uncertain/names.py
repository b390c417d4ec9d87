"""Keep a rare name of an uncertain category in sight. No slope in its normal score leads to it.

The same holds for a law of a few numbers, such as a switch that is seldom on. They count as names.
"""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_qsi.predictive.scatter import LawWithScatter

_EVEN_SHARE = 0.5  # of the draws go evenly to the names, so no weight is more than doubled
_FEW_VALUES = 8  # a law with more has steps short enough to follow
_MARGIN = 1e-9  # of a name's interval of levels, which keeps a score finite and on that name


def _names(law: LawWithScatter) -> dict[int, Tensor]:
    """By column, the values that count as names."""
    found = {
        j: torch.arange(len(names)).double() for j, names in enumerate(law.categories) if names
    }
    for j, marginal in enumerate(law.marginals):
        if marginal.atoms is not None and len(marginal.atoms[0]) <= _FEW_VALUES:
            found[j] = torch.from_numpy(marginal.atoms[0]).double()
    return found


def with_each_name(law: LawWithScatter, s: Tensor) -> Tensor:
    """`... x k x d_s`: `... x d_s` values of S as they are, then with each name in turn."""
    copies = [s]
    for column, values in _names(law).items():
        copies += [s.index_fill(-1, torch.tensor([column]), value) for value in values]
    return torch.stack(copies, dim=-2)


def favour_rare_names(
    law: LawWithScatter, scores: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """A weighted sample of the same law, `... x p` scores, in which every name is frequent."""
    named = _names(law)
    for column, marginal in enumerate(law.marginals):
        if marginal.atoms is None or column not in named:
            continue
        true = torch.from_numpy(marginal.atoms[1])
        drawn = (1 - _EVEN_SHARE) * true + _EVEN_SHARE / len(true)
        # Each name's interval of levels under `drawn` is mapped onto the one under `true`.
        levels = torch.special.ndtr(scores[..., column])
        name = torch.bucketize(levels, drawn.cumsum(0)[:-1])
        left = ((drawn.cumsum(0)[name] - levels) / drawn[name]).clamp(_MARGIN, 1 - _MARGIN)
        levels = (true.cumsum(0)[name] - left * true[name]).clamp_max(1 - 1e-15)
        scores, weights = scores.clone(), weights * (true / drawn)[name]
        scores[..., column] = torch.special.ndtri(levels)
    return scores, weights
