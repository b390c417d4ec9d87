"""The limit-state functions: `k` values, of which one is positive where the rare event happens.

The rare event is failure if alpha is at most 1/2, and else success. If it is the outside of C's
box, each limit gives a failure mode with a function of its own: the excess over it. If it is the
inside, there is one function: the least distance to a limit.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_qsi.fantasies.counting import with_ties
from botorch_qsi.predictive.member import Member
from botorch_qsi.predictive.predictive import Predictive

_LEAST_BETA = 0.3  # at alpha = 1/2 the design point is the origin, which gives no direction
_UNION_HEADROOM = 4.0  # on a mode's probability, whose tail is also taken to fall half as fast
_POINTS_AT_ONCE = 8192  # whose coordinates stay in the processor's cache
_NUM_SCALING_POINTS = 63  # scales need only be right to some tens of per cent


class LimitStates:
    """The limit-state functions under the mean of the model's lead member.

    Attributes:
        sign: 1 if the rare event is failure, and else -1.
        target: The rare event's probability on the boundary of Γ.
        beta: That probability as a normal score, the reliability index β.
    """

    def __init__(self, predictive: Predictive) -> None:
        self.predictive, alpha = predictive, with_ties(predictive.alpha)
        self.sign = 1 if predictive.alpha <= 0.5 else -1
        self.target = alpha if self.sign > 0 else 1 - alpha
        self.beta = max(float(-special.ndtri(self.target)), _LEAST_BETA)
        self._is_outside = predictive.region.is_complement == (self.sign > 0)
        # Several limits are divided by their spread over the space, so that they can be compared.
        self._scales = torch.ones(1, dtype=torch.double)
        problem = predictive.problem
        if predictive.num_limits > 1 or len(problem.requirements) > 1:
            points = problem.space.from_built(problem.space.typical[:_NUM_SCALING_POINTS])
            means, deviations = predictive.envelope(points)
            self._scales = (means.std(-1) + deviations.mean(-1)).clamp_min(1e-12)

    def values(self, x: Tensor, s: Tensor) -> Tensor:
        """`k x n_x x n_s`, for values of S that the designs share or that each has to itself."""
        return self._values_under(self.predictive.lead, self.predictive.points(x, s))

    def by_component(self, x: Tensor, s: Tensor) -> Tensor:
        """`K x k x n_x x n_s`: the values under each mixture component's mean, on one scale."""
        points = self.predictive.points(x, s)
        return torch.stack([self._values_under(part, points) for part in self.predictive.members])

    def _values_under(self, component: Member, points: Tensor) -> Tensor:
        parts = points.flatten(0, 1).split(_POINTS_AT_ONCE)
        means, lead = torch.cat([*map(component.means, parts)], dim=-1), self.predictive.lead
        if component is not lead:
            means = component.convert(means, lead).clamp(-1e100, 1e100)
        values = self._per_mode(means, points)
        return values if self._is_outside else -values

    def mixture_values(self, x: Tensor, s: Tensor, deviations: Tensor) -> Tensor:
        """The values at which one Gaussian gives the event the probability that the mixture does.

        Each component is taken to have the `k x n_x` standard deviations given.
        """
        scores = self.by_component(x, s) / deviations[..., None]
        chances = torch.special.ndtr(scores.clamp(-9, 9)).movedim(0, -1) @ self.predictive.weights
        # Far into a tail, the component that is nearest to the limit decides.
        mixed = torch.special.ndtri(chances.clamp(1e-15, 1 - 1e-15))
        return mixed.clamp(*scores.aminmax(dim=0)) * deviations[..., None]

    def moments(self, x: Tensor, s: Tensor, of_lead: bool = False) -> tuple[Tensor, Tensor]:
        """The values and their standard deviations, which allow for all members or for the lead."""
        points = self.predictive.points(x, s)
        moments = self.predictive.lead.of_a_run if of_lead else self.predictive.envelope
        means, deviations = moments(points.flatten(0, 1))
        values = self._per_mode(means, points)
        return (values if self._is_outside else -values), self._per_mode(deviations, points)

    def own_moments(self, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """As `moments`, for `n_x x k x n_s` values of S: each function at its own only."""
        if s.shape[1] == 1:
            return self.moments(x, s[:, 0])
        parts = [
            torch.cat(mode.envelope(mode.points(x, values).flatten(0, 1))) / scale
            for mode, values, scale in zip(self._modes, s.unbind(1), self._scales, strict=True)
        ]
        means, deviations = torch.stack(parts).view(len(parts), 2, len(x), -1).unbind(1)
        return means, deviations

    @cached_property
    def _modes(self) -> list[Predictive]:
        """The model of each limit alone, which has only the latents that it needs."""
        members = self.predictive.members
        return [
            replace(self.predictive, members=[member.subset([h]) for member in members])
            for h in range(self.predictive.num_limits)
        ]

    def _per_mode(self, excesses: Tensor, points: Tensor) -> Tensor:
        excesses = excesses / self._scales[:, None]
        return (excesses if self._is_outside else excesses.amax(0)).view(-1, *points.shape[:2])

    def excess_shifts(self, shifts: Tensor) -> Tensor:
        """The `n x h` changes of the excesses that add `n x k` shifts to the functions."""
        return (shifts if self._is_outside else -shifts) * self._scales

    def quantile(self, values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Along the last axis, the value that has the weight `target` above it, and its index."""
        order = descending(values)
        above = weights.expand_as(values).gather(-1, order).cumsum(-1)
        index = order.gather(-1, (above[..., :-1] <= self.target).sum(-1, keepdim=True))
        return values.gather(-1, index)[..., 0], index[..., 0]

    def distance(self, scores: Tensor, weights: Tensor) -> Tensor:
        """By how many of the model's deviations each of `n` designs is outside Γ.

        Args:
            scores: `h x n x n_s` scores of the excesses, at each design's values of S.
            weights: The probabilities of those values.
        """
        depths = self.sign * self.predictive.region.depth(scores)
        return self.sign * self.quantile(depths, weights)[0]

    def union_error(self, highest: Tensor, deviations: Tensor, spreads: Tensor) -> Tensor:
        """How far the other modes may raise each quantile. All arguments are `k x n`.

        Together, j modes multiply the probability by at most j, and in a normal tail that moves the
        quantile by log(j) / β of the spread over S. Below β = 1.2 that rule overstates the move.
        A mode counts in j by the probability that it may have, generously, over the target.

        Args:
            highest: The most that each mode's own quantile may be, under the model's mean.
            deviations: The model's.
            spreads: Each function's standard deviation over S.
        """
        beta = max(self.beta, 1.2)
        scores = (highest + (beta + 2) * deviations) / spreads.clamp_min(1e-100)
        shares = (_UNION_HEADROOM * torch.exp(self.beta * scores / 2)).clamp_max(1)
        return spreads * (shares.sum(0) - shares).log1p() / beta


def descending(values: Tensor) -> Tensor:
    """The order along the last axis. NumPy sorts many times faster than torch."""
    return torch.from_numpy(np.argsort(-values.numpy(), axis=-1))
