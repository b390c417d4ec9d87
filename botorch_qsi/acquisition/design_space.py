"""What the criteria that aim at Γ itself share: a `Target` on a grid, and sums over fantasies."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from botorch_qsi.acquisition.base import SetAcquisition
from botorch_qsi.acquisition.model_checks import ModelChecks
from botorch_qsi.acquisition.targets import Fantasies, FixedDesignTau, QuantileSet, Sizes, Target
from botorch_qsi.acquisition.weak_runs import WeakRunsOnSet, WeakRunsOnTau
from botorch_qsi.fantasies.linearised import LinearisedFantasies
from botorch_qsi.integration.grid import IntegrationGrid
from botorch_qsi.integration.over_designs.objective import Objective
from botorch_qsi.integration.over_uncertain.requirements import integrator_for
from botorch_qsi.utils import limits
from botorch_qsi.utils.checks import as_count, check_type
from botorch_qsi.utils.points import in_chunks

_REACH = 1.5  # of the way to a random point: some then end on a face, where a trend shows best
_CANDIDATES_PER_OFFER = 6  # leaves the target's own offers enough points for any batch


class DesignSpaceAcquisition(SetAcquisition):
    """A criterion that sums, over a grid of designs, a function of their membership of Γ.

    For one fixed design, it is a function of each requirement's E[τ] instead.
    """

    grid: IntegrationGrid
    fantasies: Fantasies
    num_nodes: int
    num_paths: int
    _target: Target

    def _aim(
        self,
        grid: IntegrationGrid | None,
        objective: Objective,
        num_x: int,
        num_s: int | None,
        num_screened: int | None,
        by_model: bool = False,
    ) -> None:
        """Take or build the grid, and draw the paths on it."""
        kind: type[Target] = QuantileSet if self.problem.design_dim else FixedDesignTau
        if self.problem.has_weak_runs:
            kind = WeakRunsOnSet if self.problem.design_dim else WeakRunsOnTau
        if num_screened is None:
            # About a dozen for each design kept; twice that where the boundary is a volume.
            num_screened = 1024 if as_count(num_x, "num_x") > 64 else 512
            num_screened *= 2 if self.problem.design_dim > 2 else 1
        sizes = Sizes(
            as_count(num_screened, "num_screened", limits.MAX_X_POINTS),
            as_count(num_x, "num_x") if self.problem.design_dim else 1,
            as_count(kind.usual_num_s if num_s is None else num_s, "num_s", limits.MAX_S_POINTS),
            self.num_paths,
            self.num_nodes,
        )
        if grid is None:
            self._check_size(sizes.num_x, sizes.num_s, self.num_paths)
            # With the same values of S at each step, runs would pile up on them.
            seed = int(self._rng(3).integers(2**31))
            integrators = [integrator_for(one, seed=seed) for one in self.predictive.by_requirement]
            self.grid = kind.build_grid(integrators, objective, sizes, self._rng(1))
        else:
            check_type(grid, "grid", IntegrationGrid)
            if objective.is_given:
                raise ValueError("With your own `grid`, put any cost in its `x_weights`.")
            self.grid = grid.aligned(self.problem)
            self._check_size(len(grid.x), len(grid.s), self.num_paths)
        model = self.model if by_model else None
        self._target = kind(self.predictive, self.grid, sizes, self._rng(2), model)
        self.fantasies = self._target.fantasies
        # Only paths give an H to weigh exploring against. The other targets vary their own runs.
        error = None
        if kind is QuantileSet and self.num_paths > 0 and grid is None:
            error = self._target.uncertainty(self._target.now, "misclassification").item()
        self._checks = ModelChecks(self.model, self.problem, self.grid.x, error, self._rng(5))

    def _integrate(self, values: Tensor) -> Tensor:
        """The criterion's sum over the last axis of the target's values."""
        raise NotImplementedError

    def _expectation(self, X: Tensor, smoothing: float = 0.0) -> Tensor:
        """That sum's mean as `batch`, once `batch x q x d` and the pending points are observed."""
        self._check_points(X)
        q, (num_x, num_s) = X.shape[-2], self._target.blocks[0].weights.shape
        size = q + (0 if self.X_pending is None else len(self.X_pending))
        as_count(size, "q plus the number of pending points", limits.MAX_BATCH)
        nodes, weights = self.fantasies.rule(q)
        self._check_size(num_x, num_s, max(len(weights), size))

        def expectation(candidates: Tensor) -> Tensor:
            membership = self.fantasies.after(candidates, nodes, smoothing)
            return weights.to(X.device) @ self._integrate(membership)

        per_latent = len(weights) * num_s
        if self._target.counts_paths:
            per_latent = q * num_x * max(num_s, self.num_paths)
        batches = X.flatten(0, -3) if torch.is_grad_enabled() else X.detach().flatten(0, -3)
        return in_chunks(expectation, batches, per_latent * nodes[0].shape[-1]).view(X.shape[:-2])

    def candidates(self) -> Tensor:
        """Points of the grid, drawn in proportion to min(p, 1 - p), as `n x d`.

        If no x is uncertain, every value is 0 and the first candidate wins. So they then come
        from the designs nearest to changing side, the most doubtful point first.

        The last are any runs that test the model itself; and for one fixed design, those of the
        search for a second failure region.
        """
        blocks, taken = self._target.blocks, self._taken()
        log_scores = [
            self._target.log_worth(k, self._is_decided()).where(block.weights > 0, -1e300).flatten()
            for k, block in enumerate(blocks)
        ]
        points = torch.cat([block.points.flatten(0, 1) for block in blocks])[:, : self.problem.dim]
        points = self._draw_new(self.problem.space.snap(points), torch.cat(log_scores))
        most = self.num_candidates // _CANDIDATES_PER_OFFER
        offers = torch.cat([self._checks.runs(taken)[0][:most], self._target.offers(taken, most)])
        return torch.cat([self._varied(points)[: self.num_candidates - len(offers)], offers])

    def _varied(self, points: Tensor) -> Tensor:
        """The points at every level of fidelity. If runs scatter, half move off Γ's edge."""
        problem = self.problem
        if problem.stochastic:
            # A tail shows sooner where it is fatter, and a trend from farther away.
            rng = self._rng(4)
            far = torch.from_numpy(rng.random(points.shape))
            shares = torch.from_numpy(rng.random((len(points), 1)))
            shares[::2] = 0
            points = problem.space.snap(points.lerp(problem.space.from_unit(far), _REACH * shares))
        if problem.fidelity is None:
            return points
        levels = problem.fidelity.values.flip(0)  # the last one first, as that wins a tie
        return torch.cat(
            [points[:, :-1].repeat_interleave(len(levels), 0), levels.repeat(len(points))[:, None]],
            dim=-1,
        )

    def _bonus(self, X: Tensor) -> Tensor:
        """What `batch x q x d` points are worth beyond what the model can tell."""
        taken = self._taken()
        return self._target.bonus(X, taken) + self._checks.bonus(X, taken)

    def _per_cost(self, gain: Tensor, X: Tensor) -> Tensor:
        """With a fidelity, what `batch x q x d` points gain for each run of the last level."""
        return gain if self.problem.fidelity is None else gain / self.problem.cost(X).sum(-1)

    def _before(self) -> Tensor:
        """The sum that a gain is measured from. Only X's own gain may be set against its cost."""
        if self.problem.fidelity is not None and isinstance(self.fantasies, LinearisedFantasies):
            return self._integrate(self.fantasies.after_pending())
        return self._integrate(self._target.now)

    def _is_decided(self) -> bool:
        return False

    def set_X_pending(self, X_pending: Any = None) -> None:
        """Say which `n x d` points are being evaluated, or `None`."""
        super().set_X_pending(X_pending)
        if hasattr(self, "fantasies"):
            self.fantasies.set_pending(self.X_pending)

    def _check_size(self, num_x: int, num_s: int, depth: int) -> None:
        num_latents = len(self.predictive.lead.latents)
        size = num_x * max(
            num_s * depth * self.predictive.num_limits,
            num_s * min(num_s, 256) * num_latents,
            num_s * len(self.predictive.train_X) * num_latents // 4,
        )
        if size > limits.MAX_GRID_VALUES:
            raise ValueError(
                f"A `grid` of {num_x} x {num_s} points would hold {size:.3g} values, past the "
                f"limit of {limits.MAX_GRID_VALUES:.3g}. Lower `num_x`, `num_s`, `num_paths` or "
                "`num_nodes`."
            )
