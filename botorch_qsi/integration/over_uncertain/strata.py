"""Oversample the parts of one input's range that no slope leads to.

Those are the rare categories of an input, or the rare values of one with only a few, such as a
switch that is seldom on; and the narrow bands of the known failure modes, such as a resonance.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from botorch_qsi.predictive.scatter import LawWithScatter

_FAVOURED_SHARE = 0.5  # of the draws, so that one input at most doubles a weight
_FEW_VALUES = 8  # a distribution with more has steps short enough to follow
_MARGIN = 1e-9  # of a stratum's probability, which keeps a score finite and in that stratum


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


class _Partition(NamedTuple):
    """Consecutive intervals of one normal score, with their true and their drawn probabilities."""

    true: Tensor
    drawn: Tensor

    def ratios(self, scores: Tensor) -> Tensor:
        """The drawn density over the true one."""
        return (self.drawn / self.true)[torch.bucketize(ndtr(scores), self.true.cumsum(0)[:-1])]

    def moved(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Standard normal scores, moved to follow `drawn`; and the factors on their weights."""
        levels, ends = ndtr(scores), self.drawn.cumsum(0)
        index = torch.bucketize(levels, ends[:-1])
        true, drawn = self.true[index], self.drawn[index]
        left = ((ends[index] - levels) / drawn).clamp(_MARGIN, 1 - _MARGIN)
        levels = (self.true.cumsum(0)[index] - left * true).clamp(1e-15, 1 - 1e-15)
        return ndtri(levels), true / drawn


def _around_bands(bands: Tensor, share: float) -> _Partition:
    """The partition that divides a share of the draws equally among `b x 2` CDF intervals."""
    edges = torch.cat([bands.flatten(), bands.new_tensor([0.0, 1.0])]).unique()
    true, middles = edges.diff(), (edges[1:] + edges[:-1]) / 2
    is_inside = (bands[:, :1] < middles) & (middles < bands[:, 1:])
    return _Partition(true, true * (1 - share + share * (is_inside / bands.diff()).mean(0)))


class Strata:
    """A change of the sampling distribution, one input at a time.

    Args:
        law: The distribution of S.
        bands: As in `FailureModes`.
    """

    def __init__(self, law: LawWithScatter, bands: dict[int, Tensor]) -> None:
        self._law, share = law, min(_FAVOURED_SHARE, 1 / max(len(bands), 1))
        self._bands = {column: _around_bands(ends, share) for column, ends in bands.items()}
        self._by_score: dict[int, _Partition] = {}
        named = _names(law)
        for column, marginal in enumerate(law.marginals):
            if marginal.atoms is not None and column in named:
                true = torch.from_numpy(marginal.atoms[1])
                drawn = (1 - _FAVOURED_SHARE) * true + _FAVOURED_SHARE / len(true)
                self._by_score[column] = _Partition(true, drawn)
            elif column in bands:
                self._by_score[column] = self._bands[column]
        # One score picks the scenario, so each scenario is an interval of that score.
        first, rows = len(law.marginals), law.of_s.ordered_scenarios
        columns = [column for column in bands if first <= column < law.of_s.dim]
        if columns:
            ratios = self._ratios(torch.nn.functional.pad(rows, (first, 0)), columns)
            true = torch.full_like(ratios, 1 / len(rows))
            self._by_score[first] = _Partition(true, ratios / ratios.sum())

    def _ratios(self, s: Tensor, columns: list[int]) -> Tensor:
        ratios = s.new_ones(len(s))
        if columns:
            scores = self._law.column_scores(s[:, : self._law.of_s.dim])
            for column in columns:
                ratios *= self._bands[column].ratios(scores[:, column].contiguous())
        return ratios

    def preference(self, s: Tensor) -> Tensor:
        """The factor by which each of `n x d_s` listed values is to be favoured."""
        return self._ratios(s, [column for column in self._bands if column < self._law.of_s.dim])

    def favour(self, scores: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """A weighted sample of the same distribution, `... x p` scores, that favours the strata."""
        for index, partition in self._by_score.items():
            direction = self._law.score_directions[index]
            along = scores @ direction
            moved, factors = partition.moved(along)
            scores = scores.addcmul((moved - along)[..., None], direction)
            weights = weights * factors
        return scores, weights

    def centred(self, centres: Tensor) -> Tensor:
        """`... x p` centres, without their parts along the scores that `favour` takes care of."""
        for index in self._by_score:
            direction = self._law.score_directions[index]
            centres = centres - (centres @ direction)[..., None] * direction
        return centres
