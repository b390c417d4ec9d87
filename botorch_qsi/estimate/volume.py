"""Sums over the design box: volumes, expected errors and samples, for a set of any size.

The expected error of an estimate Γ̂ is the volume on which it is wrong: ∫ |π(x) - 1[x in Γ̂]| dx.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.estimate.membership import Membership, reach_of
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.integration.grid import IntegrationGrid
from botorch_qsi.integration.over_designs.objective import Objective
from botorch_qsi.integration.over_designs.population import Population
from botorch_qsi.integration.over_designs.screening import rough_misclassification
from botorch_qsi.integration.over_designs.search import (
    OPTIMISM,
    Column,
    DesignSearch,
    every_design,
)
from botorch_qsi.integration.over_uncertain.integrator import merge
from botorch_qsi.integration.over_uncertain.margins import JointMargins
from botorch_qsi.integration.over_uncertain.requirements import integrator_for
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.points import subsample

_SMALL_SET = 0.025  # of the box: about 100 Sobol' designs, which give a volume to a few per cent
_NUM_ON_PATHS = 192  # designs whose π gives the expected error, to about a tenth of itself
_NUM_ROUGH = 384  # designs behind a rough answer
_NUM_STRATA = 192  # of the designs that may be safe. One design of each is classified
_SORTING_SIZE, _SORTING_ERROR = 128, 0.1  # values of S that sort them; its error, over the spread


class DesignSample:
    """Weighted designs that stand for the box: the user's, all of them, Sobol' points or particles.

    Args:
        tau: The law of τ.
        grid: The user's own designs.
        size: The number of designs otherwise. The default is that of the paper's scores.
        objective: Designs that its constraint rules out get no weight, unless that is all of them.

    Attributes:
        x: Those designs.
        weights: The share of the box that each stands for.
        margins: Their quick margins.
    """

    weights: Tensor
    _summed: tuple[Membership, Tensor]  # the verdicts and weights that the sums are taken over

    def __init__(
        self,
        tau: TauPosterior,
        grid: IntegrationGrid | None = None,
        size: int = 4096,
        objective: Objective | None = None,
    ) -> None:
        self._tau, self._population = tau, None
        listed = every_design(tau.problem, size) if grid is None else grid.x.cpu()
        self._is_listed, self._is_given = listed is not None, grid is not None
        x = tau.problem.design_points(size) if listed is None else listed
        self._num_drawn = len(x)
        self._take(x, x.new_full((len(x),), 1 / len(x)) if grid is None else grid.x_weights.cpu())
        if listed is None and self.volume() < _SMALL_SET:
            self._population, is_found = self._close_in(size)
            self._num_drawn = size if is_found else size // 4
            drawn, weights = self._population.draw(self._num_drawn)
            if len(drawn):
                self._take(drawn, weights)
        if objective is not None and (is_allowed := objective.constraint(self.x) <= 0).any():
            self.weights, (summed, weights) = self.weights * is_allowed, self._summed
            self._summed = summed, weights * (objective.constraint(summed.x) <= 0)

    @classmethod
    def rough(cls, tau: TauPosterior, objective: Objective | None = None) -> DesignSample:
        """For a volume and an expected error at a tenth of the cost."""
        return cls(tau.coarse(2), size=_NUM_ROUGH, objective=objective)

    def _take(self, x: Tensor, weights: Tensor) -> None:
        self.x, self.weights, self.margins = x, weights, self._tau.margins(x)
        self._membership: Membership | None = None
        is_candidate = self.margins.excess(-reach_of(self._tau), -1) <= 0
        if self._is_listed or is_candidate.sum() <= _NUM_STRATA:
            self._summed = self.membership, weights
            return
        rows, shares = self._stratified(is_candidate.nonzero()[:, 0])
        self._summed = Membership(self._tau, x[rows], self.margins[rows]), shares

    def _stratified(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """One of these rows for each stratum of similar margins, and the strata's weights.

        The strata are finest near the boundary of Γ. Margins only sort the designs: a poor order
        adds noise to a volume, but classifies no design.
        """
        parts = []
        for integrator, quick in zip(self._tau.integrators, self.margins[rows].parts, strict=True):
            part = integrator.refine(self.x[rows], quick, OPTIMISM, _SORTING_SIZE)
            deviations = part.deviations.hypot(_SORTING_ERROR * part.spreads)
            parts.append(replace(part, deviations=deviations))
        distances = JointMargins(parts).distance().clamp(-1e12, 1e12)
        kept, weights = merge(
            rows[None, :, None], self.weights[None, rows], distances[None], _NUM_STRATA
        )
        return kept[weights > 0][:, 0], weights[weights > 0]

    @property
    def membership(self) -> Membership:
        """Of each design. The sums over them may do without it."""
        if self._membership is None:
            self._membership = Membership(self._tau, self.x, self.margins)
        return self._membership

    def _close_in(self, size: int) -> tuple[Population, bool]:
        """Particles around the set, and whether any of them is in it."""
        rng, objective = np.random.default_rng([self._tau.seed, 2]), Objective(self._tau.problem)
        search = DesignSearch(
            self._tau.integrators, objective, rng, size // 2, size=min(size // 2, 384), num_s=256
        )
        search.population.close_in(search.target(Column.OPTIMISTIC))
        search.population.close_in(search.target(Column.CENTRAL), num_fitting=2)
        return search.population, bool((search[Column.CENTRAL] <= 0).any())

    def volume(self, estimator: str = "mean", confidence: float | None = None) -> float:
        membership, weights = self._summed
        return float(membership.contains(estimator, confidence).double() @ weights)

    @cached_property
    def expected_error(self) -> float:
        """The expected volume of the designs on which the default estimator is wrong."""
        membership, weights = self._summed
        inside, distances = membership.is_inside, membership.distances
        guesses = rough_misclassification(distances).where(inside == (distances <= 0), 1.0)
        size = _NUM_ON_PATHS if self._is_listed else min(_NUM_ON_PATHS, len(self.x) // 8)
        rng = np.random.default_rng([self._tau.seed, 1])
        rows, inclusion = subsample(
            guesses * weights + 1e-300, len(inside) if self._is_given else size, rng
        )
        errors = (membership.probability(rows) - inside[rows].double()).abs()
        error = float(errors @ (weights[rows] / inclusion))
        is_whole = inside.all() and weights.sum().isclose(self.weights.sum())
        if self._is_listed or is_whole or not inside.any():
            return error
        # An undecided band may be too thin for any of the designs to fall in it. It may then still
        # hold a tenth of one design's share.
        return max(error, self.weights[self.weights > 0].median().item() / 10)

    def likeliest(self) -> tuple[Tensor, float]:
        """Of the designs seen, the one that is likeliest to be in Γ, and its π."""
        rows = self.margins.distance().argsort(stable=True)[:64]
        probabilities = self.membership.probability(rows)
        return self.x[rows[probabilities.argmax()]], probabilities.max().item()

    def sample(
        self, n: int, contains: Callable[[Tensor], Tensor], is_inside: Tensor, seed: int
    ) -> Tensor:
        """`n` uniform designs of a set, by rejection. It holds our designs marked `is_inside`."""
        problem, rng = self._tau.problem, np.random.default_rng(seed)
        # Particles are thinned to the density that they have where they are scarcest.
        ceiling = self.weights[is_inside].quantile(0.99) * self._num_drawn
        acceptance, found = float(self.weights[is_inside].sum() / ceiling), [self.x[:0]]
        while (count := sum(map(len, found))) < n:
            if len(found) > 50 + n // 10 and count < len(found):
                raise ValueError(f"The set is too thin to draw `n` = {n} designs from.")
            size = int(np.clip(1.2 * (n - count) / acceptance, 64, 2**15))
            if self._population is None:
                x = problem.design_points(size, rng)[rng.permutation(size)]
            else:
                x, weights = self._population.draw(size, rng=rng)
                x = x[torch.from_numpy(rng.random(len(x))) < weights * size / ceiling]
                x = x[rng.permutation(len(x))]
            found.append(x[contains(x)])
        return torch.cat(found)[:n]


def rough_answer(model: Model, problem: QSIProblem) -> tuple[float, float]:
    """The volume and expected error; for one fixed design, its greatest τ and relative error."""
    predictive = Predictive.of(model, problem)
    tau = TauPosterior(predictive, [*map(integrator_for, predictive.by_requirement)])
    if not problem.design_dim:
        return tau.mean(problem.design_points(1)).max().item(), tau.relative_error()
    designs = DesignSample.rough(tau)
    return designs.volume(), designs.expected_error
