"""Sums over a law whose values are listed: scenarios, discrete inputs, or a user's own grid.

A long list is subsampled without bias, in favour of its outlying values, since the rare event is
likeliest there; and of those in the narrow bands of the known failure modes.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_qsi.integration.over_uncertain.limit_states import LimitStates, descending
from botorch_qsi.integration.over_uncertain.margins import Margins
from botorch_qsi.integration.over_uncertain.normal_scores import NUM_BLOCKS, SAMPLE_SIZES
from botorch_qsi.integration.over_uncertain.strata import Strata
from botorch_qsi.utils.points import subsample

_MOST_VALUES = (
    2 * SAMPLE_SIZES[-1]
)  # a whole list has no error at all, which is worth a little more
_NUM_PILOTS = 48  # values behind a quick margin: about as many as a continuous law gets
# A value is favoured by this power of the mass that lies farther out. The rest of a subsample
# follows the law itself, which bounds the weights if the rare event is not far out after all.
_OUTLYING_POWER, _OUTLYING_SHARE = -1.3, 0.6


class ListedSampler:
    """Values of S for each design, up to the whole list. It has `ScoreSampler`'s methods."""

    def __init__(
        self, states: LimitStates, strata: Strata, s: Tensor, weights: Tensor, seed: int = 0
    ) -> None:
        self._states, self._seed = states, seed
        self._s, self._weights = s[weights > 0], weights[weights > 0]
        total = len(self._s)
        self.sizes = (
            *(size for size in SAMPLE_SIZES if 2 * size <= total),
            min(total, _MOST_VALUES),
        )
        self.num_pilots = min(total, _NUM_PILOTS)
        self._subsamples = {total: (self._s, self._weights)}
        self._proposal = self._weights
        if total > _NUM_PILOTS:
            self._proposal = self._favour_outlying() * strata.preference(self._s)

    def _favour_outlying(self) -> Tensor:
        """A probability for each value, higher where its Mahalanobis distance is."""
        centred = self._s - self._weights @ self._s
        centred /= centred.abs().amax(0).clamp_min(1e-300)
        precision = torch.linalg.pinv(centred.T * self._weights @ centred, hermitian=True)
        order = descending((centred @ precision * centred).sum(-1))
        mass_beyond = torch.empty_like(self._weights)
        mass_beyond[order] = self._weights[order].cumsum(0)
        favoured = self._weights * (mass_beyond + 2 * self._states.target) ** _OUTLYING_POWER
        return _OUTLYING_SHARE * favoured / favoured.sum() + (1 - _OUTLYING_SHARE) * self._weights

    def _subsample(self, size: int) -> tuple[Tensor, Tensor]:
        size = min(size, len(self._s))
        if size not in self._subsamples:
            kept, inclusion = subsample(self._proposal, size, np.random.default_rng(self._seed))
            self._subsamples[size] = self._s[kept], self._weights[kept] / inclusion
        return self._subsamples[size]

    def margins(self, x: Tensor) -> Margins:
        s, weights = self._subsample(_NUM_PILOTS)
        values = self._states.values(x, s)
        quantiles, index = self._states.quantile(values, weights)
        spreads = values.std(-1, correction=0)
        # The tail need not be normal, so every mode counts in full, and the move twice.
        errors = 2 * self._states.union_error(0 * spreads, spreads, spreads)
        if len(s) < len(self._s):
            errors += spreads + (values.amax(-1) - quantiles) / 2
        # The model's deviation is read at each quantile, at each maximum and at the first value.
        probes = torch.cat([index.T, values.argmax(-1).T, index[:1].T * 0], dim=-1)
        deviations = self._states.moments(x, s[probes])[1].mean(-1)
        return Margins.of(quantiles, deviations, errors, spreads, sign=self._states.sign)

    def centres(self, x: Tensor) -> Tensor:
        return x  # one subsample serves all designs, so only their number matters

    def draw(self, centres: Tensor, size: int) -> tuple[Tensor, Tensor]:
        s, weights = self._subsample(size)
        return s.expand(len(centres), -1, -1), weights.expand(len(centres), -1)

    def error(self, terms: Tensor) -> Tensor:
        size = terms.shape[1]
        blocks = pad(terms, (0, -size % NUM_BLOCKS)).view(len(terms), -1, NUM_BLOCKS).sum(1)
        # A subsample that holds no rare value does not show that there is none: add half of one.
        variance = NUM_BLOCKS * blocks.var(-1) + (0.5 / size) ** 2
        return variance.sqrt() * math.sqrt(1 - size / len(self._s))
