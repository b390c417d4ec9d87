"""A campaign that can also check one design by fresh runs, which it stores like any others."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_qsi.campaign.campaign import Campaign
from botorch_qsi.campaign.runner import Runner
from botorch_qsi.campaign.state import Check, State
from botorch_qsi.campaign.stopping import StoppingRule
from botorch_qsi.campaign.workers import DaskClient, Workers
from botorch_qsi.estimate.queries import read_one_design
from botorch_qsi.estimate.verification import count_runs
from botorch_qsi.estimate.verification_evidence import is_same_design
from botorch_qsi.estimate.verification_result import VerificationResult
from botorch_qsi.problem.inputs.constraint import ASK_AGAIN
from botorch_qsi.utils.limits import MAX_OBSERVATIONS

_CHECKS = 2**31 + 1  # sets the stream of the checks' seeds apart from the study's others


class VerifyingCampaign(Campaign):
    """A campaign with `verify`. `Study` gives the arguments."""

    def verify(
        self,
        simulator: Callable[..., Any],
        design: Any = None,
        runs: int | None = None,
        exact: bool = False,
        *,
        batch_size: int | None = None,
        executor: Executor | DaskClient | None = None,
        max_failures: int = 8,
        progress: bool = False,
    ) -> VerificationResult:
        """Check one design by fresh runs, at the last level of any fidelity.

        The runs join the study, and the verdict joins `verifications`. If a check is cut short, the
        same call finishes it. Once it is finished, that call makes a new one.

        Args:
            simulator: As in `run`. A crash counts as a failure.
            design: Its nominal values, or what `best_design` gave. One fixed design needs none.
            runs: 60 by default. With `exact`, as many as show τ <= alpha at 95% if none fails.
            exact: Draw every run from the law itself, and give the Clopper-Pearson interval.
                Otherwise a quarter are, or half if the problem is stochastic, and the model guides
                the rest to where the design may fail. The estimate is unbiased either way.
            batch_size: As in `run`.
            executor: Likewise.
            max_failures: Likewise.
            progress: Likewise.
        """
        workers = Workers(self.problem, simulator, executor)
        state, check = self._check_for(design, runs, exact)
        queue = [run for run in state.waiting if run.number in check.numbers]
        runner = Runner(
            self._journal,
            self._planner,
            lambda batch: [],  # the budget holds the queue and no more
            workers,
            StoppingRule(self.problem, None, None),
            queue=queue,
            noise=self.noise_variance.tolist(),
            budget=state.spent + len(queue),
            batch_size=batch_size,
            max_failures=max_failures,
        )
        self._journal.change(state)
        runner.run(progress)
        if any(other.first == check.first for other in self._state.checks):
            raise ValueError(f"The limit of {MAX_OBSERVATIONS} results has cut the check short.")
        return self._state.verdicts[-1]

    def _check_for(self, design: Any, runs: int | None, exact: bool) -> tuple[State, Check]:
        """The unfinished check that these arguments began, or a new one; and a state with it."""
        state, problem = self._state, self.problem
        if problem.space.lacks_constraint:
            raise ValueError(ASK_AGAIN)
        x = read_one_design(problem, design)
        count = count_runs(problem, runs, exact, MAX_OBSERVATIONS)
        for check in state.checks:
            begun = check.verification
            is_alike = len(begun.X) == count and (begun.is_plain.all() or not exact)
            if is_alike and is_same_design(problem, begun.x, x[0]):
                return state, check
        count_runs(problem, runs, exact, MAX_OBSERVATIONS - len(state.results))
        seed = np.random.default_rng([self.seed, state.last_number, _CHECKS]).integers(2**31)
        verification = self.estimate().verification(design, count, exact, seed=int(seed))
        check = Check(state.last_number + 1, verification)
        state = self._planner.with_pending(state, verification.X)
        return replace(state, checks=(*state.checks, check)), check
