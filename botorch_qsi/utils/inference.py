"""Keep `torch.inference_mode` from spoiling what models and acquisition functions store.

A tensor that is made in inference mode can never take part in a gradient, nor be updated in place
outside that mode. Our objects keep tensors from one call to the next, so their entry points treat
inference mode as `torch.no_grad`, which gives the same values.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Class = TypeVar("_Class", bound=type)


def outside_inference_mode(
    function: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """Make a function receive and create ordinary tensors only."""

    @wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False), torch.no_grad():
                return wrapper(*args, **kwargs)
        keywords = {name: _ordinary(value) for name, value in kwargs.items()}
        return function(*map(_ordinary, args), **keywords)

    return wrapper


def methods_outside_inference_mode(cls: _Class) -> _Class:
    """Apply `outside_inference_mode` to a class's own constructor and public methods."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
            setattr(cls, name, outside_inference_mode(member))
    return cls


def _ordinary(value: Any) -> Any:
    return value.clone() if isinstance(value, torch.Tensor) and value.is_inference() else value
