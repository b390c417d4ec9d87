"""Carry runs over to a changed problem: the same values as built, and the same results."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch

from botorch_qsi.problem.calling import keywords_at
from botorch_qsi.problem.problem import QSIProblem
from botorch_qsi.problem.protocols import Problem
from botorch_qsi.tables.cells import ambiguous_mark, as_text, numeral
from botorch_qsi.utils.labels import suggest

_ROUNDING = 1e-12  # of a value as built, which is a product and a sum


class RunValues(NamedTuple):
    """A run's row, its outputs and their noise variances if it has any, and its extras."""

    x: list[float]
    y: list[float] | None
    noise: list[float] | None
    extras: dict[str, Any]


def changes_only_alpha(old: QSIProblem, new: QSIProblem) -> bool:
    """Whether each requirement keeps its τ, so that a verification still holds."""
    harmless = {"alpha"}
    if old.has_default_bounds and new.has_default_bounds:  # the default box follows alpha
        harmless.add("uncertain_bounds")
    before, after = (
        (problem.has_risk_per_spec, [requirement.name for requirement in problem.requirements])
        for problem in (old, new)
    )
    return before == after and harmless.issuperset(old.differences(new))


def revise_run(
    old: Problem,
    new: Problem,
    x: list[float],
    y: list[float] | None,
    noise: list[float] | None,
    extras: dict[str, Any],
) -> RunValues:
    """One run of `old` as a run of `new`. An error names all that cannot be carried over."""
    return revise_runs(old, new, [RunValues(x, y, noise, extras)])[0]


def revise_runs(old: Problem, new: Problem, runs: Iterable[RunValues]) -> list[RunValues]:
    """Likewise for many runs, with one error for the causes in all of them."""
    causes: dict[str, str] = {}  # for each name, the first reason that was met
    revised = [
        RunValues(_row(old, new, run.x, causes), *_results(old, new, run, causes)) for run in runs
    ]
    if causes:
        reasons = " ".join(f"{name!r} {reason}" for name, reason in causes.items())
        raise ValueError(f"The runs cannot be carried over to the new problem. {reasons}")
    return revised


def _row(old: Problem, new: Problem, x: list[float], causes: dict[str, str]) -> list[float]:
    space, built = new.space, _built_values(old, new, x, causes)
    row = space.from_built(built[None])[0]
    # A design with the same tolerances keeps its nominal value, which `from_built` only guesses.
    before, after = _parts(old), _parts(new)
    for name, columns in after.items():
        if before.get(name, {}).keys() == columns.keys():
            for kind, column in columns.items():
                row[column] = x[before[name][kind]]
    sizes = space.built_box.abs().amax(0) + built.abs()
    is_kept = (space.built(row) - built).abs() <= _ROUNDING * sizes
    for entry, value, kept in zip(space.built_inputs, built, is_kept, strict=True):
        if not kept:
            causes.setdefault(entry.name, f"was {value:g}, which its tolerance cannot give.")
    return row.tolist()


def _parts(problem: Problem) -> dict[str, dict[str, int]]:
    """For each design input with a tolerance, the columns of its nominal value and tolerances."""
    space = problem.space
    return {
        entry.name: {"nominal": i} | {kind: space.split + j for kind, j in tolerances.items()}
        for i, entry in enumerate(space.design_inputs)
        if (tolerances := space.tolerances_of(i))
    }


def _built_values(
    old: Problem, new: Problem, x: list[float], causes: dict[str, str]
) -> torch.Tensor:
    """What the simulator got, as values of the new `built_inputs`; NaN where there is none."""
    given, inputs = keywords_at(old, x), {entry.name: entry for entry in new.space.built_inputs}
    units = {entry.name: entry.unit for entry in old.space.built_inputs}
    built = dict.fromkeys(inputs, math.nan)
    if (fidelity := new.space.fidelity) is not None:
        # Runs from before there were levels are of the one that the answer is about.
        level = given.setdefault(fidelity.name, fidelity.plain(fidelity.values[-1].item()))
        if not any(_is_same(level, stated) for stated in fidelity.stated):
            causes.setdefault(fidelity.name, f"was {level!r} in a run, which is not a level.")
    for name in given | inputs | new.constants:
        value, entry, reason = given.get(name), inputs.get(name), None
        if value is None:
            gone = [key for key in given if key not in inputs and key not in new.constants]
            reason = f"is new, and the runs do not say what value it had.{suggest(name, gone)}"
        elif name in new.constants:
            if not _is_same(value, new.constants[name]):
                reason = f"is the constant {new.constants[name]!r}, but a run had {value!r}."
        elif entry is None:
            reason = "is gone, but the runs depend on it."
        elif entry.unit and units.get(name) and entry.unit != units[name]:
            reason = f"is in {entry.unit}, but the runs are in {units[name]}."
        elif entry.categories and (label := as_text(value)) in entry.categories:
            built[name] = entry.categories.index(label)
        elif entry.categories or isinstance(value, str):
            reason = f"was {value!r} in a run, which is not among its values."
            if entry.categories and entry.role == "design":
                reason += " Keep it in the list, and rule it out with `constraint`."
        else:
            built[name] = value
        if reason:
            causes.setdefault(name, reason)
    return torch.tensor(list(built.values()), dtype=torch.double)


def _is_same(first: float | str, second: float | str) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return as_text(first) == as_text(second)
    return math.isclose(first, second, rel_tol=_ROUNDING)


def _results(
    old: Problem, new: Problem, run: RunValues, causes: dict[str, str]
) -> tuple[list[float] | None, list[float] | None, dict[str, Any]]:
    if run.y is None:
        return None, None, dict(run.extras)
    results = run.extras | dict(zip(old.output_names, run.y, strict=True))
    y = []
    for name in new.output_names:
        value = results.pop(name, None)
        if isinstance(value, str) and not ambiguous_mark(value):  # as a table's column is kept
            value = float(numeral(value) or "nan")
        if isinstance(value, int | float) and math.isfinite(value):
            y.append(float(value))
        else:
            hint = suggest(name, [key for key in results if key not in new.output_names])
            causes.setdefault(name, f"is a new spec, and a run kept no number for it.{hint}")
        if name not in old.output_names and any(run.noise or ()):
            causes.setdefault(name, "is a new spec, and a noisy run has no variance for it.")
    if run.noise is None:
        return y, None, results
    variances = dict(zip(old.output_names, run.noise, strict=True))
    return y, [variances.get(name, 0.0) for name in new.output_names], results
