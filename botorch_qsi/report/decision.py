"""What a report opens with: the decision, and each requirement's risk as the evidence for it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

from botorch_qsi.estimate import ChosenDesign, QuantileSetEstimate
from botorch_qsi.estimate.chosen_design import assess, in_words, percent, target_in_words
from botorch_qsi.plot.history import FIXED_LEVEL
from botorch_qsi.plot.subjects import faintest
from botorch_qsi.report import digits

_ROUGH = 0.5  # a relative error past which even the first digit of τ is in doubt
_LEVEL = 0.95  # of a chosen design's interval, as `ChosenDesign` gives it


@dataclass(frozen=True)
class Decision:
    """One design and the verdict on it.

    Attributes:
        chosen: The design; `None` if the problem has one fixed design.
        headline: The verdict, in a sentence.
        reasons: What it rests on, in a few more.
        is_settled: Whether the verdict is one to build on: no requirement is broken or in doubt.
        risks: A table of each requirement's τ, with its heading.
    """

    chosen: ChosenDesign | None
    headline: str
    reasons: str
    is_settled: bool
    risks: list[tuple[str, ...]]


def decide(
    estimate: QuantileSetEstimate, cost: Any, confidence: float, constraint: Any
) -> Decision:
    """The cheapest safe design, or without a cost the safest; or the verdict on a fixed one."""
    problem = estimate.problem
    if not problem.design_dim and cost is None and constraint is None:
        return _on_a_fixed_design(estimate, confidence)
    try:
        chosen = (
            estimate.safest_design(constraint)
            if cost is None
            else estimate.best_design(cost, confidence, constraint)
        )
    except ValueError as error:
        if cost is None or not str(error).startswith("No design"):
            raise
        chosen = estimate.safest_design(constraint)
    words, target = in_words(problem, chosen.x), target_in_words(problem)
    is_settled = chosen.membership_probability >= confidence
    reasons = f"It meets {target} with probability {percent(chosen.membership_probability)}."
    if chosen.cost is not None:
        headline = f"The cheapest design, with {100 * confidence:.6g}% confidence, is {words}."
        reasons = f"It costs {chosen.cost:.4g}. {reasons}"
    elif is_settled:
        headline = f"The safest design is {words}."
        reasons += " No cost was given." if cost is None else " The search found none cheaper."
    else:
        headline = (
            f"No design was found that meets {target} with {100 * confidence:.6g}% confidence."
        )
        reasons = f"The safest design is {words}. {reasons}"
    if constraint is not None:
        reasons += " A further constraint chose it, which the window and the pictures leave out."
    risks = _risks(estimate, chosen.x[None], _LEVEL, chosen.binding)
    return Decision(chosen, headline, reasons, is_settled, risks)


def _on_a_fixed_design(estimate: QuantileSetEstimate, confidence: float) -> Decision:
    problem, tau = estimate.problem, estimate.tau_posterior
    x = problem.design_points(1)
    if problem.alpha is None:
        risks = _risks(estimate, x, FIXED_LEVEL, None)
        _, mean, interval, beta = risks[1]
        reasons = (
            f"Its {FIXED_LEVEL:.0%} interval is {interval}, and the reliability index β is {beta}."
        )
        is_faint = estimate.credible_interval(level=FIXED_LEVEL)[1] < faintest(problem, None)
        is_settled = bool(is_faint) or estimate.relative_error() <= _ROUGH
        headline = f"The probability of failure is {'' if is_settled else 'very roughly '}{mean}."
        return Decision(None, headline, reasons, is_settled, risks)
    assessed, target = assess(tau, x[0]), target_in_words(problem)
    chance = assessed.membership_probability
    is_met = chance >= max(confidence, 0.5)
    if is_met or chance <= 1 - confidence:
        headline = f"The design {'meets' if is_met else 'does not meet'} {target}."
    else:
        headline = f"The runs do not yet show whether the design meets {target}."
    reasons = f"The probability that it does is {percent(chance)}."
    return Decision(
        None, headline, reasons, is_met, _risks(estimate, x, FIXED_LEVEL, assessed.binding)
    )


def _risks(
    estimate: QuantileSetEstimate, x: torch.Tensor, level: float, binding: str | None
) -> list[tuple[str, ...]]:
    problem, tau = estimate.problem, estimate.tau_posterior
    heading = ("Probability of failure", f"{level:.0%} interval", "Index β")
    rows: list[tuple[str, ...]] = [
        ("Specs", *heading) if binding is None else ("Specs", "Accepted, α", *heading, "Verdict")
    ]
    laws = zip(
        tau.mean(x)[0].tolist(),
        tau.interval(x, level)[0].tolist(),
        tau.alphas.tolist(),
        strict=True,
    )
    for requirement, (mean, (low, high), bound) in zip(problem.requirements, laws, strict=True):
        floor, limit = faintest(problem, requirement.alpha), requirement.alpha and bound
        # A mean under the floor says little if its interval reaches above it.
        least = floor if high < floor else min(floor, max(mean, 1e-300))
        cells = (
            digits.probability(mean, least, limit),
            digits.interval(low, high, floor, limit),
            digits.beta(mean, least),
        )
        if binding is None:
            rows.append((requirement.name, *cells))
            continue
        verdict = "met" if high <= bound else "broken" if low > bound else "the interval holds α"
        binds = len(problem.requirements) > 1 and requirement.name == binding and high >= floor
        rows.append(
            (requirement.name, f"{requirement.alpha:g}", *cells, verdict + "; binds" * binds)
        )
    return rows
