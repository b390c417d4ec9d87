"""Runs that test the surrogate's assumptions, and that the surrogate therefore cannot value.

It treats a suspected outlier as real, so it expects nothing new from a run beside it. Nor does it
expect a failure mode that no run has met. Such runs are offered as candidates, and a bonus is added
to the criterion at those points only.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.acquisition.exploration import UnknownModes
from botorch_qsi.models.outputs.outliers import NEARBY, follow_up_points
from botorch_qsi.models.surrogate import Surrogate
from botorch_qsi.predictive.outputs import submodels
from botorch_qsi.problem import QSIProblem

# A criterion's own values are at most 1. A follow-up also outranks the bonus of `RegionSearch`.
_FOLLOW_UP_BONUS, _MAX_EXPLORATION_BONUS = 4.0, 2.0
# The share of the designs that an unknown mode misclassifies, times its prior probability.
_EXPECTED_LOSS = 0.05
_LEAST_CHANCE = 0.015  # of revealing such a mode, below which exploration ends
_NUM_EXPLORING = 4  # points on offer at once, for batches


class ModelChecks:
    """The follow-up runs and the exploring runs for a model from `fit_surrogate`.

    Args:
        model: Any other model gets none, and neither does the paper's.
        problem: The problem.
        designs: `n x d_x` designs near the boundary of Γ, at which to explore.
        uncertainty: The expected misclassified share H, against which exploring is weighed; or
            `None`, not to explore.
        rng: The source of the exploring runs.
    """

    def __init__(
        self,
        model: Model,
        problem: QSIProblem,
        designs: Tensor,
        uncertainty: float | None,
        rng: np.random.Generator,
    ) -> None:
        ours = [part for part in submodels(model) if isinstance(part, Surrogate)]
        suspects = [part.suspects for part in ours if len(part.suspects)]
        self._suspects = torch.cat([problem.bounds[:0], *suspects])
        self._explores = uncertainty is not None and any(not part._is_paper_family for part in ours)
        self._problem, self._designs, self._rng = problem, designs, rng
        self._uncertainty = max(uncertainty or 0.0, 1e-300)
        self._last: tuple[Tensor, tuple[Tensor, Tensor]] | None = None

    def runs(self, taken: Tensor) -> tuple[Tensor, Tensor]:
        """`k x d` points and their bonuses, given the `n x d` that are observed or pending."""
        if self._last is None or not self._last[0].equal(taken):
            points = self._suspects
            if len(points):
                points = follow_up_points(self._problem.space, points, taken)
            bonuses = points.new_full((len(points),), _FOLLOW_UP_BONUS)
            if self._explores:
                exploring, worth = self._exploring(taken)
                points, bonuses = torch.cat([points, exploring]), torch.cat([bonuses, worth])
            self._last = taken, (points, bonuses)
        return self._last[1]

    def bonus(self, X: Tensor, taken: Tensor) -> Tensor:
        """What each batch of `batch x q x d` points gains by holding some of those points."""
        points, bonuses = self.runs(taken)
        if not bonuses.any():
            return X.new_zeros(X.shape[:-2])
        distances = self._problem.space.distances(X.flatten(0, -2).cpu().double(), points)
        nearness = (1 - distances / NEARBY).relu().view(*X.shape[:-1], -1).amax(-2)
        return (nearness @ bonuses).to(X)

    def _exploring(self, taken: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's bonus is the error that it is expected to remove, as a share of H."""
        space, modes = self._problem.space, self._unknown_modes
        rows, shares = modes.best_draws(taken[:, space.of_s], _NUM_EXPLORING)
        chances = taken.new_tensor(shares)
        designs = self._designs[torch.tensor(rows) % len(self._designs)]
        points = space.snap(torch.cat([designs, modes.draws[rows]], dim=-1))
        bonuses = (_EXPECTED_LOSS * chances / self._uncertainty).clamp_max(_MAX_EXPLORATION_BONUS)
        # At most every second run explores. Among points with equal bonuses, the first is the best.
        bonuses *= (1 - 1e-3 * torch.arange(len(rows))) * (len(taken) % 2 == 0)
        return points[chances > _LEAST_CHANCE], bonuses[chances > _LEAST_CHANCE]

    @cached_property
    def _unknown_modes(self) -> UnknownModes:
        return UnknownModes(self._problem, self._rng)
