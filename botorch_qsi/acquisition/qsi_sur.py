r"""Stepwise uncertainty reduction for quantile set inversion.

References

.. [AitAbdelmalek2024]
    R. Ait Abdelmalek-Lomenech, J. Bect, V. Chabridon and E. Vazquez. Bayesian sequential design
    of computer experiments for quantile set inversion. Technometrics.
    doi:10.1080/00401706.2024.2394475
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.acquisition.base import SetAcquisition, t_batch_mode_transform
from botorch_qsi.fantasies.reconditioning import ReconditionedFantasies
from botorch_qsi.fantasies.reference import ModelFantasies
from botorch_qsi.fantasies.sampler import normal_rule
from botorch_qsi.integration.grid import IntegrationGrid
from botorch_qsi.integration.measures import MEASURES
from botorch_qsi.integration.screening import RARE, Screen, importance_grid
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils import limits
from botorch_qsi.utils.checks import as_count, check_choice, check_type
from botorch_qsi.utils.points import in_chunks, product_points

_DEFAULT_SMOOTHING = 0.05


class QSISUR(SetAcquisition):
    """The share of the uncertainty on Γ that observing X is expected to remove: (H - J) / H.

    Args:
        model: A fitted Gaussian BoTorch model of the simulator, in the user's units.
        problem: The problem.
        grid: Where H and J are summed. By default it is importance-sampled as in the paper.
        measure: `"misclassification"`, `"variance"` or `"entropy"` (in bits).
        num_paths: Sample paths for each x.
        num_nodes: Gauss-Hermite nodes for one outcome; rules for batches grow with it.
        num_x: Designs in the default grid.
        num_s: Values of S in the default grid: 128, or 256 when alpha is near 0 or 1.
        num_screened: Designs from which the default grid's are drawn; 500 d_x by default.
        num_candidates: How many points `candidates()` offers; 250 by default.
        fantasies: `"reconditioning"` updates cached paths. `"model"` calls `model.fantasize`,
            which gives the same values far more slowly.
        smoothing: The reach of the smoothed indicator, in posterior standard deviations. By
            default the criterion is exact, but for a reach of 0.05 when X needs a gradient.
        posterior_transform: A linear map from the model's outputs to those that C limits.
        X_pending: `n x d` points that are being evaluated. Values are those of X and them jointly.
        seed: Makes the function deterministic.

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
        self.measure, self.smoothing = measure, smoothing
        self.num_paths = as_count(num_paths, "num_paths", limits.MAX_PATHS, least=2)
        self.num_nodes = as_count(num_nodes, "num_nodes", limits.MAX_NODES)
        self.grid = self._read_grid(grid, num_x, num_s, num_screened)
        self._screen = Screen(self.view, self.grid.s, self.grid.s_weights)
        shared = (
            self.view,
            self.grid.x,
            self.grid.s,
            self._screen.rule,
            self.num_paths,
            self._rng(2),
        )
        self.fantasies = (
            ModelFantasies(model, *shared)
            if fantasies == "model"
            else ReconditionedFantasies(*shared)
        )
        self.uncertainty = self._integrate(self.fantasies.current_membership())
        self.set_X_pending(X_pending)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """The relative gain of each batch of `batch x q x d` points, as `batch`; 0 if H is 0."""
        now = self._smoothed_uncertainty if self._smoothing_for(X) else self.uncertainty
        gain = now - self.expected_uncertainty(X).double()
        return (gain / now if self.uncertainty > 0 and now > 0 else 0 * gain.abs()).to(X)

    @t_batch_mode_transform()
    def expected_uncertainty(self, X: Tensor) -> Tensor:
        """J as `batch`: the expected H once the `batch x q x d` and pending points are observed."""
        self._check_points(X)
        nodes, weights = self._outcome_rule(X.shape[-2])

        def expectation(candidates: Tensor) -> Tensor:
            membership = self.fantasies.membership(candidates, nodes, self._smoothing_for(X))
            return weights.to(X.device) @ self._integrate(membership)

        cost = (
            X.shape[-2] * len(self.grid.x) * max(len(self.grid.s), self.num_paths) * nodes.shape[-1]
        )
        batches = X.flatten(0, -3) if torch.is_grad_enabled() else X.detach().flatten(0, -3)
        return in_chunks(expectation, batches, cost).view(X.shape[:-2])

    def candidates(self) -> Tensor:
        """Points of the grid, drawn in proportion to min(p, 1 - p), as `n x d`.

        If no x is uncertain, every value is 0 and the first candidate wins. So they then come
        from the designs nearest to changing side, the most doubtful point first.
        """
        x, s = self.grid.x.cpu().double(), self.grid.s.cpu().double()
        scores = self.view.grid_means(x, s) / self.view.grid_deviations(x, s)
        log_scores = self.view.log_misclassification(scores)
        if self.uncertainty == 0:
            margins = self._screen.margin(x).abs().clamp_max(1e6)
            log_scores = log_scores - log_scores.amax(-1, keepdim=True) - margins[:, None] ** 2 / 2
        points = product_points(x, s).flatten(0, 1).clamp(*self.problem.bounds)
        return self._draw_new(points, log_scores.flatten())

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

    def set_X_pending(self, X_pending: Any = None) -> None:
        """Say which `n x d` points are being evaluated, or `None`."""
        super().set_X_pending(X_pending)
        if hasattr(self, "fantasies"):
            self.fantasies.set_pending(self.X_pending)

    def _integrate(self, membership: Tensor) -> Tensor:
        """H, from π at each x of the grid."""
        return MEASURES[self.measure](membership) @ self.grid.x_weights.to(membership)

    @cached_property
    def _smoothed_uncertainty(self) -> Tensor:
        membership = self.fantasies.current_membership(self.smoothing or _DEFAULT_SMOOTHING)
        return self._integrate(membership)

    def _smoothing_for(self, X: Tensor) -> float:
        return self.smoothing or _DEFAULT_SMOOTHING * (X.requires_grad and torch.is_grad_enabled())

    def _outcome_rule(self, q: int) -> tuple[Tensor, Tensor]:
        """`N x (pending + q) x m` nodes, and their weights."""
        size = q + (0 if self.X_pending is None else len(self.X_pending))
        as_count(size, "q plus the number of pending points", limits.MAX_BATCH)
        nodes, weights = normal_rule(self.num_nodes, size * len(self.view.latents))
        self._check_size(len(self.grid.x), len(self.grid.s), max(len(nodes), nodes.shape[1]))
        return nodes.unflatten(1, (size, -1)), weights

    def _read_grid(
        self, grid: IntegrationGrid | None, num_x: int, num_s: int | None, num_screened: int | None
    ) -> IntegrationGrid:
        if grid is not None:
            check_type(grid, "grid", IntegrationGrid)
            grid.check_fits(self.problem)
            self._check_size(len(grid.x), len(grid.s), self.num_paths)
            return grid
        if num_s is None:
            num_s = 256 if self.problem.tail_probability < RARE else 128
        if num_screened is None:
            num_screened = 500 * self.problem.design_dim
        num_screened = as_count(num_screened, "num_screened", limits.MAX_X_POINTS)
        num_x, num_s = as_count(num_x, "num_x"), as_count(num_s, "num_s", limits.MAX_S_POINTS)
        self._check_size(num_x, num_s, self.num_paths)
        return importance_grid(self.view, num_screened, num_x, num_s, self._rng(1))

    def _check_size(self, num_x: int, num_s: int, depth: int) -> None:
        size = num_x * max(
            num_s * depth * len(self.view.offsets),
            num_s * min(num_s, 256) * len(self.view.latents),
            self.view.grid_cost(num_s),
        )
        if size > limits.MAX_GRID_VALUES:
            raise ValueError(
                f"A `grid` of {num_x} x {num_s} points would hold {size:.3g} values, past the "
                f"limit of {limits.MAX_GRID_VALUES:.3g}. Lower `num_x`, `num_s`, `num_paths` or "
                "`num_nodes`."
            )

    def extra_repr(self) -> str:
        return f"measure={self.measure!r}, H={self.uncertainty:.3g}, {super().extra_repr()}"
