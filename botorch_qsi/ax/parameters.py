"""A problem's inputs and outputs as Ax's parameters and metrics, matched by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core import (
    ChoiceParameter,
    Experiment,
    FixedParameter,
    ParameterType,
    RangeParameter,
    SearchSpace,
)

from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import as_number
from botorch_qsi.utils.labels import check_known

_BOUND_TOLERANCE = 1e-3  # as a share of the range, so that bounds may be rounded
_MAX_CHOICES = 1000  # Ax's own limit


def _possible_values(problem: QSIProblem) -> list[list[float] | None]:
    """For each input, the only values that it takes; `None` if it is continuous."""
    found = [None if own.values is None else own.values.tolist() for own in problem.designs]
    for law, ends in zip(problem.law.columns, problem.uncertain_bounds.T.tolist(), strict=True):
        found.append(None if law.atoms is None else sorted(set(law.atoms[0].clip(*ends).tolist())))
    return found


def parameter_configs(problem: QSIProblem) -> list[Any]:
    """One parameter for each of `problem.names`, and a fixed one for each constant."""
    configs: list[Any] = []
    logs = [design.log for design in problem.designs] + [False] * problem.law.dim
    rows = zip(
        problem.names, problem.bounds.T.tolist(), _possible_values(problem), logs, strict=True
    )
    for name, (low, high), values, is_log in rows:
        is_whole = values is not None and all(value % 1 == 0 for value in values)
        kind: Any = "int" if is_whole else "float"
        if values is None or len(values) > _MAX_CHOICES or (is_whole and len(values) > high - low):
            configs.append(
                RangeParameterConfig(name, (low, high), kind, scaling="log" if is_log else None)
            )
        else:
            choices: Any = list(map(int, values)) if is_whole else values
            configs.append(ChoiceParameterConfig(name, choices, kind, is_ordered=True))
    for name, value in problem.constants.items():
        kind = "int" if isinstance(value, int) else "float"
        configs.append(ChoiceParameterConfig(name, [value], kind, is_ordered=True))
    return configs


def check_search_space(search_space: SearchSpace, problem: QSIProblem) -> None:
    """Refuse a search space that is not the problem's, naming the parameter at fault."""
    parameters = search_space.parameters
    fixed = {name: own.value for name, own in parameters.items() if isinstance(own, FixedParameter)}
    faults = [f"lacks the parameter {name!r}" for name in problem.names if name not in parameters]
    unknown = [name for name in parameters if name not in (*problem.names, *fixed)]
    if faults := faults + [f"has the unknown parameter {name!r}" for name in unknown]:
        raise ValueError(
            f"The search space {' and '.join(faults)}. The problem's inputs are {problem.names}: "
            "build the client with `client_for`."
        )
    for name, value in problem.constants.items():
        if fixed.get(name, value) != value:
            raise ValueError(
                f"The parameter {name!r} is {fixed[name]}, but the problem's is {value}."
            )
    rows = zip(problem.names, problem.bounds.T.tolist(), _possible_values(problem), strict=True)
    for name, (lower, upper), values in rows:
        own: Any = parameters[name]
        if isinstance(own, ChoiceParameter):
            is_served = values is not None and set(own.values) == set(values)
        elif is_served := isinstance(own, RangeParameter):
            is_whole = values is not None and all(value % 1 == 0 for value in values)
            is_served = own.parameter_type is ParameterType.FLOAT or is_whole
            if max(abs(own.lower - lower), abs(own.upper - upper)) > _BOUND_TOLERANCE * (
                upper - lower
            ):
                raise ValueError(
                    f"The parameter {name!r} has bounds ({own.lower}, {own.upper}), but the "
                    f"problem has ({lower}, {upper}). Take them from `problem.bounds`."
                )
        if not is_served:
            raise ValueError(
                f"The parameter {name!r} is {own}, but the problem's input takes "
                f"{values or 'any value in its range'}. State integers and choices in the problem "
                "too, as Design(values=...) or a discrete law, and constants as numbers."
            )
    if constraints := search_space.parameter_constraints:
        raise ValueError(f"Parameter constraints are not served: {constraints}.")


def as_parameters(point: list[float], problem: QSIProblem, space: SearchSpace) -> dict[str, Any]:
    """A point in Ax's own types and bounds, with the fixed parameters."""
    values: dict[str, Any] = dict(zip(problem.names, point, strict=True))
    for name, own in space.parameters.items():
        if isinstance(own, FixedParameter):
            values[name] = own.value
        elif isinstance(own, RangeParameter):
            values[name] = own.cast(min(max(values[name], own.lower), own.upper))
        else:
            values[name] = own.cast(values[name])
    return values


def held_columns(features: Any, problem: QSIProblem, space: SearchSpace) -> dict[int, float]:
    """Ax's `fixed_parameters`, by the problem's columns."""
    given: Mapping[str, Any] = {} if features is None else features.parameters
    check_known(given, list(space.parameters), "fixed_parameters")
    for name, value in given.items():
        if not space.parameters[name].validate(value):
            raise ValueError(f"`fixed_parameters`: {value!r} is outside {space.parameters[name]}.")
    names = problem.names
    return {i: as_number(given[name], name) for i, name in enumerate(names) if name in given}


def metric_names(
    experiment: Experiment, problem: QSIProblem, metrics: Sequence[str] | None
) -> list[str]:
    """The metric of each output: those given, its namesake, or the objective's and constraints'."""
    size, config = problem.critical_region.num_outputs, experiment.optimization_config
    has_namesakes = all(name in experiment.metrics for name in problem.output_names)
    if metrics is None and problem.has_output_names and (size > 1 or has_namesakes):
        metrics = problem.output_names
    if metrics is None:
        if config is None:
            raise ValueError("Name the metric first: client.configure_optimization(objective=...).")
        if config.objective.is_scalarized_objective and len(config.objective.metric_names) > 1:
            raise ValueError(
                "Ax does not keep the order of the terms of a sum. Say which metric is which "
                "output, with `metrics`."
            )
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
