"""Begin a campaign, save it, and open it again: as it was, or under a revised problem."""

from __future__ import annotations

from collections.abc import Callable
from itertools import compress
from typing import Any, Self

from botorch_qsi.acquisition import QSISUR
from botorch_qsi.campaign.checkpoint import Checkpoint
from botorch_qsi.campaign.journal import Journal, PathLike, SavedStudy, read_noise
from botorch_qsi.campaign.locking import locked
from botorch_qsi.campaign.planner import Planner
from botorch_qsi.campaign.record import Record
from botorch_qsi.campaign.state import Run, State
from botorch_qsi.integration.over_designs.objective import DesignFunction
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import warn


class PersistentRecord(Record):
    """A record with its settings and its file. `Study` gives the arguments."""

    def __init__(
        self,
        problem: QSIProblem,
        *,
        seed: int | None = None,
        path: PathLike | None = None,
        overwrite: bool = False,
        acquisition: Callable[..., Any] = QSISUR,
        family: str = "auto",
        noisy: bool = False,
        noise_variance: Any = 0.0,
        num_initial: int | None = None,
        clipping: bool | None = None,
        _saved: SavedStudy | None = None,
    ) -> None:
        start = _saved.start if _saved else None
        planner = Planner(problem, seed, acquisition, family, noisy, num_initial, start, clipping)
        self.noise_variance = read_noise(problem, noise_variance)
        settings = {**planner.to_record(), "noise_variance": self.noise_variance.tolist()}
        state, checkpoint = (_saved.state, _saved.checkpoint) if _saved else (State(problem), None)
        super().__init__(planner, Journal(state, settings, checkpoint))
        # The runs that were pending when `open` read the file, and the verdicts that it held.
        self._left_pending: set[int] = set()
        self._earlier_verdicts: list[int] = []
        if path is not None:
            self.save(path, overwrite=overwrite)

    @locked
    def save(self, path: PathLike | None = None, *, overwrite: bool = False) -> None:
        """Write the study now. With a `path`, that becomes the study's file."""
        self._journal.save(path, overwrite)

    @classmethod
    def open(
        cls, path: PathLike, problem: QSIProblem, *, revise: bool = False, **settings: Any
    ) -> Self:
        """Go on from the file if it exists, and else create it. So a script can be run again.

        Args:
            path: The file.
            problem: The problem. One that is not the file's is refused, unless `revise`.
            revise: Go on with all the runs under other limits, risks, ranges, laws, constraint or
                settings. What cannot be carried over is refused, and the file is left as it is.
            **settings: Those of `Study`. One that is not the file's is refused, unless `revise`.
                The seed never changes.
        """
        wanted = cls(problem, **settings)
        if settings.get("overwrite") or not Checkpoint(path).path.exists():
            wanted.save(path, overwrite=settings.get("overwrite", False))
            return wanted
        saved = SavedStudy.read(path).on(problem, revise=revise)
        study = cls._from_saved(saved, settings.get("acquisition"))
        before, given = study._journal.settings, wanted._journal.settings
        changed = [k for k in before if settings.get(k) is not None and before[k] != given[k]]
        for name in changed:
            if name == "seed" or not revise:
                advice = "" if name == "seed" else " To change it, add `revise=True`."
                raise ValueError(
                    f"{study.path} has {name}={before[name]!r}, not {given[name]!r}.{advice}"
                )
        if changed or saved.is_revised:
            saved = saved.with_arguments({name: settings[name] for name in changed})
            study = cls._from_saved(saved, settings.get("acquisition"))
            study._warn_of_barred_runs()
            study.save()
        else:
            study._left_pending = {run.number for run in saved.state.waiting}
            study._earlier_verdicts = list(range(len(saved.state.verdicts)))
        return study

    @classmethod
    def load(
        cls,
        path: PathLike,
        problem: QSIProblem | None = None,
        *,
        acquisition: Callable[..., Any] | None = None,
        constraint: DesignFunction | None = None,
    ) -> Self:
        """Open a study file, to go on from where it stopped.

        Args:
            path: The file.
            problem: If given, it must be the file's problem, and is used in its place.
            acquisition: Replaces the saved choice. Your own must be given again before `ask`, as
                the file holds only its name.
            constraint: The problem's own, which no file holds. It is needless with `problem`.
        """
        saved = SavedStudy.read(path)
        if constraint is not None:
            saved.state.problem.restore_constraint(constraint)
        return cls._from_saved(saved if problem is None else saved.on(problem), acquisition)

    @classmethod
    def _from_saved(cls, saved: SavedStudy, acquisition: Callable[..., Any] | None) -> Self:
        given: dict[str, Any] = {} if acquisition is None else {"acquisition": acquisition}
        return cls(saved.state.problem, **saved.arguments | given, _saved=saved)

    def _due(self, constraint: DesignFunction | None = None) -> list[Run]:
        """The pending runs that may still be made."""
        state, X = self._state, self.pending_X
        # A check draws from the whole law, and so may go beyond the default box of S.
        is_checking = [*map(state.is_checking, state.waiting)]
        X[is_checking] = X[is_checking].clamp(*self.problem.bounds)
        is_due = self._planner.domain(constraint).contains(X)
        return list(compress(self._state.waiting, is_due))

    def _warn_of_barred_runs(self) -> None:
        due = {run.number for run in self._due()}
        if barred := [run.number for run in self._state.waiting if run.number not in due]:
            warn(
                f"The pending runs {barred} lie outside the revised problem, so `run` will not "
                "make them. Tell their results if they are under way, and else `abandon` them."
            )
