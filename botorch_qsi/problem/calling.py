"""What a problem hands to the user's functions, and how it reads what they give back."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_qsi.utils.checks import as_tensor
from botorch_qsi.utils.labels import by_name, columns_of, suggest


def keywords_at(problem: Any, point: list[float]) -> dict[str, float]:
    """The simulator's keywords at one row: plain numbers, as built, and the constants."""
    built = problem.space.built(torch.tensor(point, dtype=torch.double)).tolist()
    built[: problem.design_dim] = design_values(problem, built).values()
    return dict(zip(problem.built_names, built, strict=True)) | problem.constants


def design_values(problem: Any, x: list[float]) -> dict[str, float]:
    triples = zip(problem.design_names, problem.designs, x, strict=False)
    return {name: design.plain(value) for name, design, value in triples}


def call_at(problem: Any, simulator: Callable[..., Any], point: list[float]) -> Callable[[], Any]:
    """One run, ready to be called here or in a worker."""
    if uses_keywords(problem, simulator):
        return partial(simulator, **keywords_at(problem, point))
    return partial(_with_tensor, simulator, point)


def _with_tensor(simulator: Callable[..., Any], point: list[float]) -> Any:
    return simulator(torch.tensor([point], dtype=torch.double))


def uses_keywords(problem: Any, simulator: Callable[..., Any]) -> bool:
    """Whether the simulator takes keywords. One that cannot take the problem's is refused."""
    if not callable(simulator):
        raise ValueError(f"`simulator` must be callable, not a {type(simulator).__name__}.")
    names = [*problem.built_names, *problem.constants]
    if check := getattr(simulator, "check_names", None):
        check(names, problem.output_names if problem.has_output_names else None)
    if isinstance(simulator, torch.nn.Module):
        return False
    try:
        signature = inspect.signature(simulator)
    except (TypeError, ValueError):
        return bool(problem.takes_keywords)
    if not problem.takes_keywords and _refusal(signature, None) is None:
        return False
    if refusal := _refusal(signature, **dict.fromkeys(names)):
        hints = "".join(suggest(own, names) for own in signature.parameters if own not in names)
        raise ValueError(f"`simulator` must take the keywords {names}, but: {refusal}.{hints}")
    return True


def _refusal(signature: inspect.Signature, /, *arguments: Any, **keywords: Any) -> str | None:
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        return str(error)
    return None


def read_result(problem: Any, result: Any) -> tuple[list[float], dict[str, Any]]:
    """One run's outputs in the problem's order, and whatever else it returned by name."""
    names, name = problem.output_names, "the simulator's result"
    columns = columns_of(result) or {}
    if columns and len(names) == len(columns) == 1 and not problem.has_output_names:
        result, columns = list(columns.values()), {}
    if result is None and not problem.takes_keywords:
        result = math.nan
    if result is None:
        raise ValueError(f"`simulator` returned None. It must return {names}.")
    values = as_tensor(by_name(result, names, name), name, finite=False)
    if values.numel() != len(names) and not values.isfinite().all():
        values = torch.full((len(names),), math.nan)
    if values.numel() != len(names):
        raise ValueError(
            f"`simulator` must return {len(names)} value(s) for each point, {names}, but "
            f"returned shape {tuple(values.shape)} for one point: {values.tolist()}."
        )
    extras = {str(key): as_plain(value) for key, value in columns.items() if key not in names}
    return values.flatten().tolist(), extras


def as_plain(value: Any) -> Any:
    """A value that JSON can hold: itself where possible, and else its text."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    if isinstance(value, dict):
        return {str(key): as_plain(item) for key, item in value.items()}
    if isinstance(value, numbers.Real) and not isinstance(value, int):
        return float(value) if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def design_function(problem: Any, function: Any, name: str) -> Callable[[Tensor], Tensor]:
    """A user's cost or constraint, as a map from `n x d_x` designs to `n x k` finite values."""
    if not callable(function):
        raise ValueError(f"`{name}` must be a function of the design, not {function!r}.")
    wanted = _wanted_keywords(problem, function, name)

    def evaluate(x: Tensor) -> Tensor:
        if wanted is None:
            result = function(x.clone())
        else:
            rows = (design_values(problem, row) | problem.constants for row in x.tolist())
            result = [function(**{key: row[key] for key in wanted}) for row in rows]
        values = as_tensor(result, name, finite=False)
        if values.dim() == 0 or len(values) != len(x):
            raise ValueError(
                f"`{name}` must give a value for each of {len(x)} designs, but gave shape "
                f"{tuple(values.shape)}."
            )
        values = values.reshape(len(x), -1)
        if values.isnan().any():
            at = design_values(problem, x[values.isnan().any(-1)][0].tolist())
            raise ValueError(f"`{name}` is NaN at {at}.")
        return values.clamp(-1e150, 1e150)

    return evaluate


def _wanted_keywords(problem: Any, function: Any, name: str) -> Collection[str] | None:
    """The names that a function of the design asks for; `None` if it takes a tensor."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    known, parameters = [*problem.design_names, *problem.constants], signature.parameters
    wanted = [own for own in known if own in parameters]
    if any(own.kind is own.VAR_KEYWORD for own in parameters.values()):
        wanted = list(dict.fromkeys([*problem.design_names, *wanted]))
    takes_tensor = _refusal(signature, None) is None
    if takes_tensor and not (problem.takes_keywords and set(wanted) & set(parameters)):
        return None
    if refusal := _refusal(signature, **dict.fromkeys(wanted)):
        hints = "".join(suggest(own, known) for own in parameters if own not in known)
        raise ValueError(f"`{name}` may take the keywords {known}, but: {refusal}.{hints}")
    return wanted
