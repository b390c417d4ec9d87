r"""Criteria that score a point by its own posterior mean and variance.

Values are in the model's latent units. All but `Straddle` are logarithms, so that they stay ordered
where the criterion itself underflows. Pending points lower the variance and leave the mean.

References

.. [Bichon2008] B. Bichon et al. Efficient global reliability analysis for nonlinear implicit
    performance functions. AIAA Journal.
.. [Bryan2005] B. Bryan et al. Active learning for identifying function threshold boundaries. NIPS.
.. [Cole2023] D. A. Cole et al. Entropy-based adaptive design for contour finding and estimating
    reliability. Journal of Quality Technology.
.. [Ranjan2008] P. Ranjan et al. Sequential experiment design for contour estimation from complex
    computer codes. Technometrics.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from botorch.models.model import Model
from scipy.optimize import minimize
from torch import Tensor

from botorch_qsi.acquisition.base import SetAcquisition, t_batch_mode_transform
from botorch_qsi.acquisition.closed_forms import log_entropy, log_feasibility
from botorch_qsi.acquisition.joint_space import JointSpaceAcquisition
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.points import to_box, to_unit
from botorch_qsi.utils.threads import one_blas_thread


class PointwiseAcquisition(JointSpaceAcquisition):
    """A score of each point alone, compared on 50,000 d_x uniform candidates."""

    @abstractmethod
    def score(self, excess: Tensor, deviation: Tensor) -> Tensor:
        """`n` values, from the `h x n` means and deviations of the excesses over C's limits."""

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """The score of `batch x 1 x d` points, as `batch`."""
        scores = self._scores(X)
        # Scores have no lower bound. BoTorch standardises them, so their squares must be finite.
        return self._where_allowed(X, scores, lowest=-(torch.finfo(X.dtype).max ** 0.45))

    def _scores(self, X: Tensor) -> Tensor:
        self._check_points(X)
        points = X.cpu().double().reshape(-1, X.shape[-1])
        excess, deviation = self.predictive.marginals(
            points if torch.is_grad_enabled() else points.detach()
        )
        if self.X_pending is not None:
            explained = self._explained_shares(points, None, self._member_variances(points))[:, 0]
            deviation = deviation * (1 - explained).clamp_min(1e-12).sqrt()
        return self.score(excess, deviation).view(X.shape[:-2]).to(X)

    def candidates(self) -> Tensor:
        """`n x d` uniform points of the box."""
        return self._uniform_points(self.num_candidates)

    def _default_num_candidates(self) -> int:
        return min(50_000 * max(self.problem.design_dim, 1), 500_000)


class BandAcquisition(PointwiseAcquisition):
    """A score of the band of `kappa` standard deviations around the mean."""

    def __init__(
        self, model: Model, problem: QSIProblem, *, kappa: float = 1.96, **options: Any
    ) -> None:
        if not 0.1 <= kappa <= 10:
            raise ValueError(f"`kappa` must be between 0.1 and 10, not {kappa!r}.")
        super().__init__(model, problem, **options)
        self.kappa = kappa


class Ranjan(BandAcquisition):
    """log E[max(0, (κσ)² - |ξ - T|²)], with `kappa=1.96`. Needs a single threshold."""

    power: ClassVar[int] = 2

    def score(self, excess: Tensor, deviation: Tensor) -> Tensor:
        distance = (excess / deviation)[0].abs()
        return self.power * deviation[0].log() + log_feasibility(distance, self.kappa, self.power)


class Bichon(Ranjan):
    """log E[max(0, κσ - |ξ - T|)], with `kappa=1.96`. Needs a single threshold."""

    power = 1


class Straddle(BandAcquisition):
    """κσ - |μ - T|, with `kappa=1.96`. Needs a single threshold."""

    def score(self, excess: Tensor, deviation: Tensor) -> Tensor:
        return self.kappa * deviation[0] - excess[0].abs()


class Misclassification(PointwiseAcquisition):
    """log min(p, 1 - p), where p is the probability that the point's output is in C."""

    needs_threshold = False

    def score(self, excess: Tensor, deviation: Tensor) -> Tensor:
        return self.predictive.region.log_misclassification(excess / deviation)


class ContourEntropy(PointwiseAcquisition):
    """The logarithm of the entropy of p, in bits: the entropy contour locator (ECL)."""

    needs_threshold = False

    def score(self, excess: Tensor, deviation: Tensor) -> Tensor:
        return log_entropy(self.predictive.region.log_probabilities(excess / deviation))

    def candidates(self) -> Tensor:
        """A local optimum found from the best of 4000 uniform points, then those points."""
        points, bounds = super().candidates(), self.problem.space.box
        start = to_unit(points[self(points[:, None]).argmax()], bounds)

        @torch.enable_grad()
        def loss(unit: np.ndarray) -> tuple[float, np.ndarray]:
            point = torch.tensor(unit, requires_grad=True)
            value = -self._scores(torch.lerp(bounds[0], bounds[1], point)[None, None])[0]
            return value.item(), torch.autograd.grad(value, point)[0].numpy()

        with one_blas_thread():
            box = [(0, 1)] * len(start)
            result = minimize(loss, start.numpy(), jac=True, bounds=box, options={"maxfun": 50})
        return torch.cat(
            [self.problem.space.snap(to_box(torch.from_numpy(result.x), bounds)[None]), points]
        )

    def _default_num_candidates(self) -> int:
        return 4000


class RandomSampling(SetAcquisition):
    """Uniform sampling of the box: every point has the value 0, and the candidates are random."""

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Zeros, as `batch`, for `batch x q x d` points."""
        self._check_points(X)
        return self._where_allowed(X, 0 * X.abs().sum((-1, -2)))

    def candidates(self) -> Tensor:
        """`n x d` uniform points of the box."""
        return self._uniform_points(self.num_candidates)
