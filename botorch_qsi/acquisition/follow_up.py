"""Runs that test a suspected outlier.

The model treats such a result as real, so it expects nothing new from a run beside it. But the
result may come from an unconverged solver, and only that run can tell. So the run gets a bonus.
"""

from __future__ import annotations

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.models.outputs.outliers import NEARBY, follow_up_points
from botorch_qsi.models.surrogate import Surrogate
from botorch_qsi.predictive.outputs import submodels
from botorch_qsi.problem.inputs.space import Space

_BONUS = 4.0  # above any value of a criterion, including that of the search for failure regions


class FollowUps:
    """The follow-up runs that a model asks for. Only our own surrogate asks for any."""

    def __init__(self, model: Model, space: Space) -> None:
        known = [part.suspects for part in submodels(model) if isinstance(part, Surrogate)]
        self._suspects, self._space = torch.cat([space.box[:0], *filter(len, known)]), space

    def points(self, taken: Tensor) -> Tensor:
        """The `k x d` points still to run, given the `n x d` that are observed or pending."""
        if not len(self._suspects):
            return self._suspects
        return follow_up_points(self._space, self._suspects, taken)

    def bonus(self, X: Tensor, taken: Tensor) -> Tensor:
        """What each batch of `batch x q x d` points gains by holding one of those points."""
        if not len(points := self.points(taken)):
            return X.new_zeros(X.shape[:-2])
        distances = self._space.distances(X.flatten(0, -2).cpu().double(), points)
        nearness = (1 - distances / NEARBY).relu()
        return _BONUS * nearness.view(*X.shape[:-1], -1).amax(-2).sum(-1).to(X)
