"""The public `Study`: a campaign that can also state its answer and write its report."""

from __future__ import annotations

import html
from pathlib import Path
from typing import Any

from botorch_qsi.campaign.journal import PathLike
from botorch_qsi.campaign.locking import locked
from botorch_qsi.campaign.variation import lack_of_variation
from botorch_qsi.campaign.verifying import VerifyingCampaign
from botorch_qsi.problem import wording
from botorch_qsi.problem.inputs.constraint import ASK_AGAIN


class Study(VerifyingCampaign):
    """The loop: a space-filling start, then fit, choose and evaluate in turn.

    Args:
        problem: The problem.
        seed: Makes the study deterministic, given the order in which results are told.
        path: A JSON file that is rewritten at every change. `Study.load` goes on from it.
        overwrite: Replace a file that is already at `path`.
        acquisition: One of our acquisition classes, or anything that can be called as
            `acquisition(model, problem, seed=...)` to give a BoTorch acquisition function.
        family: The surrogate's family, as in `fit_surrogate`.
        noisy: Estimate the simulator's noise.
        noise_variance: The known noise variance, a number or one per output, of results that are
            told without their own.
        num_initial: The size of the space-filling start, told data included. By default it is
            2 to 3 times the number of inputs, or 10 times with `family="paper"`; and at least twice
            the number of names of any category. A stochastic problem gets 10 for each input, and at
            least 30. With a fidelity it counts runs at all levels, most of them coarse.
        clipping: Whether results that tie at an extreme only bound the output, as in
            `fit_surrogate`.
    """

    @locked
    def summary(self) -> str:
        """The runs so far, the answer and how far to trust it, in a few lines."""
        problem, state = self.problem, self._state
        lines = [
            wording.question(problem),
            f"{len(state.results)} results, {len(state.failures)} crashed, "
            f"{len(state.waiting)} pending.",
        ]
        if (fidelity := problem.fidelity) is not None:
            levels = fidelity.index(self.train_X[:, -1]).tolist()
            counts = (f"{levels.count(i)} at {level}" for i, level in enumerate(fidelity.stated))
            lines[-1] += (
                f" By {fidelity.name}, the results are {', '.join(counts)}. All runs cost as much "
                f"as {self.spent:.4g} at the last level."
            )
        if problem.space.lacks_constraint:
            lines.append(ASK_AGAIN)
        elif state.supports_a_model:
            lines.append(self.estimate().summary())
        elif fidelity is not None:
            lines.append("There is no answer yet: it needs 2 results at the last level.")
        lines += filter(None, [lack_of_variation(state)])
        lines += map(str, state.verdicts)
        for check in state.checks:
            left = sum(run.number in check.numbers for run in state.waiting)
            lines.append(
                f"{check.verification} has {left} to go, and the answer leaves them all out until "
                "then. The same call of `verify` finishes it."
            )
        return "\n".join(lines)

    @locked
    def report(self, path: PathLike, **options: Any) -> Path:
        """Write one HTML page that needs no network. It takes `best_design`'s arguments."""
        from botorch_qsi.report import write_report  # matplotlib is an optional extra

        return write_report(self, path, **options)

    def _repr_html_(self) -> str:
        return "".join(f"<p>{html.escape(line)}</p>" for line in self.summary().splitlines())
