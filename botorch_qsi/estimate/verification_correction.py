"""Corrects the posterior distribution of τ where a verification has refuted the model.

A verification refutes a design if its interval lies above alpha. If the model still accepts that
design, or its whole credible interval is below the verification's, it misses a failure mode. It
cannot say which designs that mode affects. So the mode is taken to occur at every design,
independently of the modelled failures, with probability δ:

    τ'(x) = δ + (1 - δ) τ(x),    so that    τ'(x) <= alpha  iff  τ(x) <= (alpha - δ) / (1 - δ).

δ is chosen so that τ' equals the verification's estimate at the refuted design. If δ exceeds alpha,
the only safe designs are those that another verification has confirmed. Whatever the model says,
τ' at a refuted design is at least the lower end of the verification's interval.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_qsi.estimate.chosen_design import in_words
from botorch_qsi.estimate.membership import Membership
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.estimate.verification_evidence import Evidence, evidence_on, is_same_design
from botorch_qsi.estimate.verification_result import VerificationResult
from botorch_qsi.fantasies.counting import with_ties
from botorch_qsi.integration.over_uncertain.integrator import Quadrature
from botorch_qsi.integration.over_uncertain.margins import JointMargins, Margins
from botorch_qsi.integration.over_uncertain.requirements import integrator_for
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.limits import MIN_TAIL_PROBABILITY
from botorch_qsi.utils.points import in_chunks

_FAR_OUTSIDE = 1000.0  # standard deviations; above the `ranking` of `_moved_outside`


@dataclass(frozen=True, eq=False)
class Correction:
    """The correction of one requirement's τ. Methods take `n x d_x` designs.

    Attributes:
        problem: The problem.
        alpha: The requirement's alpha.
        missed_risk: δ, the probability of the failures that the model misses.
        refuted: The verifications whose interval lies above alpha.
        confirmed: Those whose interval lies below it.
    """

    problem: QSIProblem
    alpha: float
    missed_risk: float
    refuted: Sequence[Evidence]
    confirmed: Sequence[Evidence]

    @property
    def threshold(self) -> float | None:
        """The highest modelled τ that is still safe, or `None` if the missed risk leaves none."""
        room = self.alpha - self.missed_risk
        if self.missed_risk and room < MIN_TAIL_PROBABILITY:
            return None
        return room / (1 - self.missed_risk)

    def apply(self, x: Tensor, tau: Tensor) -> Tensor:
        """τ' from `n x P` values of the model's τ."""
        missed = self._missed_risks(x)[:, None]
        return (missed + (1 - missed) * tau).maximum(self.lower_bounds(x)[:, None])

    def lower_bounds(self, x: Tensor) -> Tensor:
        """The least τ that the refutations allow: 0 for a design that has none."""
        bounds = x.new_zeros(len(x))
        for evidence in self.refuted:
            is_here = is_same_design(self.problem, x, evidence.x)
            bounds[is_here] = bounds[is_here].clamp_min(evidence.low)
        return bounds

    def rules_out(self, x: Tensor) -> Tensor:
        """Whether each design is unsafe, whatever the model says."""
        is_refuted = self.lower_bounds(x) > 0
        if self.threshold is None:
            return is_refuted | (self._missed_risks(x) > 0)
        return is_refuted

    def _missed_risks(self, x: Tensor) -> Tensor:
        risks = x.new_full((len(x),), self.missed_risk)
        if self.threshold is None:
            for evidence in self.confirmed:
                risks[is_same_design(self.problem, x, evidence.x)] = 0.0
        return risks


@dataclass(frozen=True, eq=False)
class CorrectedTauPosterior(TauPosterior):
    """The posterior distribution of τ'. Its integrators aim at the corrections' thresholds.

    Attributes:
        corrections: One for each integrator's `predictive`.
    """

    corrections: Mapping[Predictive, Correction] = field(default_factory=dict)

    @property
    def alphas(self) -> Tensor:
        alphas = [with_ties(correction.alpha) for correction in self._in_order]
        return torch.tensor(alphas, dtype=torch.double)

    @cached_property
    def by_output(self) -> dict[str, TauPosterior]:
        """The model's own distributions: the missed risk is not attributed to any output."""
        settings = {entry.name: getattr(self, entry.name) for entry in fields(TauPosterior)}
        pairs = zip(self.predictive.by_requirement, self.integrators, strict=True)
        settings["integrators"] = [integrator_for(part, own.listed) for part, own in pairs]
        return TauPosterior(**settings).by_output

    def margins(self, x: Tensor) -> JointMargins:
        pairs = zip(super().margins(x).parts, self._in_order, strict=True)
        return JointMargins([_moved_outside(part, own.rules_out(x)) for part, own in pairs])

    def means_and_distances(self, x: Tensor, rules: list[Quadrature]) -> tuple[Tensor, Tensor]:
        means, distances = super().means_and_distances(x, rules)
        return self._corrected(x, means[..., None])[..., 0], distances

    def on_paths(
        self, statistic: Callable[[Tensor], Tensor], x: Tensor, rules: list[Quadrature]
    ) -> Tensor:
        on_model_paths = super().on_paths

        def evaluate(rows: Tensor) -> Tensor:
            draws = on_model_paths(lambda tau: tau, x[rows], [rule[rows] for rule in rules])
            return statistic(self._corrected(x[rows], draws))

        return in_chunks(evaluate, torch.arange(len(x)), len(rules) * self.num_paths)

    @property
    def _in_order(self) -> list[Correction]:
        return [self.corrections[integrator.predictive] for integrator in self.integrators]

    def _corrected(self, x: Tensor, tau: Tensor) -> Tensor:
        """τ' from `n x k x P` values of the model's τ."""
        columns = [own.apply(x, tau[:, k]) for k, own in enumerate(self._in_order)]
        return torch.stack(columns, dim=1)


def _moved_outside(margins: Margins, is_ruled_out: Tensor) -> Margins:
    """Margins that put these designs far outside Γ, but keep the model's ranking of them."""
    deviations, rows = margins.deviations.clamp_min(1e-100), is_ruled_out[:, None]
    ranking = (margins.quantiles / margins.total_spreads.clamp_min(1e-100)).asinh()
    scores = margins.sign * _FAR_OUTSIDE + ranking
    return replace(
        margins,
        quantiles=torch.where(rows, scores * deviations, margins.quantiles),
        errors=margins.errors.where(~rows, 0.0),
    )


def correct(
    tau: TauPosterior, results: Sequence[VerificationResult]
) -> tuple[TauPosterior, Tensor, list[str]]:
    """Bring the model's posterior into line with these verifications.

    Returns:
        The posterior, which is `tau` itself if the model agrees with every refutation; the
        `n x d_x` refuted designs; and a warning for each requirement on which the model
        contradicts a refutation.
    """
    problem = tau.problem
    refuted_designs = problem.design_bounds[:0]
    if problem.alpha is None or not results:
        return tau, refuted_designs, []
    corrections, warnings, is_needed = [], [], False
    for k, requirement in enumerate(problem.requirements):
        alpha = tau.integrators[k].predictive.alpha
        evidence = evidence_on(requirement, problem, results)
        refuted = [entry for entry in evidence if entry.low > with_ties(alpha)]
        confirmed = [entry for entry in evidence if entry.high <= alpha]
        conflicts = []
        for entry in refuted:
            x = entry.x[None]
            refuted_designs = torch.cat([refuted_designs, x])
            mean = tau.mean(x)[0, k].item()
            # The two estimators of `contains` compare the mean and the median with alpha.
            median, upper_end = tau.quantiles(x, x.new_tensor([0.5, 0.975]))[0, k].tolist()
            modelled = min(mean, median)
            if modelled <= with_ties(alpha) or upper_end < entry.low - entry.crash_share:
                conflicts.append((_missed_risk(problem, entry, evidence, modelled), entry))
            # Even with no missed risk, this design's own answers must not contradict the check.
            is_needed |= mean < entry.low or bool(Membership(tau, x).probability() > 0)
        missed_risk, worst = max(conflicts, key=lambda pair: pair[0], default=(0.0, None))
        corrections.append(Correction(problem, alpha, missed_risk, refuted, confirmed))
        if worst is not None:
            warnings.append(_warning(corrections[-1], requirement.name, worst))
    if is_needed or warnings:
        tau = _with_corrections(tau, corrections)
    return tau, refuted_designs, warnings


def _missed_risk(
    problem: QSIProblem, refutation: Evidence, evidence: Sequence[Evidence], modelled: float
) -> float:
    """The δ that raises the model's τ to the pooled estimate of all checks of this design."""
    repeats = [entry for entry in evidence if is_same_design(problem, entry.x, refutation.x)]
    failures = sum(entry.num_runs * (entry.estimate - entry.crash_share) for entry in repeats)
    pooled = failures / sum(entry.num_runs for entry in repeats)
    observed = max(pooled, refutation.low - refutation.crash_share)
    return max(observed - modelled, 0.0) / (1 - modelled)


def _with_corrections(tau: TauPosterior, corrections: list[Correction]) -> CorrectedTauPosterior:
    integrators = []
    for integrator, correction in zip(tau.integrators, corrections, strict=True):
        aimed = replace(integrator.predictive, alpha=correction.threshold or correction.alpha)
        integrators.append(integrator_for(aimed, integrator.listed))
    settings = {entry.name: getattr(tau, entry.name) for entry in fields(TauPosterior)}
    settings["integrators"] = integrators
    keys = [integrator.predictive for integrator in integrators]
    return CorrectedTauPosterior(**settings, corrections=dict(zip(keys, corrections, strict=True)))


def _warning(correction: Correction, name: str, evidence: Evidence) -> str:
    problem = correction.problem
    design = f"the design {in_words(problem, evidence.x)}" if problem.design_dim else "the design"
    subject = f" for {name}" if problem.has_risk_per_spec else ""
    conflict = (
        f"Fresh runs refuted {design}, with a probability of failure{subject} of "
        f"{evidence.estimate:.3g}, but the model gives a lower one."
    )
    if not correction.missed_risk:
        return (
            f"{conflict} Crashed runs account for the difference, and the problem does not set "
            "`crash_fails`, so only that design is ruled out."
        )
    remedy = (
        f"{conflict} Until the model explains those failures, the risk that it misses, "
        f"{correction.missed_risk:.3g}, is added to "
    )
    if not problem.design_dim:
        return f"{remedy}its own estimate."
    if correction.threshold is None:
        return f"{remedy}every design's, so only a design that fresh runs confirm can be safe."
    return f"{remedy}every design's."
