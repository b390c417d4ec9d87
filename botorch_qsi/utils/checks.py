"""Turn what users pass into clean float64 tensors, or say what is wrong with it."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: Any, name: str, *, finite: bool = True) -> Tensor:
    """Copy a list, array or tensor into a float64 CPU tensor."""
    try:
        array = np.asarray(_without_tensors(value))
        if array.dtype.kind in "cSU":
            raise TypeError(f"got values of type {array.dtype}")
        tensor = torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    if finite and not tensor.isfinite().all():
        index = (~tensor.isfinite()).nonzero()[0].tolist()
        raise ValueError(f"`{name}` holds a NaN or infinite value, at index {index}.")
    return tensor


def _without_tensors(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.detach().cpu().double().numpy()
    if isinstance(value, list | tuple):
        return [_without_tensors(item) for item in value]
    return value


def as_rows(value: Any, name: str, width: int, *, finite: bool = True) -> Tensor:
    """Read an `n x width` table. A vector is a column if `width` is 1, and else one row."""
    tensor = as_tensor(value, name, finite=finite)
    shape = tuple(tensor.shape)
    if tensor.dim() < 2 and (width == 1 or tensor.numel() in (0, width)):
        tensor = tensor.reshape(-1, width)
    if tensor.dim() != 2 or tensor.shape[1] != width:
        raise ValueError(f"`{name}` must have shape n x {width}, but has shape {shape}.")
    return tensor


def by_name(table: Any, names: list[str]) -> Any:
    """Pick a data frame's columns by name, if it has them all. Anything else is read in order."""
    return table[names] if set(names) <= set(getattr(table, "columns", ())) else table


def as_named_rows(value: Any, name: str, columns: list[str]) -> Tensor:
    """Read an `n x d` table of points, whose columns have these names."""
    return as_rows(by_name(value, columns), name, len(columns))


def as_variances(value: Any, name: str, like: Tensor) -> Tensor:
    """Read noise variances, one for each value of the `n x m` table `like` or one for all."""
    variances = as_tensor(value, name, finite=False)
    if variances.dim() == 0:
        variances = variances.expand_as(like)
    variances = as_rows(variances, name, like.shape[1], finite=False)
    if len(variances) != len(like):
        raise ValueError(f"`{name}` has {len(variances)} rows for {len(like)} observations.")
    if (like.isfinite() & ~(variances.isfinite() & (variances >= 0))).any():
        raise ValueError(f"`{name}` holds a negative, NaN or infinite variance.")
    return variances


def as_bounds(value: Any, name: str) -> Tensor:
    """Read a `2 x d` box: a row of lower bounds, then a row of upper bounds."""
    bounds = as_tensor(value, name)
    if bounds.dim() != 2 or len(bounds) != 2 or bounds.shape[1] == 0:
        raise ValueError(
            f"`{name}` must have shape 2 x d, as [[lower...], [upper...]], "
            f"but has shape {tuple(bounds.shape)}."
        )
    for column, (lower, upper) in enumerate(bounds.T.tolist()):
        if not lower < upper:
            raise ValueError(
                f"`{name}`: in column {column}, the lower bound {lower} is not below the upper "
                f"bound {upper}. The first row holds the lower bounds."
            )
    return bounds


def as_count(value: Any, name: str, most: int | None = None, *, least: int = 1) -> int:
    """Read a whole number between `least` and `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"`{name}` is {value}, past the limit of {most}.")
    return int(value)


def as_probability(value: Any, name: str) -> float:
    """Read a number strictly between 0 and 1."""
    number = as_tensor(value, name, finite=False)
    if number.numel() != 1 or not 0 < number.item() < 1:
        raise ValueError(f"`{name}` must be a number strictly between 0 and 1, not {value!r}.")
    return number.item()


def as_seed(seed: Any) -> int:
    """Read a seed. `None` draws one from the system, leaving global generators alone."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return as_count(seed, "seed", least=0)


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(choices)}; got {value!r}.")


def check_type(value: Any, name: str, kind: type) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"`{name}` must be of type {kind.__name__}, not {type(value).__name__}.")


def missing_extra(extra: str, package: str) -> ImportError:
    """The error for an optional dependency that is not installed."""
    return ImportError(
        f"This needs {package}. Install the `{extra}` extra: pip install 'botorch-qsi[{extra}]', "
        f"or in a clone, pip install '.[{extra}]'."
    )
