"""The surrogate of a stochastic simulator. Its fit is quick, so it always starts afresh."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from botorch_qsi.models.averaging.selection import Selection
from botorch_qsi.models.features.inputs import Scales
from botorch_qsi.models.recipe import Output, Parts, Recipe
from botorch_qsi.models.scatter.fields import Pools
from botorch_qsi.models.scatter.fit import fit_output, scatter_correlation
from botorch_qsi.models.scatter.latent import QuantileLatent
from botorch_qsi.utils.threads import one_blas_thread

_FEWEST_RUNS = 12  # which give even a normal law's width only to a fifth
_TOO_FEW = "{count} runs are too few to show how the simulator scatters."
_WALL = "Results for {name!r} pile up at {wall:g}, so the model takes it that none can pass that."


class StochasticRecipe(Recipe):
    """One member, with the whole law of each output. A level of fidelity is one more input."""

    def select(self, warm_start: Sequence[Selection]) -> list[Selection]:
        return []

    def build(self, selections: Sequence[Selection]) -> Parts:
        region, scales = self.problem.critical_region, Scales(self.problem, by_mass=True)
        pools, latents = Pools.of(scales, self.X), []
        with one_blas_thread():
            for y, lower, upper in zip(self.Y.T, region.lower, region.upper, strict=True):
                limits = torch.stack([lower, upper]).numpy()
                is_set = np.isfinite(limits)
                # If C is inside one limit, failures lie at the other end. Between two, at neither,
                # but then both ends are near a limit and need their detail just as much.
                low, high = is_set if region.is_complement or is_set.all() else is_set[::-1]
                ends = (bool(low), bool(high)), limits
                latents.append(fit_output(pools, self.X, y.numpy(), *ends))
            crash, correlation = self._crashes(scales), scatter_correlation(latents)
        outputs = [Output(latent, latent.warp, Selection((), 0)) for latent in latents]
        doubts = [_TOO_FEW.format(count=len(self.X))] * (len(self.X) < _FEWEST_RUNS)
        remarks = [
            _WALL.format(name=name, wall=wall)
            for name, latent in zip(self.problem.output_names, latents, strict=True)
            for wall in latent.warp.intervals.walls
            if np.isfinite(wall)
        ]
        return Parts(
            [outputs], torch.ones(1, dtype=torch.double), crash, doubts, remarks, correlation
        )

    def _crashes(self, scales: Scales) -> QuantileLatent | None:
        """A crash may be bad luck too, so it is one more output that passes or fails."""
        crashed = self.crashed[self.problem.space.is_last_level(self.crashed)]
        if not self.problem.crash_fails or not len(crashed):
            return None
        X = torch.cat([self.X[self.problem.space.is_last_level(self.X)], crashed])
        y = (np.arange(len(X)) >= len(X) - len(crashed)).astype(float)
        return fit_output(Pools.of(scales, X), X, y, (False, True), np.array([-np.inf, 0.5]))
