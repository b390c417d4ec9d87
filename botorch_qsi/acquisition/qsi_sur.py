r"""Stepwise uncertainty reduction for quantile set inversion.

References

.. [AitAbdelmalek2024]
    R. Ait Abdelmalek-Lomenech, J. Bect, V. Chabridon and E. Vazquez. Bayesian sequential design
    of computer experiments for quantile set inversion. Technometrics.
    doi:10.1080/00401706.2024.2394475
.. [Bect2012] J. Bect et al. Sequential design of computer experiments for the estimation of a
    probability of failure. Statistics and Computing. doi:10.1007/s11222-011-9241-4
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from botorch.acquisition.cost_aware import CostAwareUtility
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from botorch_qsi.acquisition.base import t_batch_mode_transform
from botorch_qsi.acquisition.design_space import DesignSpaceAcquisition
from botorch_qsi.integration.grid import IntegrationGrid
from botorch_qsi.integration.measures import MEASURES
from botorch_qsi.integration.over_designs.objective import Objective
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils import limits
from botorch_qsi.utils.checks import as_count, check_choice

_DEFAULT_SMOOTHING = 0.05  # deviations: narrow enough to leave the criterion's maximum in place
_NUM_COST_SAMPLES = 32  # for a utility that samples its cost model


class QSISUR(DesignSpaceAcquisition):
    """The share of the uncertainty on Γ that observing X is expected to remove: (H - J) / H.

    For one fixed design, H bounds the variance of each τ over its squared mean [Bect2012]. At least
    every third run then gets a bonus of up to 2 for looking where a second failure region may lie.

    With a fidelity, the value is what X adds to the pending points' share, over its cost in runs of
    the last level (MR-SUR, doi:10.1080/00401706.2021.1935324). There, and for a stochastic
    simulator, the mean over the fantasies is taken in closed form, with no paths or nodes.

    Args:
        model: A fitted Gaussian BoTorch model of the simulator, in the user's units.
        problem: The problem.
        grid: Where H and J are summed. By default it is importance-sampled as in the paper,
            from uniform designs or, for a small set, from particles that close in on it.
        cost: A function of the design, as in `QuantileSetEstimate.best_design`. Each design then
            counts in H by what it would save on the cheapest one that is surely in Γ.
        constraint: Likewise. Designs at which it is above 0 do not count.
        measure: `"misclassification"`, `"variance"` or `"entropy"` (in bits).
        num_paths: Sample paths for each x.
        num_nodes: Gauss-Hermite nodes for one outcome; rules for batches grow with it.
        num_x: Designs in the default grid.
        num_s: Values of S for each design of the default grid; 64 by default, or 512 for one
            fixed design.
        num_screened: Designs from which the default grid's are drawn; 512 or 1024 by default.
        num_candidates: How many points `candidates()` offers; 250 by default.
        fantasies: `"reconditioning"` updates cached paths. `"model"` calls `model.fantasize`,
            which gives the same values far more slowly.
        smoothing: The reach of the smoothed indicator, in posterior standard deviations. By
            default the criterion is exact, but for a reach of 0.05 when X needs a gradient.
        posterior_transform: A linear map from the model's outputs to those that C limits.
        X_pending: `n x d` points that are being evaluated. Values are those of X and them jointly.
        seed: Makes the function deterministic.
        cost_aware_utility: With a fidelity, weighs gain against cost in place of the stated costs.
            One with `log=True` is given the logarithm of the gain, and gives the same values.

    Attributes:
        grid: The `IntegrationGrid` in use.
        uncertainty: H on the grid, as a share of the design box.
    """

    def __init__(
        self,
        model: Model,
        problem: QSIProblem,
        *,
        grid: IntegrationGrid | None = None,
        cost: Callable[..., Any] | None = None,
        constraint: Callable[..., Any] | None = None,
        measure: str = "misclassification",
        num_paths: int = 128,
        num_nodes: int = 10,
        num_x: int = 40,
        num_s: int | None = None,
        num_screened: int | None = None,
        num_candidates: int | None = None,
        fantasies: str = "reconditioning",
        smoothing: float | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        seed: int | None = None,
        cost_aware_utility: CostAwareUtility | None = None,
    ) -> None:
        check_choice(measure, "measure", MEASURES)
        check_choice(fantasies, "fantasies", ("reconditioning", "model"))
        if smoothing is not None and not 0 < smoothing < torch.inf:
            raise ValueError(f"`smoothing` must be a positive number or None, not {smoothing!r}.")
        super().__init__(
            model,
            problem,
            num_candidates=num_candidates,
            posterior_transform=posterior_transform,
            seed=seed,
        )
        if cost_aware_utility is not None and problem.fidelity is None:
            raise ValueError("`cost_aware_utility` needs a problem with a `fidelity`.")
        self.measure, self.smoothing = measure, smoothing
        self.cost_aware_utility = cost_aware_utility
        self.num_paths = as_count(num_paths, "num_paths", limits.MAX_PATHS, least=2)
        self.num_nodes = as_count(num_nodes, "num_nodes", limits.MAX_NODES)
        objective = Objective(problem, cost, constraint)
        self._aim(grid, objective, num_x, num_s, num_screened, by_model=fantasies == "model")
        self.uncertainty = self._integrate(self._target.now)
        self.set_X_pending(X_pending)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """The relative gain of each batch of `batch x q x d` points, as `batch`; 0 if H is 0."""
        now = self._smoothed_uncertainty if self._smoothing_for(X) else self.uncertainty
        before = now if self.problem.fidelity is None else self._before()
        gain = before - self.expected_uncertainty(X).double()
        share = gain / now if self.uncertainty > 0 and now > 0 else 0 * gain.abs()
        return self._where_allowed(X, self._per_cost(share.to(X), X) + self._bonus(X))

    @t_batch_mode_transform()
    def expected_uncertainty(self, X: Tensor) -> Tensor:
        """J as `batch`: the expected H once the `batch x q x d` and pending points are observed."""
        return self._expectation(X, self._smoothing_for(X))

    def initial_conditions(self, num_restarts: int = 4, q: int = 1) -> Tensor:
        """The best candidates, as `batch_initial_conditions` for `optimize_acqf`.

        Returns:
            `num_restarts x q x d` points. For q > 1, they share a greedy choice of q - 1.
        """
        choices, pending = self.candidates(), self.X_pending
        chosen = choices[:0]
        try:
            for _ in range(as_count(q, "q", len(choices))):
                self.set_X_pending(chosen if pending is None else torch.cat([pending, chosen]))
                ranked = choices[self(choices[:, None]).argsort(descending=True, stable=True)]
                chosen, choices = torch.cat([chosen, ranked[:1]]), ranked[1:]
        finally:
            self.set_X_pending(pending)
        last = ranked[: as_count(num_restarts, "num_restarts"), None]
        return torch.cat([chosen[:-1].expand(len(last), -1, -1), last], dim=1)

    def _per_cost(self, gain: Tensor, X: Tensor) -> Tensor:
        utility = self.cost_aware_utility
        if utility is None:
            return super()._per_cost(gain, X)
        options = {}
        if not getattr(utility, "_use_mean", True):
            options["sampler"] = SobolQMCNormalSampler(torch.Size([_NUM_COST_SAMPLES]), seed=0)
        if not getattr(utility, "_log", False):
            return utility(X, gain[None], **options).mean(0)
        log_gain = gain.clamp_min(torch.finfo(gain.dtype).tiny).log()
        return utility(X, log_gain[None], **options).exp().mean(0)

    def _integrate(self, values: Tensor) -> Tensor:
        return self._target.uncertainty(values, self.measure)

    @cached_property
    def _smoothed_uncertainty(self) -> Tensor:
        membership = self.fantasies.current(self.smoothing or _DEFAULT_SMOOTHING)
        return self._integrate(membership)

    def _smoothing_for(self, X: Tensor) -> float:
        if not self._target.counts_paths:
            return 0.0  # its criterion is smooth as it is
        return self.smoothing or _DEFAULT_SMOOTHING * (X.requires_grad and torch.is_grad_enabled())

    def _is_decided(self) -> bool:
        return bool(self.uncertainty == 0)

    def extra_repr(self) -> str:
        return f"measure={self.measure!r}, H={self.uncertainty:.3g}, {super().extra_repr()}"
