"""What a problem hands to the user's functions, and how it reads what they give back."""

from __future__ import annotations

import difflib
import inspect
import math
import numbers
import reprlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.problem.crash_text import read_crashes
from botorch_qsi.problem.inputs.base import Input
from botorch_qsi.problem.protocols import Outputs, Problem
from botorch_qsi.problem.seeds import ONLY_IF_STOCHASTIC, SEED, draw_seed, takes_seed
from botorch_qsi.utils.checks import as_tensor
from botorch_qsi.utils.labels import by_name, columns_of, suggest
from botorch_qsi.utils.points import sobol

_LARGEST = 1e150  # stands for an infinite cost or constraint; its square is still finite
_PROBE_SIZES = (5, 7)  # two numbers of designs, so that no wrong shape fits by chance
_TENSOR_NAMES = {"x", "X"}  # an argument so named may be the designs, whatever else has the name
_DESIGN_WORDS = {*_TENSOR_NAMES, "design", "designs"}
_MISTYPED = 0.75  # difflib's ratio between a word of four letters and it with two swapped
_NUM_CHECKED = 16  # designs at which a call on whole arrays must agree with calls on numbers
_SAME_VALUE = 1e-9  # up to the rounding by which NumPy's functions differ from Python's
_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 200
_brief.maxdict = 20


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
    if read_crashes(result, names)[1]:
        result = math.nan
    try:
        values = as_tensor(by_name(result, names, name), name, finite=False)
    except ValueError as error:
        raise ValueError(f"{str(error).rstrip('.')}. It was {_brief.repr(result)}.") from None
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
    checked = _DesignFunction(problem, function, name, tries_arrays)
    checked.try_out()
    return checked


class _DesignFunction:
    """What `design_function` returns. It can be pickled if the user's function can."""

    def __init__(self, problem: Problem, function: Any, name: str, tries_arrays: bool) -> None:
        self._problem, self._function, self._name = problem, function, name
        self._tries_arrays = tries_arrays
        self._names = [entry.name for entry in problem.space.design_inputs]
        try:
            signature = inspect.signature(function)
        except (TypeError, ValueError):  # as for many functions that are written in C
            signature = inspect.signature(lambda x: None)
        self._wanted = _wanted_keywords(problem, signature, name)
        first = next(iter(signature.parameters.values()), None)
        is_named = first is not None and first.kind is first.POSITIONAL_OR_KEYWORD
        self._argument = first.name if first is not None and is_named else "x"
        self._as_a_tensor = (
            f"Its argument {self._argument!r} gets an n x {len(self._names)} tensor, unless it "
            f"takes {self._names} by name."
        )

    def __call__(self, x: Tensor) -> Tensor:
        if self._tries_arrays and self._wanted is not None and len(x) > 2 * _NUM_CHECKED:
            # Whatever goes wrong, the calls on numbers serve instead, or name the cause.
            with suppress(Exception), np.errstate(all="raise", under="ignore"):
                values = _on_arrays(self._problem, self._function, self._wanted, x, self._name)
                ranks = np.linspace(0, len(x) - 1, _NUM_CHECKED, dtype=int)
                rows = values.amax(-1).argsort()[ranks]
                checked = self._values_at(x[rows])
                if checked.shape[1] == values.shape[1] and checked.allclose(
                    values[rows], _SAME_VALUE, 0
                ):
                    return values.clamp(-_LARGEST, _LARGEST)
        if (values := self._values_at(x)).isnan().any():
            at = design_values(self._problem, x[values.isnan().any(-1)][0].tolist())
            raise ValueError(f"`{self._name}` is NaN at {at}.")
        return values.clamp(-_LARGEST, _LARGEST)

    def try_out(self) -> None:
        """Refuse a function that goes wrong on a few designs."""
        name, key, names = self._name, self._argument, self._names
        probes = [self._problem.space.designs_at(sobol(n, len(names))) for n in _PROBE_SIZES]
        few, width = (self._values_at(x).shape[1] for x in probes)
        if few != width:
            raise ValueError(f"`{name}` gives more values for each design as it gets more designs.")
        if self._wanted is None and self._names_a_quantity() and self._is_elementwise(probes[0]):
            raise ValueError(
                f"`{name}` takes {key!r}, which is not a design input.{suggest(key, names)} It "
                f"may take {names} by name, or all of them as an n x {len(names)} tensor `x`."
            )
        if name == "cost" and width > 1:
            raise ValueError(f"`cost` must give one value for each design, not {width}.")

    def _names_a_quantity(self) -> bool:
        """Whether the argument's name may stand for something other than the tensor of designs."""
        key, problem = self._argument, self._problem
        if problem.takes_keywords:
            return key not in _DESIGN_WORDS or key in _varying_names(problem)
        if key in _TENSOR_NAMES or len(self._names) == 1:
            return False
        # In the tensor form any name will do, unless it looks like that of one of several inputs.
        folded = [*map(str.lower, self._names)]
        return len(difflib.get_close_matches(key.lower(), folded, 2, _MISTYPED)) == 1

    def _is_elementwise(self, x: Tensor) -> bool:
        """Whether it is a formula in one number, which would act on each column of the designs."""
        try:
            self._call(x[0, 0].clone())
        except ValueError:
            return False
        return as_tensor(self._call(x.clone()), self._name, finite=False).shape == x.shape

    def _call(self, /, *tensor: Tensor, **keywords: float | str) -> Any:
        try:
            result = self._function(*tensor, **keywords)
        except Exception as error:
            where = f". {self._as_a_tensor}" if tensor else f" at {keywords}."
            raise ValueError(f"`{self._name}` raised {error!r}{where}") from error
        return _as_numbers(result, self._name)

    def _values_at(self, x: Tensor) -> Tensor:
        problem = self._problem
        if self._wanted is None:
            result = self._call(x.clone())
        else:
            rows = (design_values(problem, row) | problem.constants for row in x.tolist())
            result = [self._call(**{key: row[key] for key in self._wanted}) for row in rows]
        values = as_tensor(result, self._name, finite=False)
        if values.dim() == 0 or len(values) != len(x) or not values.numel():
            hint = f" {self._as_a_tensor}" if self._wanted is None else ""
            raise ValueError(
                f"`{self._name}` must give a value for each of {len(x)} designs, but gave shape "
                f"{tuple(values.shape)}.{hint}"
            )
        return values.reshape(len(x), -1)


def _varying_names(problem: Problem) -> set[str]:
    """The outputs, and the inputs that are not part of the design."""
    space = problem.space
    return {*(entry.name for entry in space.inputs[space.split :]), *problem.output_names}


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
    others = _varying_names(problem)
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
