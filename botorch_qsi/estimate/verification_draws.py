"""Where the runs that check one design are drawn: from the law, and from strata of S.

A large weighted sample stands for S. It is sorted by the density that the guided runs should have,
and cut into strata that each get one run, drawn by the law within it. The plain draws join the
strata that they fall in. A run's weight is its stratum's mass over the number of runs there, so the
weighted share of failures is unbiased for τ, however the model has sorted S.

A value's *rank* is the mass of S that the model puts nearer to failure. Under a sharp model, the
design fails where the rank is below τ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.integration.over_uncertain.limit_states import descending
from botorch_qsi.integration.over_uncertain.requirements import integrator_for
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.problem.requirement import RAREST_FAILURE
from botorch_qsi.utils.points import in_chunks

_VALUES_PER_RUN, _SIZES = 128, (8192, 65536)  # of the sample: a stratum's mass is good to a few %
_FAINTEST = 1e-4  # of alpha. To look farther into the tail would only risk crashes
_MOST = 0.8  # of the model's failures, whose ranks show how far they all reach
_FEWEST_VALUES = 12  # within that reach, so that a short list's worst value does not get every run


class Draws(NamedTuple):
    """`n` runs, and what the model says of them for each of `k` requirements.

    Attributes:
        s: `n x d_s`. The plain draws come first.
        weights: Of each run.
        masses: Of each run's stratum.
        is_expected: `k x n`: whether most of that stratum is expected to fail.
        ranks: `k x n`.
        taus: `k`: the model's τ, or the least that matters if it is below that.
        reaches: `k`: the rank up to which the model expects failures.
        errors: `k`: the standard error of τ that comes from the masses.
    """

    s: Tensor
    weights: Tensor
    masses: Tensor
    is_expected: Tensor
    ranks: Tensor
    taus: Tensor
    reaches: Tensor
    errors: Tensor


def draw(
    predictive: Predictive,
    x: Tensor,
    taus: Tensor,
    num_plain: int,
    num_guided: int,
    rng: np.random.Generator,
) -> Draws:
    """The runs at the `1 x d_x` design, whose `k` values of τ the model puts at `taus`."""
    dim, parts = predictive.problem.law.dim, predictive.by_requirement
    scores = torch.from_numpy(rng.standard_normal((num_plain, predictive.law.num_scores)))
    plain = predictive.law.from_scores(scores).clamp(*predictive.reach)[:, :dim]
    if not dim:
        ones, halves = x.new_ones(num_plain), x.new_full((len(parts), num_plain), 0.5)
        return Draws(
            plain, ones / num_plain, ones, halves > 1, halves, taus, 0 * taus + 1, 0 * taus
        )
    alphas = x.new_tensor([entry.alpha or 0 for entry in predictive.problem.requirements])
    taus = taus.maximum(_FAINTEST * alphas).clamp_min(RAREST_FAILURE)
    size = int(np.clip(_VALUES_PER_RUN * num_guided, *_SIZES))
    s, runs, views = _sample(parts, x, taus, plain, size, rng)
    ranks = torch.stack([view.ranks for view in views])
    reaches = x.new_tensor([view.reach for view in views])
    # Each requirement's sample is good in its own tail alone, so each value counts in one of them.
    owners = (ranks + reaches[:, None]).argmin(0, keepdim=True)
    masses = torch.stack([view.masses for view in views]).gather(0, owners)[0]
    strata = torch.zeros(len(s), dtype=torch.long)
    if num_guided:
        density = torch.stack([view.density() for view in views]).mean(0)
        strata, guided = _stratify(masses, density, num_guided, predictive.problem.stochastic, rng)
        runs = torch.cat([runs, guided])
    totals = strata.bincount(masses) if num_guided else x.new_ones(1)
    failing = torch.stack([strata.bincount(masses * view.chances) for view in views])
    within = strata[runs]
    return Draws(
        s[runs],
        totals[within] / within.bincount()[within],
        totals[within],
        (2 * failing > totals)[:, within],
        ranks[:, runs],
        taus,
        reaches,
        x.new_tensor([view.error for view in views]),
    )


@dataclass(frozen=True)
class _View:
    """The values of S, as one requirement's sample and the model see them."""

    masses: Tensor
    chances: Tensor  # of failure
    ranks: Tensor
    reach: float
    error: float

    def density(self) -> Tensor:
        """That of the guided runs, over the law's.

        Half of them cover the model's failures and as much again, which shows where failures end.
        A quarter follow the root of the chance of failure, which gives the least variance if the
        model is right. The rest give each decade of ranks its share, in case it is far from right.
        """
        edge = 1 / (1 + (self.ranks / (2 * self.reach)) ** 3)
        decades = 1 / (self.ranks + self.reach)
        likely = self.chances.sqrt() if self.chances @ self.masses > 0 else edge
        edge, likely, decades = (part / (part @ self.masses) for part in (edge, likely, decades))
        return edge / 2 + likely / 4 + decades / 4


def _sample(
    parts: list[Predictive],
    x: Tensor,
    taus: Tensor,
    plain: Tensor,
    size: int,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor, list[_View]]:
    """Distinct values of S, the places of the plain draws among them, and the views of them."""
    problem, samples = parts[0].problem, []
    for part, tau in zip(parts, taus.tolist(), strict=True):
        aimed = replace(part, alpha=min(tau, 0.5))
        integrator = integrator_for(aimed, seed=int(rng.integers(2**31)))
        s, weights, _ = integrator.sample(x, size)
        samples.append((s[0, :, : problem.law.dim], weights[0], integrator.sampler, tau))
    # Equal values must share a stratum, wherever they come from.
    drawn = [plain, *(sample[0] for sample in samples)]
    distinct, inverse = np.unique(torch.cat(drawn).numpy(), axis=0, return_inverse=True)
    s, views = torch.from_numpy(distinct), []
    of_plain, *places = torch.from_numpy(inverse.ravel()).split([*map(len, drawn)])
    rows = problem.space.rows(x, s)[0]
    for part, (_, weights, sampler, tau), at in zip(parts, samples, places, strict=True):
        masses = at.bincount(weights, minlength=len(s))
        chances = in_chunks(part.probability, rows, len(part.train_X))
        order = descending(_nearness(part, rows, masses))
        above, failing = masses[order].cumsum(0), (masses * chances)[order].cumsum(0)
        ranks = torch.empty_like(masses).index_copy(0, order, above - masses[order] / 2)
        reach = above[torch.searchsorted(failing, _MOST * failing[-1])].item() / _MOST
        # A τ that is too faint to matter may lie anywhere, by the model's far tails alone.
        reach = reach if 2 * failing[-1] > tau else tau
        reach = max(reach, above[masses[order] > 0][:_FEWEST_VALUES][-1].item())
        error = sampler.error((weights * chances[at])[None]).item()
        views.append(_View(masses, chances, ranks, min(reach, 1.0), error))
    return s, of_plain, views


def _nearness(predictive: Predictive, rows: Tensor, masses: Tensor) -> Tensor:
    """How near each row is to failure. It leaves out the model's doubt, which may be too small."""
    means = in_chunks(lambda X: predictive.lead.means(X).T, rows, len(predictive.train_X)).T
    spreads = ((means - (means @ masses)[:, None]).square() @ masses).sqrt().clamp_min(1e-100)
    return predictive.region.depth(means / spreads[:, None])


def _stratify(
    masses: Tensor, density: Tensor, count: int, may_repeat: bool, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Each value's stratum, and `count` values that are drawn from the strata."""
    order = descending(density)
    shares = (masses * density)[order]
    for _ in range(0 if may_repeat else count):  # one run of a value tells all
        shares = shares.clamp_max(shares.sum() / count)
    pointers = torch.arange(count, dtype=torch.double) / count * shares.sum()
    starts = torch.searchsorted(shares.cumsum(0), pointers, right=True)
    # A heavy value may begin several strata. They are one, with all their runs.
    starts, repeats = starts.unique(return_counts=True)
    places = (torch.searchsorted(starts, torch.arange(len(order)), right=True) - 1).relu()
    strata = torch.empty_like(order).index_copy(0, order, places)
    drawn = []
    for stratum, size in enumerate(repeats.tolist()):
        members = (strata == stratum).nonzero()[:, 0]
        chances = (masses[members] / masses[members].sum()).numpy()
        drawn.append(members[rng.choice(len(members), size, p=chances)])
    return strata, torch.cat(drawn)
