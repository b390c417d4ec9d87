"""A study's current state, kept in step with its file."""

from __future__ import annotations

import copy
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from botorch_qsi.campaign.checkpoint import Checkpoint
from botorch_qsi.campaign.locking import Locks
from botorch_qsi.campaign.migration import upgrade
from botorch_qsi.campaign.planner import SCATTER_IS_RISK, Planner, settings_from_record
from botorch_qsi.campaign.start import STARTS
from botorch_qsi.campaign.state import Run, State
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.stored_form import describe_changes
from botorch_qsi.utils.checks import as_count, as_variances, check_choice, check_type
from botorch_qsi.utils.labels import by_name
from botorch_qsi.utils.limits import MAX_OBSERVATIONS

PathLike = str | os.PathLike[str]


class Journal:
    """Every change to a study goes through here.

    Attributes:
        state: The runs so far.
        settings: The study's arguments, as its file holds them.
        locks: Whoever reads the state in order to change it holds `locks.state` meanwhile.
    """

    def __init__(
        self, state: State, settings: dict[str, Any], checkpoint: Checkpoint | None = None
    ) -> None:
        self.state, self.settings, self._checkpoint = state, settings, checkpoint
        self._unsaved: Tensor | None = None
        self.locks = Locks()

    def __deepcopy__(self, memo: dict[int, Any]) -> Journal:
        """A copy has no file, so that it cannot write over the original's."""
        return Journal(copy.deepcopy(self.state, memo), copy.deepcopy(self.settings, memo))

    @property
    def path(self) -> Path | None:
        return self._checkpoint.path if self._checkpoint else None

    def change(self, state: State) -> None:
        """Go to a state that can be had again. If it cannot be written, nothing changes."""
        self._write(state := state.concluded())
        self.state = state

    def record(self, runs: list[Run], told: Tensor | None = None) -> None:
        """Add finished runs. They are dear, so they stay in memory if they cannot be written.

        `told` is the table of points and results that they were made from, for `holds_unsaved`.
        """
        size = len(self.state.results) + len(runs)
        as_count(size, "the number of results", MAX_OBSERVATIONS, least=0)
        self.state = self.state.with_runs(runs)  # kept even if concluding a check is interrupted
        self.state = self.state.concluded()
        if told is not None:
            self._unsaved = told
        self._write(self.state)

    def holds_unsaved(self, told: Tensor) -> bool:
        """Whether this table was the last one recorded, and its write failed."""
        return self._unsaved is not None and torch.equal(self._unsaved, told)

    def save(self, path: PathLike | None = None, overwrite: bool = False) -> None:
        """Write the study. With a `path`, that becomes its file."""
        checkpoint = self._checkpoint
        if path is not None and Checkpoint(path).path != self.path:
            checkpoint = Checkpoint(path)
        if checkpoint is None:
            raise ValueError("The study has no file yet: give a `path`.")
        checkpoint.write({"settings": self.settings, **self.state.to_record()}, overwrite)
        self._checkpoint, self._unsaved = checkpoint, None

    def _write(self, state: State) -> None:
        if self._checkpoint is not None:
            self._checkpoint.write({"settings": self.settings, **state.to_record()})
        self._unsaved = None


@dataclass(frozen=True)
class SavedStudy:
    """What a study file holds: the `arguments` of `Study`, and what no argument can give."""

    arguments: dict[str, Any]
    start: str
    state: State
    checkpoint: Checkpoint
    is_revised: bool = False

    @classmethod
    def read(cls, path: PathLike) -> SavedStudy:
        """Read and check a file."""
        checkpoint = Checkpoint(path)
        record = checkpoint.read()
        try:
            record = upgrade(record)
            settings, state = record["settings"], State.from_record(record)
            check_choice(settings["start"], "start", STARTS)
            arguments = settings_from_record(settings)
            Planner(state.problem, **arguments)  # refuses a setting that is out of range
            arguments["noise_variance"] = read_noise(state.problem, settings["noise_variance"])
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{checkpoint.path} is damaged: {cause}") from error
        return cls(arguments, settings["start"], state, checkpoint)

    def on(self, problem: QSIProblem, *, revise: bool = False) -> SavedStudy:
        """With the user's own problem. It must be the file's, unless the study is to be revised."""
        check_type(problem, "problem", QSIProblem)
        old, path = self.state.problem, self.checkpoint.path
        if not (changed := describe_changes(old, problem)):
            return replace(self, state=replace(self.state, problem=problem))
        if not revise:
            raise ValueError(
                f"{path} holds a different problem: `problem` differs in {changed} To go on with "
                "its runs under the new one, use `Study.open(path, problem, revise=True)`. Only "
                "to look at another alpha or other specs, use `study.estimate(alpha=, specs=)`."
            )
        try:
            state = self.state.revised(problem)
        except ValueError as error:
            raise ValueError(f"{path} is left as it is. {error}") from None
        before = dict(zip(old.output_names, self.arguments["noise_variance"].tolist(), strict=True))
        noise = [before.get(name, 0.0) for name in problem.output_names]
        arguments = self.arguments | {"noise_variance": noise}
        if problem.stochastic:  # what was called noise is now risk
            arguments |= {"noisy": False, "noise_variance": 0.0}
        if _kind_of_runs(old) != _kind_of_runs(problem):  # they need another start
            arguments["num_initial"] = None
        return replace(self, arguments=arguments, state=state, is_revised=True)

    def with_arguments(self, changed: dict[str, Any]) -> SavedStudy:
        """With other settings, under which the last fits no longer hold."""
        state = replace(self.state, warm_start=(), streaks={})
        return replace(self, arguments=self.arguments | changed, state=state)


def read_noise(problem: QSIProblem, variance: Any) -> Tensor:
    """The `m` noise variances, from one number, or one for each output by position or by name."""
    one_result = torch.zeros(1, len(problem.output_names))
    variance = by_name(variance, problem.output_names, "noise_variance")
    variances = as_variances(variance, "noise_variance", one_result)[0]
    if problem.stochastic and variances.any():
        raise ValueError(SCATTER_IS_RISK.format("`noise_variance`"))
    return variances


def _kind_of_runs(problem: QSIProblem) -> tuple[bool, int]:
    return problem.stochastic, len(problem.fidelity.values) if problem.fidelity else 1
