"""Turn an acquisition function into the next points, away from where the simulator fails."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.optim import optimize_acqf_discrete
from torch import Tensor

from botorch_qsi.campaign.batch import Batch, at_level, level_costs, levels_of
from botorch_qsi.campaign.domain import Domain
from botorch_qsi.campaign.state import SAME_POINT, State
from botorch_qsi.models.outputs.crashes import fit_crashes
from botorch_qsi.utils.points import in_chunks

# The probability of a crash that a run may have. Where a crash is a failure, the edge of the
# crashes is part of what is to be found, and only a sure crash is avoided.
_MAX_CRASH_RISK, _MAX_RISK_IF_CRASH_FAILS = 0.3, 0.95
_BESIDE_A_CRASH = 0.03  # the distance in the unit cube within which a crash is taken to recur
_MAX_EVALUATED = 2**16  # candidates at once: all, as our criteria bound their own memory


def propose(
    acqf: Any, batch: Batch, state: State, seed: int, domain: Domain, begun: Tensor | None = None
) -> Tensor:
    """The batch's `q x d` points: a greedy choice among the acquisition function's candidates.

    Args:
        acqf: An acquisition function. If it has no `candidates()`, uniform points stand in.
        batch: How many points, and at what cost.
        state: The runs so far.
        seed: Makes the choice deterministic.
        domain: Where the points may lie.
        begun: The batch's first points, if some are chosen already.
    """
    problem, pending = state.problem, state.points(state.waiting)
    X, choices = pending[:0] if begun is None else begun, pending[:0]
    if not hasattr(acqf, "X_pending"):
        acqf.X_pending = None  # BoTorch's base class leaves it unset
    # A point that is no longer allowed may never be run, so no choice counts on its result.
    pending = pending[Domain(problem, domain.constraint).contains(pending)]
    risk = _crash_risk(state) if state.failures else None
    while not batch.is_full(problem, X):
        if len(taken := torch.cat([pending, X])):
            acqf.set_X_pending(taken)
        fits = batch.fits(level_costs(problem), problem.cost(X))
        choices = choices[fits[levels_of(problem, choices)]]
        if not len(choices):  # with more points pending, the acquisition function offers others
            choices = _choices(acqf, state, taken, int(fits.sum()) - 1, risk, seed, domain)
            seed += 1
        best = optimize_acqf_discrete(acqf, 1, choices, max_batch_size=_MAX_EVALUATED)[0].detach()
        X = torch.cat([X, best])
        if not problem.stochastic:
            choices = choices[(choices != best).any(-1)]
    return X


def _choices(
    acqf: Any,
    state: State,
    pending: Tensor,
    finest: int,
    risk: Callable[[Tensor], Tensor] | None,
    seed: int,
    domain: Domain,
) -> Tensor:
    """The candidates that may be run, at levels up to `finest`. There is always one."""
    problem, space = state.problem, state.problem.space
    spare = domain.hold(at_level(problem, domain.uniform(seed), finest))
    choices = domain.keep(acqf.candidates()) if hasattr(acqf, "candidates") else spare
    choices = choices[levels_of(problem, choices) <= finest]
    if not problem.stochastic:
        # With columns held, a candidate may fall on a point that was already run.
        unwanted = state.points([*state.dropped, *(state.runs if domain.held else ())])
        unwanted = torch.cat([unwanted, pending]) if domain.held else unwanted
        choices = choices[(space.distances(choices, unwanted) > SAME_POINT).all(-1)]
        choices = choices[(space.distances(choices, pending) > 0).all(-1)]
    if risk is not None:
        risks = risk(spare)
        allowed = torch.full((len(choices),), _MAX_CRASH_RISK, dtype=torch.double)
        if problem.crash_fails:
            allowed[space.is_last_level(choices)] = _MAX_RISK_IF_CRASH_FAILS
        # Each further crash in a row halves the risk taken, so only an outage makes a long row.
        allowed /= 2 ** max(state.crashes_in_a_row - 1, 0)
        if problem.stochastic:
            # A crash may be the luck of the draw. Only the risk beyond the least counts, and any
            # risk r is taken at a share (1 - r)² of the asks, so that no point is barred for ever.
            luck = 1 - np.random.default_rng([seed, 1]).random() ** 0.5
            allowed = risks.min() + (1 - risks.min()) * allowed.clamp_min(luck)
        choices, spare = choices[risk(choices) < allowed], spare[risks.argsort(stable=True)]
    return choices if len(choices) else spare[: 1 + (len(spare) - 1) // 4]


def _crash_risk(state: State) -> Callable[[Tensor], Tensor]:
    """The probability of a crash, by a classifier for each level that has had one.

    Unless runs scatter, it is 1 right beside a crash, whatever its cause.
    """
    problem, alone = state.problem, state.problem.without_fidelity
    worked, failed = state.points(state.results), state.points(state.failures)
    by_level = {}
    for level in levels_of(problem, failed).unique().tolist():
        good, bad = (X[levels_of(problem, X) == level, : alone.dim] for X in (worked, failed))
        # A level that has only ever crashed is judged against the runs of the others.
        by_level[level] = (
            fit_crashes(alone, good if len(good) else worked[:, : alone.dim], bad),
            bad,
        )

    def risk(X: Tensor) -> Tensor:
        risks = X.new_zeros(len(X))
        for level, (latent, crashed) in by_level.items():
            if not (is_at := levels_of(problem, X) == level).any():
                continue
            mean, variance = latent.marginals(points := X[is_at, : alone.dim])
            risks[is_at] = torch.special.ndtr(mean / (variance + latent.new_noise).sqrt())
            if not problem.stochastic:
                is_beside = alone.space.distances(points, crashed).amin(-1) < _BESIDE_A_CRASH
                risks[is_at] = risks[is_at].maximum(is_beside)
        return risks

    return lambda X: in_chunks(risk, X, len(failed))
