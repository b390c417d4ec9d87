"""Read the named form of a problem, which `QSIProblem.define` takes."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from botorch_qsi.problem.critical_region import CriticalRegion
from botorch_qsi.problem.inputs.categories import names_in, read_categories
from botorch_qsi.problem.inputs.design_input import Design
from botorch_qsi.problem.inputs.joint_law import Law
from botorch_qsi.problem.inputs.marginal import Marginal, are_whole, is_law, read_marginal
from botorch_qsi.problem.inputs.tolerances import check_tolerance
from botorch_qsi.tables.missing_codes import warn_about_missing_codes
from botorch_qsi.tables.scenarios import is_table, read_uncertain_table
from botorch_qsi.utils.checks import as_array, as_count, as_number, as_tensor
from botorch_qsi.utils.labels import check_known, columns_of
from botorch_qsi.utils.limits import MAX_INPUTS, MAX_SCENARIOS

_SINGULAR = 1e-10  # an eigenvalue of the correlation that is 0 but for rounding
_INVOLVED = 1e-6  # the least part in its eigenvector for which an input is named


def read_definition(design: Any, uncertain: Any, correlation: Any, specs: Any) -> dict[str, Any]:
    """The arguments of `QSIProblem`."""
    is_fixed = design is None or (isinstance(design, Mapping) and not design)
    entries = {} if is_fixed else _named(design, "design")
    designs = {name: _read_design(name, entry) for name, entry in entries.items()}
    marginals = {}
    for name, entry in designs.items():
        for kind, law in entry.tolerances(name).items():
            check_tolerance(entry.nominal, kind, law, name)
            marginals[f"{name}_{kind}"] = law
    constants: dict[str, float | str] = {}
    labels: dict[str, tuple[str, ...]] = {}
    table: dict[str, np.ndarray] = {}
    for name, value in _read_uncertain(uncertain).items():
        label = f"uncertain[{name!r}]"
        if name in designs or name in marginals:
            raise ValueError(f"{name!r} in `uncertain` is also a design input or its tolerance.")
        if is_law(value) or not (isinstance(value, numbers.Real) or hasattr(value, "__len__")):
            marginals[name] = read_marginal(value, label)
        elif isinstance(value, numbers.Real):
            number = as_number(value, label)
            constants[name] = int(number) if isinstance(value, numbers.Integral) else number
        elif cells := names_in(_counted(value, label)):
            names, indices = np.unique(cells, return_inverse=True)
            if len(names) == 1:
                constants[name] = cells[0]
            else:
                labels[name], table[name] = read_categories(names, label), indices.astype(float)
        elif np.ptp(column := as_array(value, label).reshape(-1)) > 0:
            warn_about_missing_codes(column, name)
            table[name] = column
        else:
            constants[name] = int(column[0]) if are_whole(column) else float(column[0])
    if len({len(column) for column in table.values()}) > 1:
        raise ValueError(f"The scenarios of {list(table)} in `uncertain` differ in length.")
    # The only copy of the scenarios, which may take hundreds of megabytes.
    scenarios = torch.from_numpy(np.column_stack(list(table.values()))) if table else None
    matrix = _read_correlation(correlation, marginals)
    return {
        "design_bounds": list(designs.values()) or None,
        "uncertain": Law(list(marginals.values()), scenarios, matrix, [*map(labels.get, table)]),
        "critical_region": read_specs(specs),
        "design_names": list(designs),
        "uncertain_names": [*marginals, *table],
        "output_names": list(specs),
        "constants": constants,
    }


def read_specs(specs: Any) -> CriticalRegion:
    """A run fails when any output is outside its pair of limits."""
    lower, upper = [], []
    for name, pair in _named(specs, "specs").items():
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ValueError(
                f"`specs[{name!r}]` must be a pair (lowest, highest), with None for no limit, "
                f"not {pair!r}."
            )
        lower.append(pair[0])
        upper.append(pair[1])
        if None not in pair and not as_tensor(pair, f"specs[{name!r}]", finite=False).diff() > 0:
            raise ValueError(f"`specs[{name!r}]` is {pair}: the lower limit must come first.")
    if all(limit is None for limit in lower + upper):
        raise ValueError("`specs` sets no limit.")
    return CriticalRegion.outside(lower, upper)


def _named(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not value or not all(isinstance(k, str) for k in value):
        raise ValueError(f"`{name}` must be a dict with a name for each entry, not {value!r}.")
    as_count(len(value), f"the number of entries in {name}", MAX_INPUTS)
    return dict(value)


def _read_design(name: str, value: Any) -> Design:
    if isinstance(value, Design):
        return value
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(
            f"`design[{name!r}]` must be a pair (low, high) or a Design, not {value!r}. Write a "
            "catalogue as Design(values=[...]), and a constant as a number in `uncertain`."
        )
    try:
        return Design(*value)
    except ValueError as error:
        raise ValueError(f"`design[{name!r}]`: {error}") from None


def _read_uncertain(uncertain: Any) -> dict[str, Any]:
    if is_table(uncertain):
        uncertain = read_uncertain_table(uncertain)
    columns = {} if uncertain is None else columns_of(uncertain)
    if columns is None:
        raise ValueError(
            "`uncertain` must be a dict of laws and constants, or a table of scenarios whose "
            "columns have names."
        )
    return columns and _named(columns, "uncertain")


def _counted(value: Any, label: str) -> Any:
    as_count(len(value), f"the number of scenarios in {label}", MAX_SCENARIOS)
    if isinstance(value, Mapping):
        raise ValueError(
            f"`{label}` is a dict, but needs a law, such as laws.categorical({{...}})."
        )
    if getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"):
        raise ValueError(f"`{label}` holds dates or times, which cannot be an uncertain input.")
    if isinstance(value, tuple) and len(value) == 2:
        raise ValueError(
            f"`{label}` is a pair, but needs a law, such as scipy.stats.uniform(low, high - low)."
        )
    return value


def _read_correlation(correlation: Any, laws: dict[str, Marginal]) -> list[list[float]] | None:
    if correlation is None or (isinstance(correlation, Mapping) and not correlation):
        return None
    if not isinstance(correlation, Mapping):
        raise ValueError("`correlation` must be a dict such as {('load', 'E'): 0.3}.")
    names, matrix = list(laws), np.eye(len(laws))
    given: dict[frozenset[str], float] = {}
    for pair, value in correlation.items():
        if not isinstance(pair, tuple) or len(set(pair)) != 2 or len(pair) != 2:
            raise ValueError(f"A key of `correlation` must be two different names, not {pair!r}.")
        check_known(pair, names, "correlation")
        if unordered := [name for name in pair if laws[name].categories]:
            raise ValueError(f"{unordered[0]!r} is a category, so it can have no `correlation`.")
        value = as_number(value, f"correlation[{pair}]")
        if given.setdefault(frozenset(pair), value) != value or not -1 < value < 1:
            raise ValueError(f"`correlation[{pair}]` must be one number between -1 and 1.")
        i, j = map(names.index, pair)
        matrix[i, j] = matrix[j, i] = value
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < _SINGULAR:
        involved = {
            name for name, part in zip(names, vectors[:, 0], strict=True) if abs(part) > _INVOLVED
        }
        pairs = {pair: value for pair, value in correlation.items() if set(pair) <= involved}
        raise ValueError(
            f"`correlation` is not positive definite: no inputs can have {pairs} all at once. "
            "A pair that is left out counts as 0."
        )
    return matrix.tolist()
