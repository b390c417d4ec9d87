"""Build an Ax client for a problem, steer it, and read its answer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ax.api.client import Client
from ax.core import Experiment, Metric, OptimizationConfig
from ax.core.map_metric import MapMetric
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.transition_criterion import MinTrials

from botorch_qsi.ax.experiment import possible_crashes
from botorch_qsi.ax.node import QSIGenerationNode
from botorch_qsi.ax.parameters import search_space_for
from botorch_qsi.ax.step import QSIGenerationStep
from botorch_qsi.ax.subclasses import NamedObjective
from botorch_qsi.estimate import QuantileSetEstimate
from botorch_qsi.integration.over_designs.objective import DesignFunction
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.stored_form import describe_changes
from botorch_qsi.utils.checks import check_type


def client_for(problem: QSIProblem, *, name: str | None = None, **options: Any) -> Client:
    """An Ax client with the problem's parameters and metrics, and our generation strategy.

    `problem.evaluate(simulator, parameters)` runs a trial on its values as built.

    Args:
        problem: The problem.
        name: The experiment's name.
        **options: As in `qsi_generation_strategy`.
    """
    check_type(problem, "problem", QSIProblem)
    metrics: list[Metric] = [MapMetric(y, lower_is_better=None) for y in problem.output_names]
    experiment = Experiment(
        search_space_for(problem),
        name=name,
        tracking_metrics=metrics,
        properties={"owners": [None]},  # as `Client.configure_experiment` leaves it
    )
    client = Client()
    client.set_experiment(experiment)
    # Ax wants an objective. Its direction means nothing here.
    client.set_optimization_config(OptimizationConfig(NamedObjective(metrics[0])))
    strategy = qsi_generation_strategy(problem, metrics=problem.output_names, **options)
    client.set_generation_strategy(strategy)
    return client


def set_goal(
    client: Client,
    cost: DesignFunction | None = None,
    constraint: DesignFunction | None = None,
    *,
    problem: QSIProblem | None = None,
) -> None:
    """Set, or with `None` remove, the cost and the constraint of the client's own nodes.

    A snapshot holds no code. If its problem has a constraint, give that again: within `problem`,
    or else as `constraint`. That changes no further constraint, and no cost unless one is given.
    """
    nodes = _qsi_nodes(client)
    stored = [node.planner.problem for node in nodes]
    stored += [step.problem for step in _nodes(client) if isinstance(step, QSIGenerationStep)]
    is_restoring = problem is not None or (
        constraint is not None and any(each.space.lacks_constraint for each in stored)
    )
    if not nodes and not (stored and is_restoring and cost is None):
        raise ValueError("`client` has no QSIGenerationNode.")
    for each in stored if is_restoring else ():
        _restore(each, problem, constraint)
    further = None if is_restoring and problem is None else constraint
    for node in nodes:
        if is_restoring:
            node.cost, node.constraint = cost or node.cost, further or node.constraint
        else:
            node.set_goal(cost, constraint)


def _restore(
    stored: QSIProblem, problem: QSIProblem | None, constraint: DesignFunction | None
) -> None:
    if problem is not None:
        check_type(problem, "problem", QSIProblem)
        if changed := describe_changes(stored, problem):
            raise ValueError(f"`problem` differs from the client's in {changed}")
        constraint = problem.space.allowed
    if constraint is not None:
        stored.restore_constraint(constraint)


def _nodes(client: Client) -> list[GenerationNode]:
    check_type(client, "client", Client)
    strategy = client._maybe_generation_strategy
    return list(strategy.nodes_by_name.values()) if strategy else []


def _qsi_nodes(client: Client) -> list[QSIGenerationNode]:
    return [node for node in _nodes(client) if isinstance(node, QSIGenerationNode)]


def qsi_generation_strategy(
    problem: QSIProblem, *, num_initial: int | None = None, **options: Any
) -> GenerationStrategy:
    """A space-filling start, then QSI-SUR on our surrogate.

    Args:
        problem: The problem. Its names are those of Ax's parameters, in any order.
        num_initial: The size of the start, attached trials included; by default, as in `Study`.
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
    clipping: bool | None = None,
    **options: Any,
) -> QuantileSetEstimate:
    """What the client's completed trials say about Γ, under our surrogate.

    Args:
        client: An Ax client, whatever chose its trials.
        problem: The problem.
        metrics: As in `QSIGenerationNode`; by default, what the client's own node uses.
        family: Likewise.
        noisy: Likewise.
        clipping: Likewise.
        **options: As in `QuantileSetEstimate`.
    """
    last = (_qsi_nodes(client) or [QSIGenerationNode(problem)])[-1]
    saved = last.to_saved()
    if last.planner.problem.differences(problem):  # the node's fits are of another question
        saved = replace(saved, warm_start=())
    node = QSIGenerationNode(
        problem,
        metrics=last.metrics if metrics is None else metrics,
        family=last.planner.family if family is None else family,
        noisy=last.planner.noisy if noisy is None else noisy,
        clipping=last.planner.clipping if clipping is None else clipping,
        _saved=saved,
    )
    state = node.read(client._experiment, client._experiment.lookup_data())
    estimate = QuantileSetEstimate(node.planner.model(state), problem, **options)
    estimate.doubts += possible_crashes(client._experiment, problem)
    return estimate
