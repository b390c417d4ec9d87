"""What a model says about the quantile set Γ."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.fantasies.counting import with_ties
from botorch_qsi.integration.grid import IntegrationGrid
from botorch_qsi.integration.measures import misclassification
from botorch_qsi.integration.screening import RARE, Screen, uncertain_points
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.law import ScenarioLaw
from botorch_qsi.utils.checks import (
    as_count,
    as_probability,
    as_rows,
    as_seed,
    as_tensor,
    by_name,
    check_choice,
    check_type,
)
from botorch_qsi.utils.limits import MAX_GRID_VALUES, MAX_PATHS, MAX_S_POINTS, MAX_X_POINTS
from botorch_qsi.utils.points import in_chunks, to_box
from botorch_qsi.view.view import LatentView

_NUM_DESIGNS = 4096
_SURE_MARGIN = 5.5  # standard deviations; then min(π, 1 - π) < n_s Φ(-5.5) < 1e-4


class QuantileSetEstimate:
    """The estimate of Γ under a model, and its uncertainty.

    Methods take `... x d_x` designs in the user's units, in any number: memory stays bounded.

    Args:
        model: A fitted Gaussian BoTorch model of the simulator.
        problem: The problem.
        num_s: The number of values of S over which τ is summed. By default 1024 Sobol' points,
            2048 weighted ones when alpha is near 0 or 1, or up to 4096 scenarios.
        num_paths: Sample paths for each design, behind π and the credible intervals.
        grid: Your own values of S, and your own designs for `volume` and `expected_error`.
        posterior_transform: A linear map from the model's outputs to those that C limits.
        seed: Of the sample paths. The estimate is deterministic.
    """

    def __init__(
        self,
        model: Model,
        problem: QSIProblem,
        *,
        num_s: int | None = None,
        num_paths: int = 256,
        grid: IntegrationGrid | None = None,
        posterior_transform: PosteriorTransform | None = None,
        seed: int | None = 0,
    ) -> None:
        check_type(problem, "problem", QSIProblem)
        self.model, self.problem, self.seed = model, problem, as_seed(seed)
        self.num_paths = as_count(num_paths, "num_paths", MAX_PATHS, least=2)
        if num_s is None:
            num_s = 2048 if problem.tail_probability < RARE else 1024
            num_s = MAX_S_POINTS if isinstance(problem.law, ScenarioLaw) else num_s
        num_s = as_count(num_s, "num_s", MAX_S_POINTS)
        self._view, self._grid = LatentView(model, problem, posterior_transform), grid
        if grid is not None:
            check_type(grid, "grid", IntegrationGrid)
            grid.check_fits(problem)
        s = uncertain_points(self._view, num_s, None) if grid is None else (grid.s, grid.s_weights)
        self._screen = Screen(self._view, *s)
        size = len(s[0]) * self.num_paths * len(self._view.offsets)
        as_count(size, "num_s times num_paths times the number of limits", MAX_GRID_VALUES)

    def contains(
        self, x: Any, *, estimator: str = "mean", confidence: float | None = None
    ) -> Tensor:
        """Whether each design is in the estimated set.

        Args:
            x: The designs.
            estimator: `"mean"` is E[τ(x)] <= alpha. `"bayes"` is the paper's π(x) > 1/2.
            confidence: If given, the conservative set π(x) >= confidence instead: each of its
                designs is in Γ with at least this probability.
        """
        check_choice(estimator, "estimator", ("mean", "bayes"))
        if confidence is not None:
            level = as_probability(confidence, "confidence")
            return self.membership_probability(x) >= level
        if estimator == "bayes":
            return self.membership_probability(x) > 0.5
        return self._per_design(self._mean_is_low, x)

    def critical_probability(self, x: Any) -> Tensor:
        """E[τ(x)]: the expected probability that the design's output is in C."""
        s = self._screen.s
        return self._per_design(
            lambda part: self._mean_tau(part, self._view.grid_means(part, s)), x
        )

    def membership_probability(self, x: Any) -> Tensor:
        """π(x): the probability that the design is in Γ."""

        def membership(part: Tensor) -> Tensor:
            margin = self._screen.margin(part)
            result, is_open = (margin > 0).double(), margin.abs() < _SURE_MARGIN
            if is_open.any():
                result[is_open] = self._on_paths(self._screen.rule.membership, part[is_open])
            return result

        return self._per_design(membership, x)

    def credible_interval(self, x: Any, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of an equal-tailed credible interval for τ(x)."""
        level = as_probability(level, "level")
        ends = torch.tensor([1 - level, 1 + level], dtype=torch.double) / 2

        def interval(excesses: Tensor) -> Tensor:
            return self._screen.rule.critical_probability(excesses).quantile(ends, dim=-1).T

        lower, upper = self._per_design(lambda part: self._on_paths(interval, part), x).unbind(-1)
        return lower, upper

    def volume(self, *, estimator: str = "mean", confidence: float | None = None) -> float:
        """The set's share of the design box, on 4096 Sobol' designs. Keywords as in `contains`."""
        x = self.problem.design_points(_NUM_DESIGNS) if self._grid is None else self._grid.x
        inside = self.contains(x, estimator=estimator, confidence=confidence).double()
        return float(inside.mean() if self._grid is None else inside @ self._grid.x_weights)

    def expected_error(self) -> float:
        """H: the share of the design box that the model expects to misclassify."""
        return self._expected_error

    def sample(
        self,
        n: int,
        *,
        estimator: str = "mean",
        confidence: float | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """`n x d_x` designs drawn uniformly from the set. Keywords as in `contains`.

        Raises:
            ValueError: If the set is empty, or under about a thousandth of the box.
        """
        n, rng = as_count(n, "n", MAX_X_POINTS), np.random.default_rng(as_seed(seed))
        found: list[Tensor] = []
        while (count := sum(map(len, found))) < n:
            if (tried := 512 * len(found)) >= 16384 + 2000 * count:
                raise ValueError(
                    f"The estimated set is empty or too small to draw `n` = {n} designs from: it "
                    f"holds {count} of {tried} uniform ones."
                )
            unit = torch.from_numpy(rng.random((512, self.problem.design_dim)))
            x = to_box(unit, self.problem.design_bounds)
            found.append(x[self.contains(x, estimator=estimator, confidence=confidence)])
        return torch.cat(found)[:n]

    @cached_property
    def _expected_error(self) -> float:
        if self._grid is None:
            x, weights, _ = self._screen.undecided(
                _NUM_DESIGNS, 128, np.random.default_rng([self.seed, 1])
            )
        else:
            x, weights = self._grid.x, self._grid.x_weights
        return float(misclassification(self._on_paths(self._screen.rule.membership, x)) @ weights)

    @cached_property
    def _draws(self) -> Tensor:
        return self._screen.draws(self.num_paths, np.random.default_rng(self.seed))

    def _on_paths(self, statistic: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return self._screen.on_paths(statistic, x, self._draws, precision=1e-3)

    def _per_design(self, function: Callable[[Tensor], Tensor], x: Any) -> Tensor:
        designs = as_tensor(by_name(x, self.problem.design_names), "x")
        batch = designs.shape[:-1] if designs.dim() > 2 else None
        designs = as_rows(
            designs.flatten(0, -2) if batch else designs, "x", self.problem.design_dim
        )
        if not len(designs):
            return function(self.problem.design_bounds)[:0]
        result = in_chunks(function, designs, 2 * len(self._screen.s) * len(self._view.offsets))
        return result.unflatten(0, batch) if batch else result

    def _mean_tau(self, x: Tensor, means: Tensor) -> Tensor:
        scores = means / self._view.grid_deviations(x, self._screen.s)
        return (self._view.probability(scores) @ self._screen.s_weights).clamp(0, 1)

    @cached_property
    def _shortcuts(self) -> list[tuple[Callable[[Tensor], tuple[Tensor, Tensor]], ...]]:
        levels = [latent.deviation_bounds(self._screen.s) for latent in self._view.latents]
        depth = max(map(len, levels)) if all(levels) else 0
        return [tuple(own[min(i, len(own) - 1)] for own in levels) for i in range(depth)]

    def _mean_is_low(self, x: Tensor) -> Tensor:
        """E[τ(x)] <= alpha. Exact variances are computed only where bounds cannot decide."""
        view, alpha = self._view, with_ties(self.problem.alpha)
        weights, rounding = self._screen.s_weights.float(), 1e-5
        means = view.grid_means(x, self._screen.s)
        result, left = torch.zeros(len(x), dtype=torch.bool), torch.arange(len(x))
        for shortcuts in self._shortcuts:
            bounds = zip(*(shortcut(x[left]) for shortcut in shortcuts), strict=True)
            deviations = (view.face_deviations_from(list(ends)) for ends in bounds)
            narrow, wide = ((means / deviation).float() for deviation in deviations)
            first, second = (
                view.probability(pick(narrow, wide)) @ weights
                for pick in (torch.minimum, torch.maximum)
            )
            is_low = torch.maximum(first, second) < alpha - rounding
            is_open = ~is_low & (torch.minimum(first, second) <= alpha + rounding)
            result[left[is_low]] = True
            left, means = left[is_open], means[:, is_open]
            if not len(left):
                return result
        result[left] = self._mean_tau(x[left], means) <= alpha
        return result

    def __repr__(self) -> str:
        return f"QuantileSetEstimate({self.problem}, {len(self._view.train_X)} observations)"
