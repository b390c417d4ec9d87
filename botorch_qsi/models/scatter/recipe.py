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
                # Outside a box, an end fails if it has a limit. Inside, only if it alone has none.
                low, high = is_set if region.is_complement or is_set.all() else is_set[::-1]
                ends = (bool(low), bool(high)), limits
                latents.append(fit_output(pools, self.X, y.numpy(), *ends))
            crash, correlation = self._crashes(scales), scatter_correlation(latents)
        outputs = [Output(latent, latent.warp, Selection((), 0)) for latent in latents]
        return Parts([outputs], torch.ones(1, dtype=torch.double), crash, (), (), correlation)

    def _crashes(self, scales: Scales) -> QuantileLatent | None:
        """A crash may be bad luck too, so it is one more output that passes or fails."""
        crashed = self.crashed[self.problem.space.is_last_level(self.crashed)]
        if not self.problem.crash_fails or not len(crashed):
            return None
        X = torch.cat([self.X[self.problem.space.is_last_level(self.X)], crashed])
        y = (np.arange(len(X)) >= len(X) - len(crashed)).astype(float)
        return fit_output(Pools.of(scales, X), X, y, (False, True), np.array([-np.inf, 0.5]))
