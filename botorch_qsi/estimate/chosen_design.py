"""One design with the numbers that say how far it can be trusted, and those in words."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from botorch_qsi.estimate import diagnostic_warnings
from botorch_qsi.estimate.membership import Membership
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.calling import design_values

_LEVEL = 0.95  # of the interval that is stated
FAINTEST = 0.01  # of alpha. The runs were aimed at alpha: they cannot show that nothing ever fails


@dataclass(frozen=True, eq=False, repr=False)
class ChosenDesign:
    """One design, and how far it can be trusted.

    Attributes:
        x: Its `d_x` nominal values.
        values: The same by name.
        cost: Its cost, or `None` if no cost was given.
        critical_probability: Its expected probability of failure, E[τ]. With a risk for each spec,
            a dict by the requirements' names.
        credible_interval: A 95% interval for τ, or likewise a dict.
        membership_probability: The probability π that it is in Γ.
        binding: The name of the requirement whose interval reaches highest, over its alpha.
        doubts: The estimate's diagnostic warnings, which are printed with the design.
    """

    x: Tensor
    values: dict[str, Any]
    cost: float | None
    critical_probability: float | dict[str, float]
    credible_interval: tuple[float, float] | dict[str, tuple[float, float]]
    membership_probability: float
    _problem: QSIProblem = field(repr=False)
    binding: str = ""
    doubts: list[str] = field(default_factory=list)

    def _sentences(self) -> str:
        problem, risks = self._problem, []
        means, intervals = self.critical_probability, self.credible_interval
        for requirement in problem.requirements:
            mean = means[requirement.name] if isinstance(means, dict) else means
            low, high = intervals[requirement.name] if isinstance(intervals, dict) else intervals
            faintest = FAINTEST * (requirement.alpha or 0)
            risk = f"{mean:.3g} (95% interval {low:.3g} to {high:.3g})"
            risk = f"under {faintest:.3g}" if max(high, mean) < faintest else risk
            risks.append(f"{risk} for {requirement.name}" if isinstance(means, dict) else risk)
        return (
            f"The design {in_words(problem, self.x)} "
            + ("" if self.cost is None else f"costs {self.cost:.5g} and ")
            + f"fails with probability {', and '.join(risks)}. It meets {target_in_words(problem)} "
            f"with probability {percent(self.membership_probability)}."
            + (f" The requirement on {self.binding} binds." if len(risks) > 1 else "")
        )

    def __repr__(self) -> str:
        return diagnostic_warnings.as_text(self._sentences(), self.doubts)

    def _repr_html_(self) -> str:
        return diagnostic_warnings.as_html(self._sentences(), self.doubts)


def assess(
    tau: TauPosterior, x: Tensor, cost: float | None = None, membership: float | None = None
) -> ChosenDesign:
    """The `d_x` values x, with all that the law of τ says about them. Their π may be known."""
    problem, rules = tau.problem, tau.quadrature(x[None], tau.margins(x[None]), is_precise=True)
    intervals = tau.quantiles_by(x[None], rules, x.new_tensor([1 - _LEVEL, 1 + _LEVEL]) / 2)[0]
    names = [requirement.name for requirement in problem.requirements]
    means = dict(zip(names, tau.means_and_distances(x[None], rules)[0][0].tolist(), strict=True))
    ends = {name: (low, high) for name, (low, high) in zip(names, intervals.tolist(), strict=True)}
    return ChosenDesign(
        x.clone(),
        design_values(problem, x.tolist()),
        cost,
        means if problem.has_risk_per_spec else means[names[0]],
        ends if problem.has_risk_per_spec else ends[names[0]],
        Membership(tau, x[None]).probability().item() if membership is None else membership,
        problem,
        names[int((intervals[:, 1] / tau.alphas).argmax())],
    )


def target_in_words(problem: QSIProblem) -> str:
    first, *others = problem.requirements
    return "every requirement" if others else f"alpha = {first.alpha:g}"


def percent(probability: float) -> str:
    """A probability that was counted on paths, which cannot show certainty."""
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"


def in_words(problem: QSIProblem, x: Tensor) -> str:
    words = []
    for entry, value in zip(
        problem.space.design_inputs, design_values(problem, x.tolist()).values(), strict=True
    ):
        shown = value if isinstance(value, str) else f"{value:.5g}"
        words.append(f"{entry.name} = {shown} {entry.unit}".strip())
    return ", ".join(words)
