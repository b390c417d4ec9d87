r"""Joint-space criteria that look at what an observation would teach about other points.

References

.. [Bect2012] J. Bect et al. Sequential design of computer experiments for the estimation of a
    probability of failure. Statistics and Computing.
.. [Chevalier2014] C. Chevalier et al. Fast parallel kriging-based stepwise uncertainty reduction
    with application to the identification of an excursion set. Technometrics.
.. [Picheny2010] V. Picheny et al. Adaptive designs of experiments for accurate approximation of a
    target region. Journal of Mechanical Design.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.acquisition.base import t_batch_mode_transform
from botorch_qsi.acquisition.closed_forms import misclassification_drop
from botorch_qsi.acquisition.joint_space import JointSpaceAcquisition
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import as_count
from botorch_qsi.utils.limits import MAX_BATCH
from botorch_qsi.utils.points import in_chunks, subsample


class LookAheadAcquisition(JointSpaceAcquisition):
    """(H - J) / H, for an uncertainty H that is a mean over importance-sampled points.

    Out of 50,000 d_x uniform points, `num_points` are kept in proportion to min(p, 1 - p). As in
    the paper's experiments, they then count equally.

    Attributes:
        points: The `n x d` points.
        uncertainty: H.
    """

    points: Tensor

    def __init__(
        self, model: Model, problem: QSIProblem, *, num_points: int = 4000, **options: Any
    ) -> None:
        num_points = as_count(num_points, "num_points", 100_000)
        super().__init__(model, problem, **options)
        pool = self._uniform_points(max(num_points, min(50_000 * problem.design_dim, 500_000)))
        excess, deviation = self.predictive.marginals(pool)
        log_wrong = self.predictive.region.log_misclassification(excess / deviation)
        behind = log_wrong.max() - log_wrong
        kept = subsample(torch.exp(-behind) + 1e-30 / (1 + behind) ** 4, num_points, self._rng(1))[
            0
        ]
        self.register_buffer("points", pool[kept])
        self._log_misclassification, self._deviation = log_wrong[kept], deviation[0, kept]
        self._distance = (excess[0, kept].abs() / self._deviation).clamp_max(1e9)
        self._variances = self._member_variances(pool[kept])
        log_terms = self.log_uncertainty()
        self._shares, self.uncertainty = log_terms.softmax(0), log_terms.exp().mean()

    @abstractmethod
    def log_uncertainty(self) -> Tensor:
        """The logarithm of each point's term of H."""

    @abstractmethod
    def drop(self, explained: Tensor) -> Tensor:
        """The share of each term that goes, on average, with this share of its variance."""

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """The relative gain of `batch x q x d` points and the pending ones, as `batch`."""
        return self._where_allowed(X, self._gain(X))

    def _gain(self, X: Tensor) -> Tensor:
        self._check_points(X)
        as_count(X.shape[-2], "q", MAX_BATCH)

        def gain(batches: Tensor) -> Tensor:
            explained = self._explained_shares(
                self.points.cpu().double(), batches, self._variances
            )[0]
            return self.drop(explained) @ self._shares

        batches = (X if torch.is_grad_enabled() else X.detach()).cpu().double().flatten(0, -3)
        return in_chunks(gain, batches, 2 * X.shape[-2] * len(self.points)).view(X.shape[:-2]).to(X)

    @t_batch_mode_transform()
    def expected_uncertainty(self, X: Tensor) -> Tensor:
        """J as `batch`, for `batch x q x d` points."""
        return self.uncertainty * (1 - self._gain(X))

    def candidates(self) -> Tensor:
        """Some of the points, drawn in proportion to min(p, 1 - p), as `n x d`."""
        return self._draw_new(self.points.cpu().double(), self._log_misclassification)


class JointSUR(LookAheadAcquisition):
    """SUR for f⁻¹(C): H is the mean of min(p, 1 - p). Needs a single threshold."""

    def log_uncertainty(self) -> Tensor:
        return self._log_misclassification

    def drop(self, explained: Tensor) -> Tensor:
        return misclassification_drop(self._distance, explained)


class TargetedIMSE(LookAheadAcquisition):
    """H is the mean of σ², weighted by the posterior density at T. Needs a single threshold."""

    def log_uncertainty(self) -> Tensor:
        return self._deviation.log() - (self._distance.square() + math.log(2 * math.pi)) / 2

    def drop(self, explained: Tensor) -> Tensor:
        return explained.clamp_max(1)
