"""Read an Ax experiment as a study's state, matching parameters and metrics by name."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from ax.core import Data, Experiment, ParameterType, RangeParameter, SearchSpace
from torch import Tensor

from botorch_qsi.problem import QSIProblem
from botorch_qsi.study.state import State
from botorch_qsi.utils.checks import as_rows

_BOUND_TOLERANCE = 1e-3  # as a share of the range, so that bounds may be rounded


def check_search_space(search_space: SearchSpace, problem: QSIProblem) -> None:
    """Refuse any search space but the problem's box, naming the parameter at fault."""
    parameters = search_space.parameters
    missing = [name for name in problem.names if name not in parameters]
    unknown = [name for name in parameters if name not in problem.names]
    if missing or unknown:
        faults = [f"lacks the parameter {name!r}" for name in missing]
        faults += [f"has the unknown parameter {name!r}" for name in unknown]
        raise ValueError(
            f"The search space {' and '.join(faults)}. The problem's inputs are {problem.names}: "
            "set them with `design_names` and `uncertain_names`."
        )
    for name, (lower, upper) in zip(problem.names, problem.bounds.T.tolist(), strict=True):
        parameter = parameters[name]
        if (
            not isinstance(parameter, RangeParameter)
            or parameter.parameter_type is not ParameterType.FLOAT
        ):
            raise ValueError(f"The parameter {name!r} must be a range of floats, not {parameter}.")
        gap = max(abs(parameter.lower - lower), abs(parameter.upper - upper))
        if gap > _BOUND_TOLERANCE * (upper - lower):
            raise ValueError(
                f"The parameter {name!r} has bounds ({parameter.lower}, {parameter.upper}), but "
                f"the problem has ({lower}, {upper}). Take them from `problem.bounds`."
            )
    if constraints := search_space.parameter_constraints:
        raise ValueError(f"Parameter constraints are not served: {constraints}.")


def metric_names(
    experiment: Experiment, problem: QSIProblem, metrics: Sequence[str] | None
) -> list[str]:
    """The metric of each output: those given, or the objective's and then the constraints'."""
    size = problem.critical_region.num_outputs
    if metrics is None:
        config = experiment.optimization_config
        if config is None:
            raise ValueError("Name the metric first: client.configure_optimization(objective=...).")
        parts: list[Any] = [config.objective, *config.outcome_constraints]
        metrics = list(dict.fromkeys(name for part in parts for name in part.metric_names))
        if size == len(config.objective.metric_names):
            metrics = metrics[:size]
        elif len(metrics) < size:
            metrics = list(dict.fromkeys([*metrics, *experiment.metrics]))
    names = [metrics] if isinstance(metrics, str) else list(metrics)
    if len(names) != size:
        raise ValueError(
            f"The critical region limits {size} output(s), but the metrics are {names}. Name one "
            "for each output, in order, with `metrics`."
        )
    return names


def as_points(parameterizations: Iterable[Mapping[str, Any]], problem: QSIProblem) -> Tensor:
    rows = [[values[name] for name in problem.names] for values in parameterizations]
    return as_rows(rows, "the trials' parameters", problem.dim)


def read_state(
    experiment: Experiment, data: Data, problem: QSIProblem, metrics: Sequence[str] | None
) -> State:
    """Results, failures and pending points. Abandoned trials are none of these."""
    check_search_space(experiment.search_space, problem)
    names = metric_names(experiment, problem, metrics)
    table = data.df
    if len(table) and (absent := [name for name in names if name not in experiment.metrics]):
        raise ValueError(f"`metrics` names {absent}, but Ax has {list(experiment.metrics)}.")
    columns = (table[key] for key in ("trial_index", "arm_name", "metric_name", "mean", "sem"))
    reported = {tuple(row[:3]): row[3:] for row in zip(*columns, strict=True)}
    finished, results, pending = [], [], []
    for index, trial in experiment.trials.items():
        for arm in trial.arms:
            if trial.status.is_abandoned or arm in trial.abandoned_arms:
                continue
            if not trial.status.is_terminal:
                pending.append(arm.parameters)
                continue
            own = reported if trial.status.is_completed else {}
            finished.append(arm.parameters)
            results.append([own.get((index, arm.name, name), (math.nan, 0)) for name in names])
    Y, errors = torch.tensor(results, dtype=torch.double).view(-1, len(names), 2).unbind(-1)
    state = State.empty(problem).with_results(
        as_points(finished, problem), Y, errors.nan_to_num().square(), "the trial gave no result"
    )
    return state.with_pending(as_points(pending, problem))
