"""Choose values of S that would reveal a failure mode which no run has met.

A model learns of a resonance, a second load case or a jump only through a run inside it. QSI-SUR
alone puts its runs where the known mode fails, so it may never visit the other tail of an input.
Here an unknown mode is a random region of S: a range of one input, or of two inputs at once. Each
run rules out the regions that it lies in, and the next run should lie in as many others as it can.

One fixed design has `region_search.py` instead, as its τ may be far below these regions' size.
"""

from __future__ import annotations

import numpy as np
from scipy import special
from torch import Tensor

from botorch_qsi.problem import QSIProblem

_NUM_REGIONS, _NUM_DRAWS = 1024, 256  # a share of 2% then has a relative error of 20%
_PROBABILITIES = (0.01, 0.2)  # of a region. A run seldom finds a smaller one, or misses a larger


class UnknownModes:
    """Random regions of S, and draws of S that may lie in them.

    Attributes:
        draws: `k x d_s` values of S, from which runs are chosen.
    """

    def __init__(self, problem: QSIProblem, rng: np.random.Generator) -> None:
        self._law, self.draws = problem.law, problem.uncertain_points(_NUM_DRAWS, rng)
        # A region is an interval of CDF values in each of two inputs, which may be the same one.
        first, second = rng.integers(self._law.dim, size=(2, _NUM_REGIONS))
        is_single = (first == second) | (rng.random(_NUM_REGIONS) < 0.5)
        self._inputs = np.stack([first, np.where(is_single, first, second)])
        least, most = np.log(_PROBABILITIES)
        probabilities = np.exp(rng.uniform(least, most, _NUM_REGIONS))
        self._widths = np.where(is_single, probabilities, np.sqrt(probabilities))
        # Half of the intervals are tails, as a mode often begins at a threshold.
        places = rng.uniform(-0.5, 1.5, (2, _NUM_REGIONS)).clip(0, 1)
        self._starts = np.where(is_single, places[0], places) * (1 - self._widths)
        self._draw_hits = self._hits(self.draws)

    def best_draws(self, taken: Tensor, count: int) -> tuple[list[int], list[float]]:
        """A greedy choice of rows of `draws`, after runs at `n x d_s` values of S.

        Returns:
            The rows, and for each the share of the regions that it is the first to lie in.
        """
        is_open, rows, chances = ~self._hits(taken).any(0), [], []
        for _ in range(count):
            shares = (self._draw_hits & is_open).mean(-1)
            rows.append(int(shares.argmax()))
            chances.append(float(shares.max()))
            is_open &= ~self._draw_hits[rows[-1]]
        return rows, chances

    def _hits(self, s: Tensor) -> np.ndarray:
        """Whether each of `n x d_s` values of S is in each region."""
        pairs = zip(self._law.columns, s.T.numpy(), strict=True)
        cdf = special.ndtr(np.column_stack([marginal.scores_of(x) for marginal, x in pairs]))
        offsets = cdf[:, self._inputs] - self._starts
        return np.asarray(((offsets >= 0) & (offsets <= self._widths)).all(1))
