"""Gather what a report says, and write it through a template that escapes all text."""

from __future__ import annotations

import os
import warnings
from importlib import resources
from pathlib import Path
from typing import Any

from botorch_qsi.campaign.campaign import Campaign
from botorch_qsi.estimate import diagnostic_warnings, sentences
from botorch_qsi.estimate.window import NoWindowError
from botorch_qsi.problem import wording
from botorch_qsi.report import figures, tables
from botorch_qsi.report.decision import decide
from botorch_qsi.utils.checks import as_probability, missing_extra
from botorch_qsi.utils.text import write_atomically

try:
    import jinja2
except ImportError as error:
    raise missing_extra("plot", "Jinja2") from error


def write_report(
    study: Campaign,
    path: str | os.PathLike[str],
    cost: Any = None,
    confidence: float = 0.9,
    constraint: Any = None,
) -> Path:
    """Write the page. Its design is the cheapest safe one, or without a cost the safest."""
    path, problem = Path(path).expanduser(), study.problem
    if path.resolve() == study.path:
        raise ValueError("`path` is the study's own file. Give the report another name.")
    parts: dict[str, Any] = {
        "title": study.path.stem if study.path else "Study",
        "question": wording.question(problem),
        "problem": tables.statement(problem),
        "counts": (len(study.train_X), len(study.failures), len(study.pending_X)),
        "num_fine": int(problem.space.is_last_level(study.train_X).sum()),
        "spending": tables.spending(study),
        "checks": [(check.agrees, str(check)) for check in study.verifications],
        "is_contradicted": any(c.is_current and not c.agrees for c in study.verifications),
        "runs": tables.runs(study),
        "provenance": tables.provenance(study),
        "run_pictures": list(figures.of_the_runs(study)) if len(study.train_X) else [],
    }
    if parts["num_fine"] > 1:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", diagnostic_warnings.HEADLINE)  # the page says so
            parts |= _answer(study, cost, as_probability(confidence, "confidence"), constraint)
    template = resources.files(__package__).joinpath("template.html").read_text("utf-8")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, jinja2.Environment(autoescape=True).from_string(template).render(parts))
    return path


def _answer(study: Campaign, cost: Any, confidence: float, constraint: Any) -> dict[str, Any]:
    estimate = study.estimate()
    decision = decide(estimate, cost, confidence, constraint)
    remarks = [*sentences.of_the_tail(estimate.tau_posterior), *study.model.remarks]
    parts = {
        "decision": decision,
        "doubts": estimate.doubts,
        "doubts_headline": diagnostic_warnings.HEADLINE,
        "remarks": remarks,
        "model": study.model.describe(study.problem.output_names),
        "margins": tables.margins(study, decision.chosen),
        "sensitivities": tables.sensitivities(study, decision.chosen),
        "is_stochastic": study.problem.stochastic,
        "has_several": len(study.problem.requirements) > 1,
        "level_pictures": list(figures.of_the_levels(study)),
        "model_pictures": list(figures.of_the_model(study)),
    }
    if decision.chosen is None:
        return parts | {"design_pictures": list(figures.of_a_fixed_design(study))}
    try:
        window = estimate.window(confidence)
        parts |= {"window": window.headline(), "ranges": tables.ranges(study, window)}
        parts["is_in_window"] = window.contains(decision.chosen).item()
    except NoWindowError as error:
        window, parts["no_window"] = None, str(error).replace("`", "")
    # The page shows the remarks apart. The warnings stay, as this section may be read alone.
    summary = estimate.summary().removesuffix(" ".join(["", *remarks]))
    return parts | {
        "set": summary,
        "set_pictures": list(figures.of_the_set(study, decision.chosen, window)),
    }
