"""Estimates each design's failure probability, with more samples of S only where it is near alpha.

τ(x) = P(ξ(x, S) in C) is a sum over S. A large sample under the model's mean is cheap, while
sample paths are dear. So the sample is merged into a short quadrature rule, on which paths run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_qsi.integration.over_uncertain.failure_modes import FailureModes, find_failure_modes
from botorch_qsi.integration.over_uncertain.limit_states import LimitStates, descending
from botorch_qsi.integration.over_uncertain.listed import ListedSampler
from botorch_qsi.integration.over_uncertain.margins import JointMargins, Margins, PerDesign
from botorch_qsi.integration.over_uncertain.normal_scores import ScoreSampler
from botorch_qsi.predictive.predictive import Predictive

Listed = tuple[Tensor, Tensor]  # values of S, and their probabilities
_Sample = tuple[Tensor, Tensor, Tensor]  # values of S, their weights and their depths

_CHUNK_POINTS = 2**14  # evaluated at once, which stay in the processor's cache
_NEGLIGIBLE = 0.3  # an error of this share of the model's deviation adds 4% to it
# A τ that is asked for gets larger samples until it has this relative error, or up to this size.
_RELATIVE_ERROR, _PRECISE_SIZE = 0.02, 8192
_FAINT = 1e-3  # of alpha. A less τ needs no less error than that one
_LAXNESS = 0.2  # so the relative error may be 5% at a hundredth of alpha
_LEAST_SIZE = 2048  # of the sample behind any design that may be safe
_LEAST_WITH_BANDS = 512  # behind a sampled margin; 128 can miss the core of an island
_OVERSAMPLING = 4  # groups for each node, at which the whole mixture is evaluated
_DISPUTE = 2.0  # standard deviations by which a mixture component must exceed the first one


@dataclass(frozen=True, eq=False)
class Quadrature(PerDesign):
    """A short rule over S for each design.

    Attributes:
        s: `n x n_s x d_s` nodes.
        weights: `n x n_s`, each row summing to 1.
        errors: `n` standard errors of τ, from summing over finitely many values.
    """

    s: Tensor
    weights: Tensor
    errors: Tensor


class FailureIntegrator:
    """Three answers on a design, each dearer than the last: `margins`, `refine`, `quadrature`.

    Args:
        predictive: The model, and the region whose probability is wanted.
        listed: Values of S and their probabilities, to be taken as the law itself.
        seed: Of the values of S that are drawn.
    """

    def __init__(self, predictive: Predictive, listed: Listed | None = None, seed: int = 0) -> None:
        self.predictive, self.problem, self.listed = predictive, predictive.problem, listed
        law = self.problem.law
        if listed is None and law.dim and (atoms := law.atoms) is not None:
            listed = atoms[0].clamp(*predictive.reach[:, : law.dim]), atoms[1]
        listed = listed and predictive.law.listed(*listed)
        self.states, self.modes, sampler = self._aim(seed)
        self.score_sampler = sampler
        self.sampler = (
            ListedSampler(self.states, sampler.strata, *listed, seed) if listed else sampler
        )

    def _aim(self, seed: int) -> tuple[LimitStates, FailureModes, ScoreSampler]:
        states = LimitStates(self.predictive)
        modes = find_failure_modes(states)
        return states, modes, ScoreSampler(states, modes, seed)

    def distance(self, scores: Tensor, weights: Tensor) -> Tensor:
        """As `LimitStates.distance`, where that can spare a design its paths."""
        return self.states.distance(scores, weights)

    def margins(self, x: Tensor) -> Margins:
        """The margins of `n x d_x` designs, from a few dozen values of S for each."""
        parts = x.split(_CHUNK_POINTS // self.sampler.num_pilots)
        return Margins.join([self._with_modes(part, self.sampler.margins(part)) for part in parts])

    def _with_modes(self, x: Tensor, margins: Margins) -> Margins:
        """Allow for the known modes. A quantile may be as high as any of their design points."""
        if not len(self.modes):
            return margins
        values = self.states.by_component(x, self.modes.s).transpose(1, 2)
        allowances = _DISPUTE * margins.deviations[..., None]
        of_lead = values[0].maximum(margins.quantiles[..., None])
        of_any = values.amax(0) - allowances
        is_disputed = ((of_any > of_lead) & (of_any > -3 * allowances)).flatten(1).any(-1)
        heights, highest = of_lead.maximum(of_any).max(-1)
        gaps, deviations = heights - margins.quantiles, margins.deviations.clone()
        # Where a mode governs the quantile, the posterior uncertainty is that at the mode.
        governs = (gaps > margins.spreads) & ~is_disputed[:, None]
        if (rows := governs.any(-1)).any():
            at_mode = self.states.own_moments(x[rows], self.modes.s[highest[rows], None])[1]
            deviations[rows] = at_mode[..., 0].T.where(governs[rows], deviations[rows])
        return replace(
            margins,
            quantiles=margins.quantiles + gaps / 2,
            deviations=deviations,
            errors=margins.errors + gaps,
            is_disputed=is_disputed,
        )

    def refine(self, x: Tensor, margins: Margins, deviations: float, size: int) -> Margins:
        """The margins, from `size` values of S wherever so many deviations leave the side open."""
        is_rough = (margins.errors > _NEGLIGIBLE * margins.deviations).any(-1)
        is_wanted = JointMargins([margins]).is_undecided(deviations) & is_rough
        return self.sampled_margins(x, margins, is_wanted, size)

    def enough_for_modes(self, size: int) -> int:
        """This sample size, or a larger one if a failure mode is narrow."""
        return max(size, _LEAST_WITH_BANDS) if self.modes.bands else size

    def sampled_margins(self, x: Tensor, margins: Margins, is_wanted: Tensor, size: int) -> Margins:
        """The margins, from `size` values of S at the wanted designs."""
        quantiles, errors = margins.quantiles.clone(), margins.errors.clone()
        size = self.enough_for_modes(size)
        for rows in _chunks(is_wanted, size):
            _, weights, values = self.sample(x[rows], size, margins=margins[rows])
            sampled = self.states.quantile(values.amax(0), weights)[0]
            quantiles[rows] += (sampled - quantiles[rows].amax(-1))[:, None]
            errors[rows] = 0.0
        return replace(margins, quantiles=quantiles, errors=errors)

    def _centres(self, x: Tensor) -> Tensor:
        return torch.cat([self.sampler.centres(part) for part in x.split(512)])

    def sample(
        self, x: Tensor, size: int, centres: Tensor | None = None, margins: Margins | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Values of S, their weights summing to 1, and the `k x n x size` limit states there.

        Those are the highest-weight component's, or the mixture's where `margins` are disputed.
        """
        s, weights = self.sampler.draw(self._centres(x) if centres is None else centres, size)
        # The large weights carry the sum's error, so they take the correction, not the tail's.
        squares = weights.square()
        surplus = (weights.sum(-1, keepdim=True) - 1) / squares.sum(-1, keepdim=True)
        weights = (weights - surplus * squares).relu()
        values = self.states.values(x, s)
        if margins is not None and (rows := margins.is_disputed).any():
            deviations = margins.deviations[rows].T
            values[:, rows] = self.states.mixture_values(x[rows], s[rows], deviations)
        return s, weights / weights.sum(-1, keepdim=True), values

    def quadrature(
        self,
        x: Tensor,
        margins: Margins,
        num_nodes: int,
        sizes: tuple[int, ...] | None = None,
        is_precise: bool = False,
        tolerance: float = 0.0,
    ) -> Quadrature:
        """Draw ever more values of S until their error is negligible, and merge them into nodes.

        A small sample can show that a design is unsafe, but never that it is safe.

        Args:
            x: `n x d_x` designs.
            margins: Theirs.
            num_nodes: The most nodes for each design.
            sizes: The samples to try in turn; by default, the sampler's.
            is_precise: Whether τ itself is wanted, and not only its side of alpha.
            tolerance: An error of this share of alpha is small enough in any case.
        """
        sizes, count = sizes or self.sampler.sizes, min(num_nodes, self.sampler.sizes[-1])
        shape = (len(x), count, self.predictive.law.dim)
        rule = Quadrature(x.new_zeros(shape), x.new_zeros(shape[:2]), x.new_zeros(len(x)))
        centres, needs_more = self._centres(x), torch.ones(len(x), dtype=torch.bool)
        needs_large = margins.excess() <= 0
        for size in sizes:
            is_small = size < min(_LEAST_SIZE, sizes[-1])
            for rows in _chunks(needs_more & ~(needs_large & is_small), size):
                s, weights, values = self.sample(x[rows], size, centres[rows], margins[rows])
                depths = depths_of(values, margins[rows])
                rare, errors, deviations = self._summarise(depths, weights)
                # Near alpha the rule is the same whatever is asked, so that all answers agree.
                excess = self.states.sign * (rare - self.states.target)
                matters = excess.abs() < 3 * errors + 2 * deviations
                # With several modes, `deviations` are too rough to let a small sample decide this.
                is_far_outside = (excess > 3 * errors + 6 * deviations) & (not is_precise)
                is_pointwise = ~is_far_outside & (len(self.modes) > 0)
                needs_large[rows] = (excess < errors + deviations) | is_pointwise
                if is_precise and size < _PRECISE_SIZE:
                    matters |= errors > self._allowed_error(rare)
                is_coarse = ~self._is_negligible(errors, deviations)
                is_coarse |= is_pointwise & (size < _PRECISE_SIZE)
                is_coarse &= errors > tolerance * self.states.target
                needs_more[rows] = matters & is_coarse & (size < sizes[-1])
                needs_more[rows] |= needs_large[rows] & is_small
                done = ~needs_more[rows]
                for kept, in_two_steps in (
                    (done & ~is_pointwise, False),
                    (done & is_pointwise, True),
                ):
                    if kept.any():
                        sample = s[kept], weights[kept], depths[kept]
                        if in_two_steps:
                            sample = self._regrouped(x[rows[kept]], sample, _OVERSAMPLING * count)
                        rule[rows[kept]] = Quadrature(*merge(*sample, count), errors[kept])
        return rule

    def _regrouped(self, x: Tensor, sample: _Sample, count: int) -> _Sample:
        """The sample merged into at most so many groups, with their pointwise depths."""
        s, weights = merge(*sample, min(count, sample[1].shape[1]))
        return s, weights, self.pointwise_depths(x, s)

    def pointwise_depths(self, x: Tensor, s: Tensor) -> Tensor:
        """Depths from the whole mixture's probability of failure at each of `n x n_s` values.

        `depths_of` is far cheaper, but takes the model to be equally uncertain at every value of
        S. That does not hold across several modes, or at the edge of a jump.
        """
        chances = self.predictive.probability(self.predictive.points(x, s))
        return torch.special.ndtri(chances.clamp(1e-300, 1 - 1e-16))

    def _allowed_error(self, rare: Tensor) -> Tensor:
        """For a τ that is asked for. Far below alpha, its first digit or two are all that count."""
        rare = rare.clamp_min(_FAINT * self.states.target)
        return _RELATIVE_ERROR * rare * (self.states.target / rare).clamp_min(1) ** _LAXNESS

    @staticmethod
    def _is_negligible(errors: Tensor, deviations: Tensor) -> Tensor:
        return errors <= _NEGLIGIBLE * deviations

    def _summarise(self, depths: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rare event's probability, the sum's error, and about the model's deviation of it."""
        deepest = depths.argmax(-1, keepdim=True)
        depths = depths.clamp(-9, 9)  # beyond, Φ is 0 or 1 and the exponential is slow
        chances, squares = torch.special.ndtr(depths), weights.square()
        # As `sample` makes the weights sum to 1, a constant part of the terms adds no error.
        constant = (squares * chances).sum(-1, keepdim=True) / squares.sum(-1, keepdim=True)
        errors = self.sampler.error(weights * (chances - constant))
        # A sample that shows no event does not rule it out: its nearest miss may stand for some.
        if isinstance(self.sampler, ScoreSampler):
            errors = errors.hypot(weights.gather(1, deepest)[:, 0] * (depths.amax(-1) <= 0))
        deviations = (weights * torch.exp(-depths.square() / 2)).sum(-1) / math.sqrt(2 * math.pi)
        return (weights * chances).sum(-1), errors, deviations


def depths_of(values: Tensor, margins: Margins) -> Tensor:
    """By how many of the model's deviations `k x n x n_s` limit states are in the rare event."""
    return (values / margins.deviations.T[..., None]).amax(0).clamp(-1e12, 1e12)


def _chunks(is_wanted: Tensor, size: int) -> tuple[Tensor, ...]:
    rows = is_wanted.nonzero()[:, 0]
    return rows.split(max(1, _CHUNK_POINTS // size)) if len(rows) else ()


def merge(s: Tensor, weights: Tensor, depths: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Merge each row's values of S into `count` groups of like depth, finest where it is near 0.

    A group keeps its whole weight, and its median stands for it. No group spans a depth of 0.
    """
    size = weights.shape[1]
    if size <= count:
        rows = torch.arange(count).clamp_max(size - 1)
        return s[:, rows], weights[:, rows] * (torch.arange(count) < size)
    order = descending(depths)
    depths, weights = depths.gather(1, order), weights.gather(1, order)
    # Three groups in five go to the values within about 2 deviations, where paths differ: some by
    # their number, and some by their weight, so that no heavy group changes side as a whole. The
    # rest are spread evenly. The cap keeps one value from being given several groups.
    nearness = 1 / (4 + depths.square())
    exposure = weights * torch.exp(-depths.clamp(-30, 30).square() / 8) + 1e-300
    shares = nearness / nearness.sum(-1, keepdim=True) + 1 / size
    shares = (shares + exposure / exposure.sum(-1, keepdim=True) / 2).clamp_max(2 / count)
    shares = shares.cumsum(-1)
    edges = torch.searchsorted(shares, torch.arange(1, count).double() / count * shares[:, -1:])
    zero = (depths > 0).sum(-1, keepdim=True)
    edges.scatter_(1, (edges - zero).abs().argmin(-1, keepdim=True), zero)
    edges = torch.cat([0 * zero, edges, 0 * zero + size], dim=-1).sort(-1).values
    cumulated = weights.cumsum(-1)
    at_edges = torch.nn.functional.pad(cumulated, (1, 0)).gather(1, edges)
    medians = torch.searchsorted(cumulated, (at_edges[:, 1:] + at_edges[:, :-1]) / 2)
    kept = order.gather(1, medians.maximum(edges[:, :-1]).clamp_max(size - 1))
    return s.gather(1, kept[..., None].expand(-1, -1, s.shape[-1])), at_edges.diff(dim=-1)
