"""A problem as plain data, and what differs between two problems."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from botorch_qsi.problem.critical_region import CriticalRegion
from botorch_qsi.problem.inputs.constraint import StoredConstraint
from botorch_qsi.problem.inputs.design_input import Design
from botorch_qsi.problem.inputs.joint_law import Law
from botorch_qsi.problem.protocols import Problem
from botorch_qsi.problem.wording import problem_rows
from botorch_qsi.utils.checks import as_bounds, as_number

_SAME_BOUNDS = 1e-6  # as a share of the box: default bounds vary a little with SciPy's release


def record_of(problem: Problem) -> dict[str, Any]:
    return _record(problem, problem.space.law.to_record())


def _record(problem: Problem, uncertain: object) -> dict[str, Any]:
    space, region = problem.space, problem.critical_region
    alpha: object = problem.alpha
    if isinstance(alpha, Mapping):  # as pairs, since JSON has no tuples for keys
        alpha = [[key if isinstance(key, str) else list(key), risk] for key, risk in alpha.items()]
    return {
        "design_bounds": space.bounds[:, : space.split].tolist(),
        "uncertain": uncertain,
        "critical_region": {**region.limits(), "outside": region.is_complement},
        "alpha": alpha,
        "uncertain_bounds": space.bounds[:, space.of_s].tolist(),
        "design_names": [entry.name for entry in space.design_inputs],
        "uncertain_names": [entry.name for entry in space.uncertain_inputs],
        "output_names": problem.output_names if problem.has_output_names else None,
        "designs": [
            entry.to_record() | {"tolerances": list(space.tolerances_of(index))}
            for index, entry in enumerate(space.design_inputs)
        ],
        "constants": problem.constants if problem.takes_keywords else None,
        "crash_fails": problem.crash_fails,
        "constraint": None if space.allowed is None else dict(space.allowed.verdicts),
        "stochastic": problem.stochastic,
        # As pairs, since JSON has no numbers for keys.
        "fidelity": space.fidelity
        and [space.fidelity.name, [*map(list, space.fidelity.stated.items())]],
    }


def arguments_of(record: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `QSIProblem`. Keys that older versions lack get their plain values."""
    region, law = record["critical_region"], Law.from_record(record["uncertain"])
    make_region = CriticalRegion.outside if region["outside"] else CriticalRegion
    bounds, alpha, verdicts = record["design_bounds"], record["alpha"], record.get("constraint")
    pairs = [] if bounds == [[], []] else as_bounds(bounds, "design_bounds").T.tolist()
    marginals, designs = list(law.marginals), []
    for pair, stored in zip(pairs, record.get("designs") or [{}] * len(pairs), strict=True):
        options = {key: stored[key] for key in ("log", "values", "unit") if key in stored}
        options |= {kind: marginals.pop(0).law for kind in stored.get("tolerances", ())}
        designs.append(Design(*([] if stored.get("values") else pair), **options))
    for name, value in (record.get("constants") or {}).items():
        if not isinstance(value, str):
            as_number(value, name)
    if isinstance(alpha, list):
        alpha = {key if isinstance(key, str) else tuple(key): risk for key, risk in alpha}
    fidelity = record.get("fidelity")
    needed = ("uncertain_bounds", "design_names", "uncertain_names")
    return {
        "design_bounds": designs or None,
        "uncertain": law,
        "critical_region": make_region(region["lower"], region["upper"]),
        "alpha": alpha,
        "constraint": None if verdicts is None else StoredConstraint(dict(verdicts)),
        "stochastic": bool(record.get("stochastic")),
        "fidelity": fidelity and {fidelity[0]: dict(fidelity[1])},
        **{key: record[key] for key in needed},
        **{key: record.get(key) for key in ("output_names", "constants", "crash_fails")},
    }


def changes(old: Problem, new: Problem) -> dict[str, str]:
    """For each argument that differs, its name and, where it is short, both its values."""
    # Laws are compared as laws: their records differ with how they were stated, and may be huge.
    mine = _record(old, "same")
    theirs = _record(new, "same" if old.space.law.is_like(new.space.law) else "other")
    box, new_box = (space.bounds[:, space.of_s] for space in (old.space, new.space))
    if (
        box.shape == new_box.shape
        and ((new_box - box).abs() <= _SAME_BOUNDS * box.diff(dim=0)).all()
    ):
        del mine["uncertain_bounds"]
    before, after = mine | {"alpha": old.alpha}, theirs | {"alpha": new.alpha}
    return {
        name: f"{name} was {before[name]} and is {after[name]}"
        if name in ("alpha", "crash_fails", "stochastic") or name.endswith("names")
        else name
        for name in mine
        if mine[name] != theirs[name]
    }


def describe_changes(old: Problem, new: Problem) -> str:
    """What differs, in the user's terms; empty for the same problem."""
    if not (changed := changes(old, new)):
        return ""
    before, after = (
        {
            name: f"{role} {values} {unit}".strip()
            for name, role, values, unit in problem_rows(problem)
        }
        for problem in (old, new)
    )
    details = [
        f" {name!r} was {before.get(name, 'absent')}, and is {after.get(name, 'absent')}."
        for name in before | after
        if before.get(name) != after.get(name)
    ]
    return f"{', '.join(changed.values())}.{''.join(details)}"
