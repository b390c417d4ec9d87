"""Our own surrogate and loop, as a node of an Ax generation strategy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ax.core import Data, Experiment, GeneratorRun
from ax.core.types import TParameterization
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.transition_criterion import TransitionCriterion

from botorch_qsi.acquisition import QSISUR
from botorch_qsi.ax.experiment import Readings, read_state, small_readings
from botorch_qsi.ax.parameters import as_parameters, held_columns
from botorch_qsi.campaign.batch import Batch
from botorch_qsi.campaign.planner import Planner
from botorch_qsi.campaign.state import State
from botorch_qsi.integration.over_designs.objective import DesignFunction
from botorch_qsi.models.averaging.selection import Selection
from botorch_qsi.problem import QSIProblem


@dataclass(frozen=True)
class SavedNode:
    """What a snapshot holds of a node, beyond its arguments.

    Attributes:
        start: The kind of space-filling start, as in `Planner`.
        warm_start: The last fit of each output.
        unsaved: Of `"cost"` and `"constraint"`, those that the snapshot had to leave out.
        exact: The readings that Ax's part of the snapshot rounds.
    """

    start: str | None = None
    warm_start: tuple[Selection, ...] = ()
    unsaved: Sequence[str] = ()
    exact: Readings = field(default_factory=dict)


class QSIGenerationNode(ExternalGenerationNode):
    """Chooses trials as `Study.ask` does, from all the experiment's trials.

    Args:
        problem: The problem. Its names are those of Ax's parameters, in any order.
        metrics: The metric of each output of the critical region. By default, those of the
            outputs' names; or else the objective's metrics and then the outcome constraints'.
        seed: Makes the node deterministic.
        acquisition: As in `Study`. A snapshot keeps one of our classes, but not your own.
        family: The surrogate's family, as in `fit_surrogate`.
        noisy: Estimate the noise, on top of any reported standard errors.
        num_initial: The node fills the space until the experiment has this many trials.
        clipping: As in `fit_surrogate`.
        cost: As in `Study.run`. After loading a snapshot, give it again with `set_goal`.
        constraint: Likewise.
        name: The node's name in its strategy.
        transition_criteria: When Ax moves on to another node.
    """

    def __init__(
        self,
        problem: QSIProblem,
        *,
        metrics: Sequence[str] | None = None,
        seed: int | None = None,
        acquisition: Callable[..., Any] = QSISUR,
        family: str = "auto",
        noisy: bool = False,
        num_initial: int | None = 4,
        clipping: bool | None = None,
        cost: DesignFunction | None = None,
        constraint: DesignFunction | None = None,
        name: str = "QSI",
        transition_criteria: Sequence[TransitionCriterion] | None = None,
        _saved: SavedNode | None = None,
    ) -> None:
        # A simulator that scatters may well be run twice at one point; else we never repeat one.
        super().__init__(name, should_deduplicate=False, transition_criteria=transition_criteria)
        saved = _saved or SavedNode()
        self.planner = Planner(
            problem, seed, acquisition, family, noisy, num_initial, saved.start, clipping
        )
        self.metrics = metrics
        self.state = State(problem, warm_start=saved.warm_start)
        self.cost, self.constraint = cost, constraint
        self.unsaved, self._exact = list(saved.unsaved), saved.exact
        self._held: dict[int, float] = {}

    def to_saved(self) -> SavedNode:
        """What a snapshot must hold, beyond the node's arguments."""
        given = [name for name in ("cost", "constraint") if getattr(self, name) is not None]
        strategy = self._generation_strategy
        experiment = None if strategy is None else strategy._experiment
        exact = self._exact
        if experiment is not None:
            exact = small_readings(experiment.lookup_data(), exact)
        unsaved = list(dict.fromkeys([*given, *self.unsaved]))
        return SavedNode(self.planner.start, self.state.warm_start, unsaved, exact)

    def set_goal(
        self, cost: DesignFunction | None = None, constraint: DesignFunction | None = None
    ) -> None:
        """Set, or with `None` remove, the cost and the constraint."""
        self.cost, self.constraint, self.unsaved = cost, constraint, []

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        self._space = experiment.search_space
        self.state = self.read(experiment, data)

    def read(self, experiment: Experiment, data: Data) -> State:
        """The experiment's trials, as a study's state."""
        state = read_state(experiment, data, self.planner.problem, self.metrics, self._exact)
        return replace(state, num_asks=len(experiment.trials), warm_start=self.state.warm_start)

    def _gen(self, experiment: Experiment, **options: Any) -> GeneratorRun:  # type: ignore[override]
        features = options.get("fixed_features")
        self._held = held_columns(features, self.planner.problem, experiment.search_space)
        return super()._gen(experiment, **options)

    def get_next_candidate(self, pending_parameters: list[TParameterization]) -> TParameterization:
        if lost := [name for name in self.unsaved if getattr(self, name) is None]:
            raise ValueError(
                f"A snapshot cannot hold the node's {lost}. Give them again, with "
                "`botorch_qsi.ax.set_goal(client, cost=..., constraint=...)`."
            )
        # Ax's list includes abandoned trials. The state holds those that are really pending.
        X, self.state = self.planner.ask(
            self.state, Batch(1), self._held, cost=self.cost, constraint=self.constraint
        )
        return as_parameters(X[0].tolist(), self.planner.problem, self._space)
