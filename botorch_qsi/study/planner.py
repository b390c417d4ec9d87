"""Which points come next, given a study's state. `Study` and the Ax node both ask here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.acquisition import STRATEGIES
from botorch_qsi.models import Surrogate, fit_surrogate
from botorch_qsi.models.selection import FAMILIES
from botorch_qsi.problem import QSIProblem
from botorch_qsi.study.proposal import fill_space, propose
from botorch_qsi.study.state import SAME_POINT, State
from botorch_qsi.utils.checks import as_count, as_seed, check_choice, check_type
from botorch_qsi.utils.limits import MAX_BATCH, MAX_OBSERVATIONS
from botorch_qsi.utils.points import unit_distances


class Planner:
    """A space-filling start, then fit and choose in turn. `Study` describes the arguments."""

    def __init__(
        self,
        problem: QSIProblem,
        seed: int | None,
        acquisition: Callable[..., Any],
        family: str,
        noisy: bool,
        num_initial: int | None,
    ) -> None:
        check_type(problem, "problem", QSIProblem)
        if not callable(acquisition):
            raise ValueError(f"`acquisition` must be a class such as QSISUR, not {acquisition!r}.")
        check_choice(family, "family", FAMILIES)
        self.problem, self.seed, self.acquisition = problem, as_seed(seed), acquisition
        self.family, self.noisy = family, bool(noisy)
        size = 10 * problem.dim if num_initial is None else num_initial
        self.num_initial = as_count(size, "num_initial", MAX_OBSERVATIONS, least=2)
        self._fitted: tuple[Tensor, Surrogate] | None = None

    def model(self, state: State) -> Surrogate:
        if len(state.X) < 2:
            raise ValueError(f"A model needs 2 results, and there are {len(state.X)}.")
        if self._fitted is None or self._fitted[0] is not state.X:
            model = fit_surrogate(
                state.X,
                state.Y,
                self.problem,
                train_Yvar=state.Yvar,
                noisy=self.noisy,
                family=self.family,
                warm_start=state.warm_start,
            )
            self._fitted = state.X, model
        return self._fitted[1]

    def ask(self, state: State, n: int) -> tuple[Tensor, State]:
        """The next `n x d` points, and the state in which they are pending."""
        seed = int(np.random.default_rng([self.seed, state.num_asks]).integers(2**31))
        X = self._unused_initial_points(state.taken)[:n]
        if len(X) < n and len(state.X) < max(2, self.num_initial // 2):
            spread = fill_space(self.problem, n - len(X), torch.cat([state.taken, X]), seed)
            X = torch.cat([X, spread])
        elif len(X) < n:
            as_count(n + len(state.pending), "n plus the number of pending points", MAX_BATCH)
            model = self.model(state)
            chosen = propose(
                self.acquisition(model, self.problem, seed=seed),
                self.problem,
                n - len(X),
                observed=state.X,
                pending=torch.cat([state.pending, X]),
                failed=state.failed,
                seed=seed,
            )
            X = torch.cat([X, chosen])
            # Only asking moves the warm start on, so looking at the estimate changes no point.
            state = replace(state, warm_start=tuple(model.selections))
        return X, replace(state.with_pending(X), num_asks=state.num_asks + 1)

    @cached_property
    def _initial_design(self) -> Tensor:
        return self.problem.initial_design(self.num_initial, seed=self.seed)

    def _unused_initial_points(self, taken: Tensor) -> Tensor:
        if len(taken) >= self.num_initial:
            return taken[:0]
        gaps = unit_distances(self._initial_design, taken, self.problem.bounds)
        return self._initial_design[(gaps > SAME_POINT).all(-1)][: self.num_initial - len(taken)]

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
        }


def settings_from_record(record: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Planner`. A file chooses these and no others, such as a path."""
    name = record["acquisition"]
    settings = {key: record[key] for key in ("seed", "family", "noisy", "num_initial")}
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
