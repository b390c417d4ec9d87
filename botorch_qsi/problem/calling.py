"""What a problem hands to the user's functions, and how it reads what they give back."""

from __future__ import annotations

import difflib
import inspect
import math
import numbers
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.problem.inputs.base import Input
from botorch_qsi.problem.protocols import Outputs, Problem
from botorch_qsi.problem.seeds import ONLY_IF_STOCHASTIC, SEED, draw_seed, takes_seed
from botorch_qsi.utils.checks import as_tensor
from botorch_qsi.utils.labels import by_name, columns_of, suggest
from botorch_qsi.utils.points import sobol

_LARGEST = 1e150  # stands for an infinite cost or constraint; its square is still finite
_PROBE_SIZES = (5, 7)  # two numbers of designs, so that no wrong shape fits by chance
_TENSOR_NAMES = {"x", "X"}  # an argument so named may be the designs, whatever else has the name
_MISTYPED = 0.75  # difflib's ratio between a word of four letters and it with two swapped
_NUM_CHECKED = 16  # designs at which a call on whole arrays must agree with calls on numbers
_SAME_VALUE = 1e-9  # up to the rounding by which NumPy's functions differ from Python's


def keywords_at(problem: Problem, point: list[float]) -> dict[str, float | str]:
    """The simulator's keywords at one row: numbers and names, as built, and the constants."""
    built = problem.space.built(torch.tensor(point, dtype=torch.double)).tolist()
    return _plain_values(problem.space.built_inputs, built) | problem.constants


def design_values(problem: Problem, x: list[float]) -> dict[str, float | str]:
    """One nominal design, by name."""
    return _plain_values(problem.space.design_inputs, x)


def _plain_values(inputs: Sequence[Input], values: list[float]) -> dict[str, float | str]:
    return {entry.name: entry.plain(value) for entry, value in zip(inputs, values, strict=False)}


def call_at(
    problem: Problem, simulator: Callable[..., Any], point: list[float], seed: int | None = None
) -> Callable[[], Any]:
    """One run, ready to be called here or in a worker. If it needs a seed, any is fresh."""
    seeds = {SEED: seed or draw_seed()} if takes_seed(problem, simulator) else {}
    if uses_keywords(problem, simulator):
        return partial(simulator, **keywords_at(problem, point), **seeds)
    return partial(_with_tensor, simulator, point, **seeds)


def _with_tensor(simulator: Callable[..., Any], point: list[float], **seeds: int) -> Any:
    return simulator(torch.tensor([point], dtype=torch.double), **seeds)


def uses_keywords(problem: Problem, simulator: Callable[..., Any]) -> bool:
    """Whether the simulator takes keywords. One that cannot take the problem's is refused."""
    if not callable(simulator):
        raise ValueError(f"`simulator` must be callable, not a {type(simulator).__name__}.")
    seeds = {SEED: None} if takes_seed(problem, simulator) else {}
    names = [*(entry.name for entry in problem.space.built_inputs), *problem.constants, *seeds]
    if check := getattr(simulator, "check_names", None):
        check(names, problem.output_names if problem.has_output_names else None)
    if isinstance(simulator, torch.nn.Module):
        return False
    try:
        signature = inspect.signature(simulator)
    except (TypeError, ValueError):
        return problem.takes_keywords
    if not problem.takes_keywords and _refusal(signature, None, **seeds) is None:
        return False
    if refusal := _refusal(signature, **dict.fromkeys(names)):
        hints = "".join(suggest(key, names) for key in signature.parameters if key not in names)
        if SEED in signature.parameters and SEED not in names:
            hints += ONLY_IF_STOCHASTIC
        raise ValueError(f"`simulator` must take the keywords {names}, but: {refusal}.{hints}")
    return True


def _refusal(signature: inspect.Signature, /, *arguments: Any, **keywords: Any) -> str | None:
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        return str(error)
    return None


def read_result(problem: Outputs, result: Any) -> tuple[list[float], dict[str, Any]]:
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


def further_results(problem: Problem, results: Any, n: int) -> list[dict[str, Any]]:
    """For each of `n` told results, its numbers under labels that the problem does not name."""
    known = {*(entry.name for entry in problem.space.inputs), *problem.constants}
    kept: list[dict[str, Any]] = [{} for _ in range(n)]
    columns = columns_of(results) or {}
    if not columns.keys() >= set(problem.output_names):
        return kept  # the labels were not read as names
    for label, column in columns.items():
        if label not in known and label not in problem.output_names:
            with suppress(ValueError):  # raised by anything but a number for each result
                values = as_tensor(column, "", finite=False).flatten().tolist()
                for extras, value in list(zip(kept, values, strict=True)):
                    is_seed = label == SEED and value % 1 == 0
                    extras[str(label)] = int(value) if is_seed else as_plain(value)
    return kept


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


def design_function(
    problem: Problem, function: Any, name: str, *, tries_arrays: bool = False
) -> Callable[[Tensor], Tensor]:
    """A user's cost or constraint, as a map from `n x d_x` designs to `n x k` finite values.

    It is tried at once on a few designs, so that a wrong one is refused before runs are spent.

    Args:
        problem: The problem.
        function: Takes design inputs and constants by name, or one `n x d_x` tensor.
        name: "cost" or "constraint". A constraint's True, for allowed, becomes -1, and False 1.
        tries_arrays: Try to serve many designs by one call, with an array for each keyword.
    """
    if not callable(function) or inspect.isclass(function):
        raise ValueError(f"`{name}` must be a function of the design, not {function!r}.")
    space, names = problem.space, [entry.name for entry in problem.space.design_inputs]
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # as for many functions that are written in C
        signature = inspect.signature(lambda x: None)
    wanted = _wanted_keywords(problem, signature, name)
    as_a_tensor = f"It gets an n x {len(names)} tensor, unless it takes {names} by name."

    def call(*tensor: Tensor, **keywords: float | str) -> Any:
        try:
            result = function(*tensor, **keywords)
        except Exception as error:
            where = f". {as_a_tensor}" if tensor else f" at {keywords}."
            raise ValueError(f"`{name}` raised {error!r}{where}") from error
        return _as_numbers(result, name)

    def values_at(x: Tensor) -> Tensor:
        if wanted is None:
            result = call(x.clone())
        else:
            rows = (design_values(problem, row) | problem.constants for row in x.tolist())
            result = [call(**{key: row[key] for key in wanted}) for row in rows]
        values = as_tensor(result, name, finite=False)
        if values.dim() == 0 or len(values) != len(x) or not values.numel():
            raise ValueError(
                f"`{name}` must give a value for each of {len(x)} designs, but gave shape "
                f"{tuple(values.shape)}."
            )
        return values.reshape(len(x), -1)

    def evaluate(x: Tensor) -> Tensor:
        if tries_arrays and wanted is not None and len(x) > 2 * _NUM_CHECKED:
            # Whatever goes wrong, the calls on numbers serve instead, or name the cause.
            with suppress(Exception), np.errstate(all="raise", under="ignore"):
                values = _on_arrays(problem, function, wanted, x, name)
                rows = values.amax(-1).argsort()[
                    np.linspace(0, len(x) - 1, _NUM_CHECKED, dtype=int)
                ]
                checked = values_at(x[rows])
                if checked.shape[1] == values.shape[1] and checked.allclose(
                    values[rows], _SAME_VALUE, 0
                ):
                    return values.clamp(-_LARGEST, _LARGEST)
        if (values := values_at(x)).isnan().any():
            at = design_values(problem, x[values.isnan().any(-1)][0].tolist())
            raise ValueError(f"`{name}` is NaN at {at}.")
        return values.clamp(-_LARGEST, _LARGEST)

    few, width = (values_at(space.designs_at(sobol(n, len(names)))).shape[1] for n in _PROBE_SIZES)
    if few != width:
        raise ValueError(f"`{name}` gives more values for each design as it gets more designs.")
    if wanted is None and width == len(names) > 1:
        # A formula in one input, whose name is mistyped, would act on every column.
        for key in set(list(signature.parameters)[:1]) - _TENSOR_NAMES:
            if (
                len(difflib.get_close_matches(key.lower(), [*map(str.lower, names)], 2, _MISTYPED))
                == 1
            ):
                raise ValueError(f"`{name}` takes {key!r}.{suggest(key, names)} {as_a_tensor}")
    if name == "cost" and width > 1:
        raise ValueError(f"`cost` must give one value for each design, not {width}.")
    return evaluate


def _on_arrays(
    problem: Problem, function: Callable[..., Any], wanted: list[str], x: Tensor, name: str
) -> Tensor:
    """`n x k` values, from one call for each combination of categories."""
    inputs = problem.space.design_inputs
    groups = np.zeros(len(x), dtype=int)
    for i, entry in enumerate(inputs):
        if entry.categories and entry.name in wanted:
            codes = groups * len(entry.categories) + x[:, i].long().numpy()
            groups = np.unique(codes, return_inverse=True)[1]
    parts = []
    for group in range(groups.max() + 1):
        rows = x.numpy()[groups == group]
        keywords: dict[str, Any] = design_values(problem, rows[0].tolist()) | problem.constants
        if len(rows) > 1:
            keywords |= {e.name: rows[:, i] for i, e in enumerate(inputs) if not e.categories}
        result = _as_numbers(function(**{key: keywords[key] for key in wanted}), name)
        for_each = result if isinstance(result, list) else [result]
        columns = [as_tensor(item, name, finite=False).expand(len(rows)) for item in for_each]
        parts.append(torch.stack(columns, dim=-1))
    return torch.cat(parts)[np.argsort(np.argsort(groups, kind="stable"))]


def _as_numbers(result: Any, name: str) -> Any:
    """What a cost or a constraint returned, with each comparison turned into a sign."""
    if isinstance(result, float):
        return result
    if isinstance(result, list | tuple):
        return [_as_numbers(item, name) for item in result]
    if result is None:
        raise ValueError(f"`{name}` returned None. Does it lack a `return`?")
    if inspect.iscoroutine(result):
        result.close()  # or Python warns that it was never awaited
        raise ValueError(f"`{name}` is an async function. It must be a plain one.")
    if inspect.isgenerator(result) or inspect.isasyncgen(result):
        raise ValueError(f"`{name}` gave a generator. It must return its values.")
    if isinstance(result, bool) or "bool" in str(getattr(result, "dtype", "")):
        if name != "constraint":
            raise ValueError(f"`{name}` gave True or False. Give a comparison as `constraint`.")
        return 1 - 2 * as_tensor(result, name)
    return result


def _wanted_keywords(problem: Problem, signature: inspect.Signature, name: str) -> list[str] | None:
    """The names that a function of the design asks for; `None` if it takes a tensor."""
    names, parameters = [entry.name for entry in problem.space.design_inputs], signature.parameters
    known = [*names, *problem.constants]
    others = {*(entry.name for entry in problem.space.uncertain_inputs), *problem.output_names}
    for key, parameter in parameters.items():
        if key in others - _TENSOR_NAMES and parameter.default is parameter.empty:
            raise ValueError(
                f"`{name}` takes {key!r}, which varies from run to run. It may depend only on "
                f"{known}. A limit on an uncertain quantity is a spec."
            )
    wanted = [key for key in known if key in parameters]
    asks_by_name = problem.takes_keywords and wanted
    if _refusal(signature, None) is None and not asks_by_name:
        return None
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        wanted = list(dict.fromkeys([*names, *wanted]))
    if refusal := _refusal(signature, **dict.fromkeys(wanted)):
        hints = "".join(suggest(key, known) for key in parameters if key not in known)
        raise ValueError(f"`{name}` may take the keywords {known}, but: {refusal}.{hints}")
    return wanted
