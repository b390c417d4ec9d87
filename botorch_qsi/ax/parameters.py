"""A problem's inputs and outputs as Ax's parameters and metrics, matched by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.api.utils.instantiation.from_config import parameter_from_config
from ax.core import (
    ChoiceParameter,
    Experiment,
    FixedParameter,
    ObservationFeatures,
    Parameter,
    ParameterType,
    RangeParameter,
    SearchSpace,
)

from botorch_qsi.ax.subclasses import float_range
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.inputs.base import Input
from botorch_qsi.problem.inputs.categories import encode
from botorch_qsi.problem.inputs.fidelity import Fidelity
from botorch_qsi.utils.labels import check_known, suggest

_BOUND_TOLERANCE = 1e-3  # as a share of the range, so that bounds may be rounded
_MAX_CHOICES = 1000  # Ax's own limit


def _possible_values(problem: QSIProblem) -> list[list[Any] | None]:
    """For each input, the only numbers or names that it takes; `None` if it is continuous."""
    found = [None if x.values is None else x.values.tolist() for x in problem.designs]
    for law, ends in zip(problem.law.columns, problem.uncertain_bounds.T.tolist(), strict=True):
        found.append(None if law.atoms is None else sorted(set(law.atoms[0].clip(*ends).tolist())))
    if problem.fidelity is not None:
        found.append(problem.fidelity.levels.tolist())
    pairs = zip(problem.space.inputs, found, strict=True)
    return [list(entry.categories) if entry.categories else values for entry, values in pairs]


def _are_whole(values: list[Any] | None) -> bool:
    return values is not None and all(not isinstance(v, str) and v % 1 == 0 for v in values)


def search_space_for(problem: QSIProblem) -> SearchSpace:
    """One parameter for each of `problem.names`, and a fixed one for each constant."""
    logs = [design.log for design in problem.designs] + [False] * problem.law.dim
    alone = problem.without_fidelity
    inputs = zip(alone.names, alone.bounds.T.tolist(), _possible_values(alone), logs, strict=True)
    parameters = [_parameter(*arguments) for arguments in inputs]
    if problem.fidelity is not None:
        parameters.append(_fidelity_parameter(problem.fidelity))
    for name, value in problem.constants.items():
        parameters.append(_choice(name, [value], isinstance(value, int)))
    return SearchSpace(parameters)


def _parameter(name: str, ends: list[float], values: list[Any] | None, is_log: bool) -> Parameter:
    low, high = ends
    if values is not None:
        is_whole = _are_whole(values)
        is_every_integer = is_whole and len(values) > high - low
        if len(values) <= _MAX_CHOICES and not is_every_integer:
            return _choice(name, values, is_whole)
        if is_whole:
            config = RangeParameterConfig(name, (low, high), "int", None, "log" if is_log else None)
            return parameter_from_config(config)
    return float_range(name, low, high, is_log)


def _fidelity_parameter(fidelity: Fidelity) -> Parameter:
    """An ordered choice, whose target is the last level."""
    levels: list[Any] = [fidelity.plain(value) for value in fidelity.levels.tolist()]
    kinds = {str: ParameterType.STRING, int: ParameterType.INT, float: ParameterType.FLOAT}
    return ChoiceParameter(
        fidelity.name,
        kinds[type(levels[0])],
        levels,
        is_ordered=True,
        sort_values=not fidelity.categories,
        is_fidelity=True,
        target_value=fidelity.plain(fidelity.values[-1].item()),
    )


def _choice(name: str, values: list[Any], is_whole: bool) -> Parameter:
    """A choice, ordered unless it is among names; or a fixed parameter if there is one value."""
    if isinstance(values[0], str):
        config = ChoiceParameterConfig(name, values, "str", is_ordered=False)
    elif is_whole:
        config = ChoiceParameterConfig(name, list(map(int, values)), "int", is_ordered=True)
    else:
        config = ChoiceParameterConfig(name, values, "float", is_ordered=True)
    return parameter_from_config(config)


def check_search_space(search_space: SearchSpace, problem: QSIProblem) -> None:
    """Refuse a search space that is not the problem's, naming the parameter at fault."""
    parameters = search_space.parameters
    fixed = {
        name: parameter.value
        for name, parameter in parameters.items()
        if isinstance(parameter, FixedParameter)
    }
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
        parameter, is_served = parameters[name], False
        if isinstance(parameter, ChoiceParameter):
            is_served = values is not None and set(parameter.values) == set(values)
        elif isinstance(parameter, RangeParameter) and not (values and isinstance(values[0], str)):
            is_served = parameter.parameter_type is ParameterType.FLOAT or _are_whole(values)
            gap = max(abs(parameter.lower - lower), abs(parameter.upper - upper))
            if gap > _BOUND_TOLERANCE * (upper - lower):
                raise ValueError(
                    f"The parameter {name!r} has bounds ({parameter.lower}, {parameter.upper}), "
                    f"but the problem has ({lower}, {upper}). Take them from `problem.bounds`."
                )
        if not is_served:
            raise ValueError(
                f"The parameter {name!r} is {parameter}, but the problem's input takes "
                f"{values or 'any value in its range'}. State integers and choices in the problem "
                "too, as Design(values=...) or a discrete law, and constants as numbers."
            )
    if constraints := search_space.parameter_constraints:
        raise ValueError(
            f"Parameter constraints are not served: {constraints}. State them as the problem's "
            "`constraint`."
        )


def as_parameters(point: list[float], problem: QSIProblem, space: SearchSpace) -> dict[str, Any]:
    """A point in Ax's own types and bounds, with the fixed parameters."""
    pairs = zip(problem.space.inputs, point, strict=True)
    values: dict[str, Any] = {entry.name: entry.plain(value) for entry, value in pairs}
    for name, parameter in space.parameters.items():
        if isinstance(parameter, FixedParameter):
            values[name] = parameter.value
        elif isinstance(parameter, RangeParameter):
            values[name] = parameter.cast(min(max(values[name], parameter.lower), parameter.upper))
        else:
            values[name] = parameter.cast(values[name])
    return values


def as_point(parameters: Mapping[str, Any], inputs: Sequence[Input]) -> list[float]:
    """The values of these inputs among Ax's parameters, with each name as its index."""
    return encode(parameters, "parameters", inputs).tolist()


def held_columns(
    features: ObservationFeatures | None, problem: QSIProblem, space: SearchSpace
) -> dict[int, float]:
    """Ax's `fixed_parameters`, by the problem's columns."""
    given: Mapping[str, Any] = {} if features is None else features.parameters
    check_known(given, list(space.parameters), "fixed_parameters")
    for name, value in given.items():
        if not space.parameters[name].validate(value):
            hint = (
                suggest(value, getattr(space.parameters[name], "values", ()))
                if isinstance(value, str)
                else ""
            )
            raise ValueError(
                f"`fixed_parameters`: {value!r} is outside {space.parameters[name]}.{hint}"
            )
    inputs = enumerate(problem.space.inputs)
    return {i: as_point(given, [entry])[0] for i, entry in inputs if entry.name in given}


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
