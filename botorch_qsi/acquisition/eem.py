r"""The expected estimator modification: a cheap criterion for small sets.

References

.. [AitAbdelmalek2025]
    R. Ait Abdelmalek-Lomenech, J. Bect and E. Vazquez. Bayesian active learning of (small)
    quantile sets through expected estimator modification. arXiv:2506.13211
"""

from __future__ import annotations

from typing import Any

from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.acquisition.base import t_batch_mode_transform
from botorch_qsi.acquisition.design_space import DesignSpaceAcquisition
from botorch_qsi.integration.grid import IntegrationGrid
from botorch_qsi.integration.over_designs.objective import Objective
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import as_count
from botorch_qsi.utils.limits import MAX_NODES


class EEM(DesignSpaceAcquisition):
    """The expected share of the grid whose membership, under the posterior mean, X would flip.

    It needs no sample paths. Its arguments are those of `QSISUR` with the same names.
    """

    def __init__(
        self,
        model: Model,
        problem: QSIProblem,
        *,
        grid: IntegrationGrid | None = None,
        cost: Any = None,
        constraint: Any = None,
        num_nodes: int = 10,
        num_x: int = 100,
        num_s: int | None = None,
        num_screened: int | None = None,
        X_pending: Tensor | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model, problem, **options)
        self.num_paths, self.num_nodes = 0, as_count(num_nodes, "num_nodes", MAX_NODES)
        objective = Objective(problem, cost, constraint)
        self._aim(grid, objective, num_x, num_s, num_screened)
        self.set_X_pending(X_pending)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """The expected share for `batch x q x d` points and the pending ones, as `batch`."""
        X = X.detach()
        gain = self._expectation(X) - self._before()
        return self._where_allowed(X, self._per_cost(gain.to(X), X) + self._bonus(X))

    def _integrate(self, values: Tensor) -> Tensor:
        return self._target.change(values)
