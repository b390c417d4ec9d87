"""Which points come next, given a study's state. `Study` and the Ax node both ask here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from botorch_qsi.acquisition import EEM, QSISUR, STRATEGIES
from botorch_qsi.campaign.batch import Batch
from botorch_qsi.campaign.domain import Domain
from botorch_qsi.campaign.proposal import propose
from botorch_qsi.campaign.start import STARTS, Start, default_size, fill_space
from botorch_qsi.campaign.state import Failure, Run, State
from botorch_qsi.integration.over_designs.objective import DesignFunction, Objective
from botorch_qsi.models import Surrogate, fit_surrogate
from botorch_qsi.models.averaging.selection import FAMILIES
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.diagnostics import units_checked
from botorch_qsi.problem.inputs.constraint import ASK_AGAIN
from botorch_qsi.problem.seeds import SEED, draw_seed, has_seeds
from botorch_qsi.utils.checks import as_count, as_seed, check_choice, check_type
from botorch_qsi.utils.limits import MAX_BATCH, MAX_OBSERVATIONS

SCATTER_IS_RISK = (
    "With `stochastic=True` all scatter counts as risk, so none can be an error of measurement: "
    "leave out {}."
)
_JOINT_SPACE = [kind for kind in STRATEGIES.values() if kind not in (QSISUR, EEM)]  # take no goal
_SEEDS = 2**31  # sets the stream of the runs' seeds apart from that of the asks


class Planner:
    """A space-filling start, then fit and choose in turn. `Study` describes the arguments.

    `start` is `"mass"`, to follow the law, or `"box"`, to fill `problem.bounds` as the paper does.
    """

    def __init__(
        self,
        problem: QSIProblem,
        seed: int | None,
        acquisition: Callable[..., Any],
        family: str,
        noisy: bool,
        num_initial: int | None,
        start: str | None = None,
        clipping: bool | None = None,
    ) -> None:
        check_type(problem, "problem", QSIProblem)
        if not callable(acquisition):
            raise ValueError(f"`acquisition` must be a class such as QSISUR, not {acquisition!r}.")
        check_choice(family, "family", FAMILIES)
        self.problem, self.seed, self.acquisition = problem, as_seed(seed), acquisition
        self.family, self.noisy = family, bool(noisy)
        if noisy and problem.stochastic:
            raise ValueError(SCATTER_IS_RISK.format("`noisy`"))
        if clipping not in (None, True, False):
            raise ValueError(f"`clipping` must be True, False or None, not {clipping!r}.")
        self.clipping = None if clipping is None else bool(clipping)
        self.start = start or ("box" if family == "paper" else "mass")
        check_choice(self.start, "start", STARTS)
        num_initial = default_size(problem, family) if num_initial is None else num_initial
        self.num_initial = as_count(num_initial, "num_initial", MAX_OBSERVATIONS, least=2)
        self._start = Start(problem, self.num_initial, self.start, self.seed)
        self._fitted: tuple[tuple[list[Run], list[Failure]], Surrogate] | None = None
        self._domain = Domain(problem)

    def __getstate__(self) -> dict[str, Any]:
        """Without the caches, which may hold the constraint of an earlier call."""
        start = Start(self.problem, self.num_initial, self.start, self.seed)
        return vars(self) | {"_fitted": None, "_domain": Domain(self.problem), "_start": start}

    def fit(self, state: State, problem: QSIProblem) -> Surrogate:
        """A model of the results, for this question about them."""
        state = state.before_checks()
        if not state.supports_a_model:
            count = int(problem.space.is_last_level(state.points(state.results)).sum())
            where = "" if problem.fidelity is None else " at the last level"
            raise ValueError(f"A model needs 2 results{where}, and there are {count}.")
        crashed = state.points(state.failures)
        with units_checked():  # after a revision, runs may rightly lie far outside the ranges
            return fit_surrogate(
                state.points(state.results),
                state.outputs(),
                problem,
                # Runs from before a revision may have variances, which are now part of the scatter.
                train_Yvar=None if problem.stochastic else state.outputs("noise"),
                noisy=self.noisy,
                family=self.family,
                warm_start=state.warm_start if problem is self.problem else None,
                crashed_X=crashed[problem.space.is_last_level(crashed)],
                clipping=self.clipping,
            )

    def model(self, state: State) -> Surrogate:
        """The model of the results. It is fitted again only if its data have changed."""
        state = state.before_checks()
        data = state.results, state.failures if self.problem.crash_fails else []
        if self._fitted is None or self._fitted[0] != data:
            self._fitted = data, self.fit(state, self.problem)
        return self._fitted[1]

    def domain(
        self, constraint: DesignFunction | None = None, held: dict[int, float] | None = None
    ) -> Domain:
        """Where runs may go. The last one is kept, as its samples may have been dear to find."""
        if (self._domain.constraint, self._domain.held) != (constraint, held or {}):
            self._domain = Domain(self.problem, constraint, held)
        return self._domain

    def ask(
        self,
        state: State,
        batch: Batch,
        held: dict[int, float] | None = None,
        *,
        cost: DesignFunction | None = None,
        constraint: DesignFunction | None = None,
    ) -> tuple[Tensor, State]:
        """The batch's `n x d` points, and the state in which they are pending.

        `held` gives values that some columns must have. The others are as in `Study.run`.
        """
        if self.problem.space.lacks_constraint:
            raise ValueError(ASK_AGAIN)
        self._check_goal(cost, constraint)
        seed = int(np.random.default_rng([self.seed, state.num_asks]).integers(2**31))
        domain = self.domain(constraint, held)
        X = self._start.rest(state, batch, domain)
        is_short = len(X) < batch.size and not batch.is_full(self.problem, X)
        if is_short and not (
            state.supports_a_model and len(state.results) >= self.num_initial // 2
        ):
            X = fill_space(state, X, batch, domain, seed)
        elif is_short:
            size = batch.size + len(state.waiting)
            as_count(size, "n plus the number of pending points", MAX_BATCH)
            model = self.model(state)
            acqf = self._acquisition_for(model, domain, cost, seed)
            X = propose(acqf, batch, state, seed, domain, X)
            # Only asking moves the warm start on, so looking at the estimate changes no point.
            state = replace(state, warm_start=tuple(model.selections))
        return X, replace(self.with_pending(state, X), num_asks=state.num_asks + 1)

    def with_pending(self, state: State, X: Tensor) -> State:
        """The state with a new pending run, and its seed, at each of `n x d` points."""
        runs = [Run(number, x) for number, x in enumerate(X.tolist(), state.last_number + 1)]
        if has_seeds(self.problem):
            runs = [replace(run, extras={SEED: self.seed_of(run)}) for run in runs]
        return replace(state.with_runs(runs), last_number=state.last_number + len(X))

    def seed_of(self, run: Run) -> int:
        """The seed for a stochastic simulator, which only the study and the run's number decide."""
        return draw_seed(self.seed, run.number, _SEEDS)

    def is_past_start(self, state: State) -> bool:
        """Whether the start is all asked, and there are as many results."""
        is_asked = not any(self._start.missing(state))
        return is_asked and len(state.results) >= self.num_initial and state.supports_a_model

    def _check_goal(self, cost: DesignFunction | None, constraint: DesignFunction | None) -> None:
        """Before the start is spent, see that the functions work and that they can be used."""
        if (cost, constraint) != (None, None):
            Objective(self.problem, cost, constraint)(self.problem.design_points(3))
        if cost is not None and _is_joint_space(self.acquisition):
            raise ValueError("`cost` needs the acquisition QSISUR or EEM.")

    def _acquisition_for(
        self, model: Surrogate, domain: Domain, cost: DesignFunction | None, seed: int
    ) -> Any:
        if _is_joint_space(self.acquisition):
            return self.acquisition(model, domain.narrowed, seed=seed)
        goal = {"cost": cost, "constraint": domain.constraint}
        given = {name: value for name, value in goal.items() if value is not None}
        return self.acquisition(model, self.problem, seed=seed, **given)

    def to_record(self) -> dict[str, Any]:
        name = getattr(self.acquisition, "__name__", type(self.acquisition).__name__)
        is_missing = isinstance(self.acquisition, _MissingAcquisition)
        is_named = is_missing or STRATEGIES.get(name) is self.acquisition
        return {
            "seed": self.seed,
            "acquisition": name if is_named else f"custom {name}",
            "family": self.family,
            "noisy": self.noisy,
            "num_initial": self.num_initial,
            "start": self.start,
            "clipping": self.clipping,
        }


def _is_joint_space(acquisition: Callable[..., Any]) -> bool:
    while isinstance(acquisition, partial):
        acquisition = acquisition.func
    return acquisition in _JOINT_SPACE


def settings_from_record(record: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Study`. A file chooses these and no others, such as a path."""
    name = record["acquisition"]
    settings = {key: record[key] for key in ("seed", "family", "noisy", "num_initial")}
    settings["clipping"] = record.get("clipping")  # versions 1 and 2 have none
    return {**settings, "acquisition": STRATEGIES.get(name) or _MissingAcquisition(name)}


class _MissingAcquisition:
    """Stands in for a user's own acquisition function, which a file cannot hold."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *arguments: Any, **options: Any) -> None:
        raise ValueError(
            f"This study used the acquisition function {self.__name__!r}. Give it again: "
            "Study.load(path, acquisition=...)."
        )
