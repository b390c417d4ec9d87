"""A problem in words, as a table that a colleague can check."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations

from botorch_qsi.problem.protocols import Problem

HEADING = ("Name", "Role", "Values", "Unit")


def problem_rows(problem: Problem) -> list[tuple[str, ...]]:
    """A row under `HEADING` for each input, correlation and output."""
    space, law = problem.space, problem.space.law
    tolerances = space.uncertain_inputs[: len(space.tolerances)]
    rows: list[tuple[str, ...]] = [
        (
            entry.name,
            "tolerance" if entry in tolerances else entry.role,
            entry.describe(),
            entry.unit,
        )
        for entry in space.inputs
    ]
    for name, value in problem.constants.items():
        rows.append((name, "constant", value if isinstance(value, str) else f"{value:g}", ""))
    for a, b in combinations(space.uncertain_inputs[: len(law.marginals)], 2):
        if law.correlation is not None and (value := law.correlation[a.column, b.column].item()):
            rows.append((f"{a.name}, {b.name}", "correlation", f"{value:g}", ""))
    role = "must be" if problem.critical_region.is_complement else "fails if"
    limits = zip(problem.output_names, *problem.critical_region.limits().values(), strict=True)
    return rows + [(name, role, limit_words(low, high), "") for name, low, high in limits]


def question(problem: Problem) -> str:
    space, region, risks = problem.space, problem.critical_region, []
    for requirement in problem.requirements:
        if requirement.alpha is not None:
            specs = f" for {requirement.name}" if isinstance(problem.alpha, Mapping) else ""
            risks.append(f"at most alpha = {requirement.alpha:.8g}{specs}")
    bound = ", and ".join(risks)
    if space.split:
        words = f"Which designs fail with probability {bound}?"
    else:
        words = "What is the probability of failure?" + (f" Is it {bound}?" if bound else "")
    if space.allowed is not None:
        words += " Only designs that the constraint allows count."
    if not region.is_complement and region.num_outputs > 1:
        words += " A run fails when all its outputs do."
    if problem.stochastic:
        words += " The simulator's own randomness counts."
    if space.fidelity is not None:
        words += f" The answer is about {space.fidelity.name} = {[*space.fidelity.stated][-1]}."
    return words + (" A crash counts as a failure." if problem.crash_fails else "")


def limit_words(low: float | None, high: float | None) -> str:
    if low is None:
        return "any value" if high is None else f"at most {high:g}"
    return f"at least {low:g}" if high is None else f"{low:g} to {high:g}"


def text_table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
