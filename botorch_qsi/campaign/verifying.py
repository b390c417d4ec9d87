"""A campaign that can also check one design by fresh runs, which it stores like any others."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.campaign.campaign import Campaign
from botorch_qsi.campaign.runner import Runner
from botorch_qsi.campaign.state import Check, State
from botorch_qsi.campaign.stopping import StoppingRule
from botorch_qsi.campaign.workers import DaskClient, Workers
from botorch_qsi.estimate.queries import read_one_design
from botorch_qsi.estimate.verification import count_runs
from botorch_qsi.estimate.verification_evidence import design_of, is_same_design
from botorch_qsi.estimate.verification_result import VerificationResult
from botorch_qsi.problem.inputs.constraint import ASK_AGAIN
from botorch_qsi.utils.limits import MAX_OBSERVATIONS
from botorch_qsi.utils.points import in_chunks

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
        same call finishes it. Once it is finished, that call makes a new one; but a script
        that `Study.open` resumes gets the verdicts of the checks that it had already finished.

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
        with self._journal.locks.loop:
            with self._journal.locks.state:
                if self.problem.space.lacks_constraint:
                    raise ValueError(ASK_AGAIN)
                x = read_one_design(self.problem, design)[0]
                count = count_runs(self.problem, runs, exact, MAX_OBSERVATIONS)
                state, check = self._state, self._unfinished_check(x, count, exact)
                if check is None and (earlier := self._replayed(x, count, exact)):
                    return earlier
                if check is None:
                    state, check = self._new_check(design, runs, exact)
                queue = [run for run in state.waiting if run.number in check.numbers]
                runner = Runner(
                    self._journal,
                    self._planner,
                    None,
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
        # Other threads may have finished other checks meanwhile, or abandoned this one.
        after = self._state
        if any(other.first == check.first for other in after.checks):
            raise ValueError(f"The limit of {MAX_OBSERVATIONS} results has cut the check short.")
        for verdict in reversed(after.verdicts[len(state.verdicts) :]):
            if self._is_of(verdict, x, count, exact):
                return verdict
        raise ValueError("A run of the check was abandoned, so it has no verdict.")

    def _is_of(self, verdict: VerificationResult, x: Tensor, count: int, exact: bool) -> bool:
        return (
            verdict.is_current
            and verdict.num_runs == count
            and (verdict.num_plain == count or not exact)
            and bool(is_same_design(self.problem, design_of(verdict, self.problem), x))
        )

    def _replayed(self, x: Tensor, count: int, exact: bool) -> VerificationResult | None:
        """The verdict that this call gave before its script was cut short in a later step."""
        if any(run.number in self._left_pending for run in self._state.waiting):
            for index in self._earlier_verdicts:
                if self._is_of(verdict := self.verifications[index], x, count, exact):
                    self._earlier_verdicts.remove(index)
                    return verdict
        return None

    def _unfinished_check(self, x: Tensor, count: int, exact: bool) -> Check | None:
        """The one that these arguments began."""
        for check in self._state.checks:
            begun = check.verification
            is_alike = len(begun.X) == count and (begun.is_plain.all() or not exact)
            if is_alike and is_same_design(self.problem, begun.x, x):
                return check
        return None

    def _new_check(self, design: Any, runs: int | None, exact: bool) -> tuple[State, Check]:
        """A check, and a state in which its runs are pending."""
        state = self._state
        count = count_runs(self.problem, runs, exact, MAX_OBSERVATIONS - len(state.results))
        seed = np.random.default_rng([self.seed, state.last_number, _CHECKS]).integers(2**31)
        verification = self.estimate().verification(design, count, exact, seed=int(seed))
        if not self.problem.stochastic and (self._planner.noisy or self.train_Yvar.any()):
            verification = verification.with_noise(self._noise_at(verification.X))
        check = Check(state.last_number + 1, verification)
        state = self._planner.with_pending(state, verification.X)
        return replace(state, checks=(*state.checks, check)), check

    @torch.no_grad()
    def _noise_at(self, X: Tensor) -> Tensor:
        """The model's `n x m` variances of measurement noise at `n x d` points."""
        posterior: Callable[..., Any] = self.model.posterior

        def variances(points: Tensor) -> Tensor:
            measured = posterior(points[:, None], observation_noise=True).variance
            return (measured - posterior(points[:, None]).variance)[:, 0].clamp_min(0)

        return in_chunks(variances, X, len(self.train_X))
