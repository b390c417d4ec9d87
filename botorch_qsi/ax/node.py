"""Our own surrogate and loop, as a node of an Ax generation strategy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ax.api.client import Client
from ax.core import Data, Experiment
from ax.core.types import TParameterization
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.transition_criterion import MinTrials, TransitionCriterion

from botorch_qsi.acquisition import QSISUR
from botorch_qsi.ax.experiment import read_state
from botorch_qsi.estimate import QuantileSetEstimate
from botorch_qsi.problem import QSIProblem
from botorch_qsi.study.planner import Planner
from botorch_qsi.study.state import State
from botorch_qsi.utils.checks import check_type


class QSIGenerationNode(ExternalGenerationNode):
    """Chooses trials as `Study.ask` does, from all the experiment's trials.

    Args:
        problem: The problem. Its names are those of Ax's parameters, in any order.
        metrics: The metric of each output of the critical region. By default, the objective's
            metrics and then the outcome constraints', in the order written.
        seed: Makes the node deterministic.
        acquisition: As in `Study`. A snapshot keeps one of our classes, but not your own.
        family: The surrogate's family, as in `fit_surrogate`.
        noisy: Estimate the noise, on top of any reported standard errors.
        num_initial: The node fills the space until the experiment has this many trials.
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
        name: str = "QSI",
        transition_criteria: Sequence[TransitionCriterion] | None = None,
    ) -> None:
        # A noisy simulator may well be run twice at one point; otherwise we never repeat one.
        super().__init__(name, should_deduplicate=False, transition_criteria=transition_criteria)
        self.planner = Planner(problem, seed, acquisition, family, noisy, num_initial)
        self.metrics = metrics
        self.state = State.empty(problem)

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        self._parameters: dict[str, Any] = experiment.search_space.parameters
        self.state = self.read(experiment, data)

    def read(self, experiment: Experiment, data: Data) -> State:
        state = read_state(experiment, data, self.planner.problem, self.metrics)
        return replace(state, num_asks=len(experiment.trials), warm_start=self.state.warm_start)

    def get_next_candidate(self, pending_parameters: list[TParameterization]) -> TParameterization:
        # Ax's list includes abandoned trials. The state holds those that are really pending.
        X, self.state = self.planner.ask(self.state, 1)
        candidate: TParameterization = {}
        for name, value in zip(self.planner.problem.names, X[0].tolist(), strict=True):
            parameter = self._parameters[name]
            candidate[name] = min(max(value, parameter.lower), parameter.upper)
        return candidate


def qsi_generation_strategy(
    problem: QSIProblem, *, num_initial: int | None = None, **options: Any
) -> GenerationStrategy:
    """A space-filling start, then QSI-SUR on our surrogate.

    Args:
        problem: The problem. Its names are those of Ax's parameters, in any order.
        num_initial: The size of the start, attached trials included; 10 d by default.
        **options: As in `QSIGenerationNode`.
    """
    node = QSIGenerationNode(problem, num_initial=num_initial, **options)
    # The start is the same planner under another name, so that Ax's summary tells them apart.
    size = node.planner.num_initial
    is_over = MinTrials(threshold=size, transition_to=node.name, use_all_trials_in_exp=True)
    options |= {"seed": node.planner.seed, "name": "SpaceFilling", "transition_criteria": [is_over]}
    start = QSIGenerationNode(problem, num_initial=size, **options)
    return GenerationStrategy(name="SpaceFilling+QSI", nodes=[start, node])


def estimate_from_client(
    client: Client,
    problem: QSIProblem,
    *,
    metrics: Sequence[str] | None = None,
    family: str | None = None,
    noisy: bool | None = None,
    **options: Any,
) -> QuantileSetEstimate:
    """What the client's completed trials say about Γ, under our surrogate.

    Args:
        client: An Ax client, whatever chose its trials.
        problem: The problem.
        metrics: As in `QSIGenerationNode`; by default, what the client's own node uses.
        family: Likewise.
        noisy: Likewise.
        **options: As in `QuantileSetEstimate`.
    """
    check_type(client, "client", Client)
    strategy = client._maybe_generation_strategy
    nodes = reversed(strategy.nodes_by_name.values()) if strategy else ()
    own = next((n for n in nodes if isinstance(n, QSIGenerationNode)), QSIGenerationNode(problem))
    node = QSIGenerationNode(
        problem,
        metrics=own.metrics if metrics is None else metrics,
        family=own.planner.family if family is None else family,
        noisy=own.planner.noisy if noisy is None else noisy,
    )
    node.state = own.state
    state = node.read(client._experiment, client._experiment.lookup_data())
    return QuantileSetEstimate(node.planner.model(state), problem, **options)
