"""Which of some designs are in Γ, with π(x) = P(every τ(x) <= its alpha | data).

Quick margins may rule a design out, but never in. Every other design gets its integral over S, and
sample paths if that leaves its classification uncertain.
"""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.integration.over_uncertain.margins import JointMargins

_CERTAIN = 4.0  # standard deviations past which no path would be on the other side: 3 in 10⁵


def reach_of(tau: TauPosterior) -> float:
    """The deviations within which a design is in doubt.

    E[τ] exceeds a small alpha long before the design is in real doubt. Hence β + 1.
    """
    return max(_CERTAIN, *(integrator.states.beta + 1 for integrator in tau.integrators))


class Membership:
    """The membership of `n x d_x` designs. Work is kept, so that the questions share it.

    Attributes:
        margins: Their quick margins.
        is_inside: Whether each E[τ] is at most its alpha: the default estimate of Γ.
        distances: By how many standard deviations each is outside Γ, at the least.
    """

    def __init__(self, tau: TauPosterior, x: Tensor, margins: JointMargins | None = None) -> None:
        self._tau, self.x = tau, x
        self.margins = margins = tau.margins(x) if margins is None else margins
        is_allowed = tau.problem.space.constraint(x) <= 0
        self.is_inside = torch.zeros_like(is_allowed)
        self.distances = x.new_full((len(x),), torch.inf)
        reach = reach_of(tau)
        rows = (margins.excess(-reach, -1) <= 0) & is_allowed
        self._rule_rows = rows.cumsum(0) - 1
        if rows.any():
            self._rules = tau.quadrature(x[rows], margins[rows], is_precise=False)
            means, distances = tau.means_and_distances(x[rows], self._rules)
            self.distances[rows] = distances.amax(-1)
            self.is_inside[rows] = (means <= tau.alphas).all(-1)
        self._probabilities = (self.distances <= 0).double()  # NaN where paths are still to run
        self._probabilities[self.distances.abs() < reach] = torch.nan

    def probability(self, rows: Tensor | None = None) -> Tensor:
        """π of these rows, or of all."""
        rows = torch.arange(len(self.x)) if rows is None else rows
        if len(new := rows[self._probabilities[rows].isnan()]):
            self._probabilities[new] = self._tau.on_paths(
                lambda tau: (tau <= self._tau.alphas[:, None]).all(1).double().mean(-1),
                self.x[new],
                [rule[self._rule_rows[new]] for rule in self._rules],
            )
        return self._probabilities[rows]

    def contains(self, estimator: str = "mean", confidence: float | None = None) -> Tensor:
        """As `QuantileSetEstimate.contains`."""
        if confidence is None:
            return self.is_inside.clone() if estimator == "mean" else self.probability() > 0.5
        # A design that is a whole deviation outside is not inside on nine paths in ten.
        rows = ((self.distances < 1) | (confidence < 0.9)).nonzero()[:, 0]
        is_sure = torch.zeros_like(self.is_inside)
        is_sure[rows] = self.probability(rows) >= confidence
        return is_sure
