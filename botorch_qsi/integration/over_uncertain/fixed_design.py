"""Sums over S for one fixed design, whose τ nobody knows beforehand.

With no alpha to aim at, subset simulation [Au2001] follows the failures down into the tail, to as
many regions as there are. It runs on ξ(s) + σ(s) u, with u one more standard normal score, so it
also finds the regions that fail only if the model is wrong. Clusters of its last particles are the
centres of the usual importance sample, beside the failure modes that the runs show.

References

.. [Au2001] S.-K. Au and J. Beck. Estimation of small failure probabilities in high dimensions by
    subset simulation. Probabilistic Engineering Mechanics.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from torch import Tensor

from botorch_qsi.integration.over_uncertain.failure_modes import FailureModes, find_failure_modes
from botorch_qsi.integration.over_uncertain.integrator import FailureIntegrator, Quadrature, merge
from botorch_qsi.integration.over_uncertain.limit_states import LimitStates
from botorch_qsi.integration.over_uncertain.margins import Margins
from botorch_qsi.integration.over_uncertain.normal_scores import NUM_SHIFTED, ScoreSampler
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.problem.requirement import RAREST_FAILURE

NEGLIGIBLE_TAU = RAREST_FAILURE / 10  # runs go no farther into the tail, so a less τ counts as 0
_NUM_SEEDS, _CHAIN_LENGTH = 200, 5  # each level keeps a fifth, which still holds a minor region
_LEAST_TAIL = NEGLIGIBLE_TAU / 10  # where the levels end
_ACCEPTANCE = 0.44  # the rate at which a random walk mixes best
_CENTRE_NOISE = 1.0  # the most squared error of a centre, which multiplies a variance by its exp
_SAMPLE_SIZES = (1024, 8192, 65536)  # one design can afford more than each of many
_LEAST_ERROR = 0.003  # of τ: no tolerance is this fine


class _CentredSampler(ScoreSampler):
    """The usual importance sample, around known centres and the highest of the failure modes."""

    def __init__(
        self, states: LimitStates, modes: FailureModes, centres: Tensor, seed: int
    ) -> None:
        super().__init__(states, modes, seed)
        self._centres = centres.clone()
        if len(modes):
            x = states.predictive.problem.design_points(1)
            heights = states.by_component(x, modes.s).amax((0, 1))[0]
            order = heights.argsort(descending=True)[: max(1, int((heights > 0).sum()))]
            slots = torch.arange(1, NUM_SHIFTED, 3)
            self._centres[slots] = self._mode_centres[order[torch.arange(len(slots)) % len(order)]]

    def rough_tau(self) -> float:
        """The probability of failure under the mixture, from the smallest sample."""
        predictive = self._states.predictive
        x = predictive.problem.design_points(1)
        s, weights = self.draw(self.centres(x), _SAMPLE_SIZES[0])
        return float((weights * predictive.probability(predictive.points(x, s))).sum())

    def centres(self, x: Tensor) -> Tensor:
        return self._centres.expand(len(x), -1, -1)

    def values(self, scores: Tensor) -> Tensor:
        return _values_at(self._states.predictive, scores)


def _values_at(predictive: Predictive, scores: Tensor) -> Tensor:
    """The values of S at `... x p` scores, with the rarest names of a category in the upper tail.

    Between two common names, a rare one would be a thin slab that no sample finds.
    """
    law = predictive.law
    s = law.from_scores(scores).clamp_(*predictive.reach)
    for j, marginal in enumerate(law.marginals):
        if marginal.categories and marginal.atoms is not None:
            masses, names = torch.from_numpy(marginal.atoms[1]).sort(stable=True)
            tails = torch.special.ndtr(-scores[..., j]).contiguous()
            s[..., j] = names[torch.searchsorted(masses.cumsum(0)[:-1], tails)]
    return s


class FixedDesignIntegrator(FailureIntegrator):
    """Takes the arguments of `FailureIntegrator`. Its `states` aim at τ itself, roughly."""

    def _aim(self, seed: int) -> tuple[LimitStates, FailureModes, ScoreSampler]:
        particles, tau = _subset_simulation(self.predictive, np.random.default_rng(seed))
        # In many dimensions, the mean of a small cluster would be mostly noise.
        count = np.clip(_CENTRE_NOISE * _NUM_SEEDS / 2 // particles.shape[1], 1, NUM_SHIFTED // 2)
        with warnings.catch_warnings(action="ignore"):  # of a cluster that stays empty
            means, labels = kmeans2(particles.numpy(), int(count), minit="++", rng=seed)
        # The root of its size keeps a minor region from going without a centre.
        shares = np.sqrt(np.bincount(labels, minlength=len(means))).cumsum()
        picks = np.searchsorted(shares, (np.arange(NUM_SHIFTED) + 0.5) / NUM_SHIFTED * shares[-1])
        # Where subset simulation has missed a mode, its τ aims too far into the tail.
        for _ in range(2):
            states = LimitStates(replace(self.predictive, alpha=min(tau, 0.5)))
            modes = find_failure_modes(states)
            sampler = _CentredSampler(states, modes, torch.from_numpy(means[picks]), seed)
            if not len(modes) or (tau := sampler.rough_tau()) < 2 * states.target:
                break
        return states, modes, sampler

    def margins(self, x: Tensor) -> Margins:
        """One design needs no screening: it is always undecided."""
        ones = x.new_ones(1, len(x))
        return Margins.of(0 * ones, ones, ones, ones, sign=1)

    def distance(self, scores: Tensor, weights: Tensor) -> Tensor:
        return torch.zeros_like(weights[:, 0])

    @property
    def _sizes(self) -> tuple[int, ...]:
        return _SAMPLE_SIZES if isinstance(self.sampler, ScoreSampler) else self.sampler.sizes[-3:]

    @cached_property
    def _rules(self) -> dict[tuple[int, tuple[int, ...]], Quadrature]:
        return {}

    def quadrature(
        self,
        x: Tensor,
        margins: Margins,
        num_nodes: int,
        sizes: tuple[int, ...] | None = None,
        is_precise: bool = False,
        tolerance: float = 0.0,
    ) -> Quadrature:
        key = min(num_nodes, self.sampler.sizes[-1]), sizes or self._sizes
        if key not in self._rules:
            self._rules[key] = self._rule(*key)
        return self._rules[key][torch.zeros(len(x), dtype=torch.long)]

    def _rule(self, num_nodes: int, sizes: tuple[int, ...]) -> Quadrature:
        """One design can afford the whole mixture at every value of S, not just the lead's mean."""
        x = self.problem.design_points(1)
        for size in sizes:
            s, weights, _ = self.sample(x, size)
            depths = self.pointwise_depths(x, s)
            tau, errors, deviations = self._summarise(depths, weights)
            if self._is_negligible(errors, deviations) or errors < _LEAST_ERROR * tau:
                break
        return Quadrature(*merge(s, weights, depths, num_nodes), errors)


def _subset_simulation(predictive: Predictive, rng: np.random.Generator) -> tuple[Tensor, float]:
    """`n x p` scores of S at which the design fails, or comes nearest to; and a rough τ."""
    states, law = LimitStates(replace(predictive, alpha=0.5)), predictive.law
    x = predictive.problem.design_points(1)

    def excess(scores: Tensor) -> Tensor:
        values, deviations = states.moments(x, _values_at(predictive, scores[:, :-1]))
        return (values + deviations * scores[:, -1]).amax(0)[0]

    def normals(size: int) -> Tensor:
        return torch.from_numpy(rng.standard_normal((size, law.num_scores + 1)))

    scores = normals(_NUM_SEEDS * _CHAIN_LENGTH)
    values, mass, step = excess(scores), 1.0, 0.6
    while (best := values.topk(_NUM_SEEDS)).values[-1] <= 0 and mass > _LEAST_TAIL:
        level, chain = best.values[-1], [(scores[best.indices], best.values)]
        for _ in range(_CHAIN_LENGTH):
            # This move leaves the normal law as it is, so only the level can refuse it.
            here, heights = chain[-1]
            moved = math.sqrt(1 - step**2) * here + step * normals(_NUM_SEEDS)
            is_kept = (new := excess(moved)) >= level
            chain.append((moved.where(is_kept[:, None], here), new.where(is_kept, heights)))
            step = min(step * math.exp(is_kept.double().mean().item() - _ACCEPTANCE), 1.0)
        scores, values = (torch.cat(parts) for parts in zip(*chain[1:], strict=True))
        mass /= _CHAIN_LENGTH
    count = max(int((values > 0).sum()), _NUM_SEEDS)
    return scores[values.topk(count).indices, :-1], mass * count / len(values)
