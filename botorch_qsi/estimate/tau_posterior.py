"""The posterior law of each design's failure probability τ(x). Every answer is read from it.

On one sample path ξ of the model, τ(x) = Σ_j w_j 1[ξ(x, s_j) in C], over a quadrature rule for S.
The law of τ is that of this sum over the paths of all members, plus the error of the rule itself.
Where runs scatter, their own normal scores are summed over too, as further inputs.

Each of the `k` requirements has its own τ and its own rule. Those that share a latent share paths.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.fantasies.counting import weight_in_box, with_ties
from botorch_qsi.fantasies.paths import GridPaths, MixturePaths
from botorch_qsi.integration.over_uncertain.fixed_design import NEGLIGIBLE_TAU
from botorch_qsi.integration.over_uncertain.integrator import FailureIntegrator, Quadrature
from botorch_qsi.integration.over_uncertain.margins import JointMargins
from botorch_qsi.integration.over_uncertain.requirements import integrator_for, joint_margins
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.points import in_chunks, sobol

_PATH_PRECISION = 3e-3  # the share of a point's variance that the paths may leave out
_COARSE_SIZES = (128, 1024, 8192)  # of the samples of S behind a picture


@dataclass(frozen=True, eq=False)
class TauPosterior:
    """The law of τ. Methods take `n x d_x` designs.

    Attributes:
        predictive: The model.
        integrators: Give each requirement's rule for S.
        sizes: The numbers of values of S to try in turn; by default, the integrators'.
        num_nodes: The most nodes of a rule. A path costs their square.
        num_paths: For each design.
        seed: Of the paths.
        tolerance: An error of this share of alpha ends a sum early, for a search. It still counts.
    """

    predictive: Predictive
    integrators: list[FailureIntegrator]
    sizes: tuple[int, ...] | None = None
    num_nodes: int = 48
    num_paths: int = 256
    seed: int = 0
    tolerance: float = 0.0

    @property
    def problem(self) -> QSIProblem:
        return self.predictive.problem

    @property
    def alphas(self) -> Tensor:
        """A design is in Γ if each τ is at most its entry here, ties included."""
        alphas = [with_ties(part.predictive.alpha) for part in self.integrators]
        return torch.tensor(alphas, dtype=torch.double)

    @cached_property
    def by_output(self) -> dict[str, TauPosterior]:
        """The law for each output's limits alone, whose failures may lie elsewhere in S."""
        laws = {}
        for name in self.predictive.region.groups:
            owners = [part for part in self.integrators if name in part.predictive.region.groups]
            strictest = min(owners, key=lambda part: part.predictive.alpha)
            alone = strictest.predictive.only([name])
            laws[name] = replace(
                self, predictive=alone, integrators=[integrator_for(alone, strictest.listed)]
            )
        return laws

    def coarse(self, num_sizes: int) -> TauPosterior:
        """The same law at a tenth of the cost, for pictures: it stops at smaller samples of S."""
        most = self.integrators[0].sampler.sizes[-1]
        sizes = self.sizes or tuple(sorted({min(size, most) for size in _COARSE_SIZES[:num_sizes]}))
        return replace(self, sizes=sizes, num_nodes=32, num_paths=64)

    def margins(self, x: Tensor) -> JointMargins:
        return joint_margins(self.integrators, x)

    def quadrature(self, x: Tensor, margins: JointMargins, is_precise: bool) -> list[Quadrature]:
        """Rules that are good for each τ itself, or else only for its side of alpha."""
        return [
            integrator.quadrature(x, part, self.num_nodes, self.sizes, is_precise, self.tolerance)
            for integrator, part in zip(self.integrators, margins.parts, strict=True)
        ]

    def mean(self, x: Tensor, is_precise: bool = True) -> Tensor:
        """E[τ], as `n x k`."""
        return self.means_and_distances(x, self.quadrature(x, self.margins(x), is_precise))[0]

    def quantiles(self, x: Tensor, levels: Tensor) -> Tensor:
        """The `n x k x l` quantiles of τ at `l` levels."""
        return self.quantiles_by(x, self.quadrature(x, self.margins(x), is_precise=True), levels)

    def quantiles_by(self, x: Tensor, rules: list[Quadrature], levels: Tensor) -> Tensor:
        """The same, from rules that are at hand."""
        return self.on_paths(lambda tau: tau.quantile(levels, dim=-1).movedim(0, -1), x, rules)

    def interval(self, x: Tensor, level: float) -> Tensor:
        """`n x k x 2` equal-tailed credible intervals."""
        return self.quantiles(x, x.new_tensor([1 - level, 1 + level]) / 2)

    def relative_error(self) -> float:
        """For one fixed design, half the width of τ's 90% interval over its mean, at the worst."""
        x = self.problem.design_points(1)
        halves = self.interval(x, 0.9).diff()[..., 0] / 2
        return (halves / self.mean(x).clamp_min(NEGLIGIBLE_TAU)).max().item()

    def has_failed(self) -> Tensor:
        """For one fixed design, whether each requirement has a run that bears out its τ.

        That is a run which failed; or, if runs scatter, one at least as likely to as the average.
        """
        means = self.mean(self.problem.design_points(1))[0].clamp(NEGLIGIBLE_TAU, 0.5)
        runs = self.predictive.train_X[self.problem.space.is_last_level(self.predictive.train_X)]
        chances = [part.predictive.probability(runs) for part in self.integrators]
        return (torch.stack(chances) >= means[:, None]).any(-1)

    def means_and_distances(self, x: Tensor, rules: list[Quadrature]) -> tuple[Tensor, Tensor]:
        """As `n x k`: E[τ], which needs no paths, and by how many deviations τ is above alpha.

        The deviation is any member's, or the rule's: whichever leaves τ nearest.
        """

        def summarise(rows: Tensor, integrator: FailureIntegrator, rule: Quadrature) -> Tensor:
            predictive = integrator.predictive
            points = predictive.points(x[rows], rule.s)
            scores = [member.grid_scores(points) for member in predictive.members]
            chances = torch.stack([*map(predictive.region.probability, scores)], dim=-1)
            mean = (chances @ predictive.weights * rule.weights).sum(-1).clamp(0, 1)
            distances = torch.stack([integrator.distance(each, rule.weights) for each in scores])
            distance = torch.zeros_like(mean).clamp(*distances.aminmax(dim=0))
            gap = (mean - with_ties(predictive.alpha)).abs()
            most = (gap / rule.errors).where(rule.errors > 0, torch.inf)
            return torch.stack([mean, distance.clamp(-most, most)], dim=-1)

        def serve(rows: Tensor) -> Tensor:
            pairs = zip(self.integrators, rules, strict=True)
            return torch.stack([summarise(rows, part, rule[rows]) for part, rule in pairs], dim=1)

        cost = self.num_nodes * (min(self.num_nodes, 64) + len(self.predictive.train_X))
        means, distances = in_chunks(serve, torch.arange(len(x)), cost).unbind(-1)
        return means, distances

    def on_paths(
        self, statistic: Callable[[Tensor], Tensor], x: Tensor, rules: list[Quadrature]
    ) -> Tensor:
        """A statistic of the `n x k x P` draws of τ, computed a few designs at a time."""

        def serve(rows: Tensor) -> Tensor:
            parts = [rule[rows] for rule in rules]
            tau = x.new_empty(len(rows), len(rules), self.num_paths)
            for group, together, paths in self._paths:
                points = together.points(x[rows], torch.cat([parts[k].s for k in group], dim=1))
                start = 0
                for excesses in map(GridPaths.excesses, paths.of_members(points)):
                    columns = slice(start, start := start + excesses.shape[-1])
                    for k, block in zip(group, excesses.chunk(len(group), dim=2), strict=True):
                        region = self.integrators[k].predictive.region
                        limits = together.region.half_spaces(region.groups)
                        block = block if len(group) == 1 else block[:, limits]
                        in_box = weight_in_box(block, parts[k].weights)
                        tau[:, k, columns] = 1 - in_box if region.is_complement else in_box
                if group != self._paths[0][0]:
                    # Two scramblings of Sobol's points are far from independent, path by path.
                    rng = np.random.default_rng([self.seed, 7, group[0]])
                    tau[:, group] = tau[:, group][..., rng.permutation(self.num_paths)]
            errors = torch.stack([part.errors for part in parts], dim=1)
            return statistic((tau + errors[..., None] * self._rule_errors).clamp(0, 1))

        per_node = self.predictive.num_limits * self.num_paths + len(self.predictive.train_X)
        return in_chunks(serve, torch.arange(len(x)), len(rules) * self.num_nodes * per_node // 2)

    @cached_property
    def _paths(self) -> list[tuple[list[int], Predictive, MixturePaths]]:
        """The requirements in groups that share no output, each with paths that all designs use."""
        groups: list[tuple[list[int], list[str]]] = []
        for k, integrator in enumerate(self.integrators):
            indices, names = [k], list(integrator.predictive.region.groups)
            for other in [group for group in groups if set(group[1]) & set(names)]:
                groups.remove(other)
                indices, names = other[0] + indices, list(dict.fromkeys(other[1] + names))
            groups.append((indices, names))
        rng, found = np.random.default_rng(self.seed), []
        for indices, names in groups:
            together, size = self.predictive.only(names), len(indices) * self.num_nodes
            found.append(
                (
                    indices,
                    together,
                    MixturePaths(together, self.num_paths, size, _PATH_PRECISION, rng),
                )
            )
        return found

    @cached_property
    def _rule_errors(self) -> Tensor:
        """The `k x P` standardised errors of the rules."""
        rng, size = np.random.default_rng([self.seed, 6]), self.num_paths
        return torch.special.ndtri(sobol(size, len(self.integrators), rng))[rng.permutation(size)].T
