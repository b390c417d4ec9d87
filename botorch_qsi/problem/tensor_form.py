"""Read the tensor form of a problem, which `QSIProblem` itself takes."""

from __future__ import annotations

import numbers
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from botorch_qsi.problem.inputs.design_input import Design
from botorch_qsi.problem.inputs.joint_law import Law, read_scenarios
from botorch_qsi.problem.inputs.marginal import is_law, read_marginal
from botorch_qsi.problem.requirement import Requirement
from botorch_qsi.tables import scenarios as measured
from botorch_qsi.tables.missing_codes import warn_about_missing_codes
from botorch_qsi.utils.checks import as_bounds, as_count, warn
from botorch_qsi.utils.labels import by_name, check_known, columns_of
from botorch_qsi.utils.limits import MAX_INPUTS

_NUM_PROBES = 8192  # values of S by which the mass beyond the user's bounds is measured


def read_designs(value: Any, names: list[str] | None) -> list[Design]:
    if value is None:
        return []
    if isinstance(value, list) and value and all(isinstance(entry, Design) for entry in value):
        return value
    if (columns := columns_of(value)) is not None:
        value = by_name(columns, names or list(columns), "design_bounds")
    return [Design(*pair) for pair in as_bounds(value, "design_bounds").T.tolist()]


def read_law(uncertain: Any, names: Sequence[str] | None) -> Law:
    """Tell laws from scenarios. If they have labels, these are matched to any `names`."""
    if isinstance(uncertain, Law):
        return uncertain
    if uncertain is None or (isinstance(uncertain, list | tuple | dict) and not uncertain):
        return Law()
    is_file = isinstance(uncertain, str | os.PathLike)
    # A frame that lacks one of the names is left to `by_name`, which may match it by position.
    if is_file or (
        measured.is_table(uncertain) and set(names or ()) <= set(columns_of(uncertain) or ())
    ):
        found = measured.read_uncertain_table(uncertain, names or None)
        # The tensor form has no categories among its scenarios.
        uncertain = {
            name: values
            for name, values in found.items()
            if names or isinstance(values, np.ndarray)
        }
    if (columns := columns_of(uncertain)) is not None:
        if any(map(is_law, columns.values())):
            check_known(names or (), columns, "uncertain_names")
            check_known(columns, names or columns, "uncertain")
            uncertain = [columns[name] for name in names or columns]
        else:
            uncertain = by_name(columns, names or list(columns), "uncertain")
    if isinstance(uncertain, list | tuple):
        is_table = uncertain and isinstance(
            uncertain[0], list | tuple | numbers.Number | np.ndarray | Tensor
        )
        if not is_table or any(map(is_law, uncertain)):
            as_count(len(uncertain), "the number of laws in uncertain", MAX_INPUTS)
            return Law([read_marginal(law, f"uncertain[{i}]") for i, law in enumerate(uncertain)])
    elif not (hasattr(uncertain, "__array__") and getattr(uncertain, "ndim", 0) > 0):
        return Law([read_marginal(uncertain, "uncertain")])
    scenarios = read_scenarios(uncertain)
    default_names = [f"s{i + 1}" for i in range(scenarios.shape[1])]
    for name, values in zip(names or columns or default_names, scenarios.T, strict=False):
        warn_about_missing_codes(values.numpy(), name)
    return Law(scenarios=scenarios)


def read_uncertain_bounds(
    value: Any, law: Law, names: list[str], rarest: Requirement, cut: float
) -> Tensor:
    """The `2 x d_s` box of s. By default, it leaves out `cut` at each infinite end."""
    if not law.dim and (value is None or not np.size(value)):
        return law.box(cut)
    if value is None:
        return as_bounds(law.box(cut), "the range of uncertain")
    bounds = as_bounds(by_name(value, names, "uncertain_bounds"), "uncertain_bounds")
    if bounds.shape[1] != law.dim:
        raise ValueError(f"`uncertain_bounds` has {bounds.shape[1]} columns for {law.dim} inputs.")
    for name, categories, pair in zip(names, law.categories, bounds.T.tolist(), strict=True):
        if categories and pair != [0, len(categories) - 1]:
            raise ValueError(f"`uncertain_bounds` must be 0 to {len(categories) - 1} for {name!r}.")
    s = law.points(_NUM_PROBES, None)
    beyond = ((s < bounds[0]) | (s > bounds[1])).any(-1).double().mean().item()
    # One or two probes beyond the box are no evidence, however small alpha is.
    if beyond > max(rarest.tail_probability / 2, 2 / len(s)):
        where = "for a rare failure" if rarest.alpha is None else f"at alpha = {rarest.alpha}"
        warn(
            f"`uncertain_bounds` leaves out {beyond:.2%} of the law, which matters {where}. Those "
            "values count as lying on the edge of the box."
        )
    return bounds


def listed(names: Sequence[str] | None) -> list[str] | None:
    return None if names is None else [names] if isinstance(names, str) else list(names)


def read_names(names: list[str] | None, argument: str, letter: str, count: int) -> list[str]:
    if names is None:
        return [f"{letter}{i + 1}" for i in range(count)]
    if len(names) != count or not all(isinstance(entry, str) and entry for entry in names):
        raise ValueError(f"`{argument}` must hold {count} non-empty strings, not {names!r}.")
    return names
