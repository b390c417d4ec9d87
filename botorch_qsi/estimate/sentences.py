"""An estimate in a few plain sentences."""

from __future__ import annotations

import torch
from scipy import special

from botorch_qsi.estimate.chosen_design import assess, in_words, percent, target_in_words
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.estimate.volume import DesignSample
from botorch_qsi.integration.over_uncertain.fixed_design import NEGLIGIBLE_TAU
from botorch_qsi.problem import QSIProblem

_FEWEST_IN_TAIL = 2  # failures that the runs would hold, were all of them on the edge of Γ


def of_the_set(tau: TauPosterior, designs: DesignSample) -> str:
    """How large Γ is, and how sure that is."""
    problem, volume, error = tau.problem, designs.volume(), designs.expected_error
    if not volume:
        return of_an_empty_set(problem, designs)
    which = "the designs" if problem.space.allowed is None else "the allowed designs"
    is_single = len(problem.requirements) == 1
    claim = (
        f"fail with probability at most {problem.requirements[0].alpha:g}"
        if is_single
        else "meet every requirement"
    )
    answer = (
        f"{_share(volume)} of {which} {claim}, and {_share(designs.volume(confidence=0.95))} do so "
        f"with 95% confidence. The verdict is expected to be wrong on {_share(error, 2)} of the "
        f"designs, which is {_share(error / volume, 2)} of the set's size."
    )
    if is_single or volume > 1 - 1e-9:
        return answer
    # A set of any size has its designs around it, so those outside show what holds it in.
    broken = torch.stack([part.excess() > 0 for part in designs.margins.parts])
    strictest = problem.requirements[int((broken.double() @ designs.weights).argmax())]
    return f"{answer} The requirement on {strictest.name} binds most often."


def of_an_empty_set(problem: QSIProblem, designs: DesignSample) -> str:
    x, membership = designs.likeliest()
    return (
        f"The estimated set is empty. The design likeliest to meet {target_in_words(problem)} is "
        f"{in_words(problem, x)}, with probability {percent(membership)}."
    )


def of_one_design(tau: TauPosterior) -> str:
    """Each τ with its interval and its reliability index, and whether any alpha is met."""
    problem, x = tau.problem, tau.problem.design_points(1)
    means, intervals, sentences = tau.mean(x)[0].tolist(), tau.interval(x, 0.9)[0].tolist(), []
    rows = zip(problem.requirements, means, intervals, tau.has_failed(), strict=True)
    highest = -special.ndtri(NEGLIGIBLE_TAU)
    for requirement, mean, (low, high), has_failed in rows:
        subject = f" for {requirement.name}" if problem.has_risk_per_spec else ""
        value = f"{mean:.3g} (90% interval {low:.3g} to {high:.3g})"
        index = f"{-special.ndtri(mean):.2f}"
        if max(mean, high) < NEGLIGIBLE_TAU:
            value, index = f"under {NEGLIGIBLE_TAU:g}", f"over {highest:.1f}"
        elif mean > 1 - NEGLIGIBLE_TAU:
            index = f"under {-highest:.1f}"
        sentences.append(
            f"The probability of failure{subject} is {value}, "
            f"so the reliability index β is {index}."
        )
        if not has_failed:
            sentences.append(f"No run has failed{subject}, so that rests on the model alone.")
    if problem.alpha is not None:
        chance = percent(assess(tau, x[0]).membership_probability)
        sentences.append(f"It meets {target_in_words(problem)} with probability {chance}.")
    return " ".join(sentences)


def _share(share: float, digits: int = 3) -> str:
    if 0 < share < 1e-5:
        return f"a share of {share:.2g}"
    return f"{float(f'{100 * share:.{digits}g}'):g}%"


def of_the_tail(tau: TauPosterior) -> list[str]:
    """For a stochastic simulator, what a risk rests on if the runs are too few to show it."""
    problem, runs = tau.problem, tau.predictive.lead.latents[0].train_X
    if not problem.stochastic:
        return []
    risk, count = problem.tail_probability, int(problem.space.is_last_level(runs).sum())
    if not problem.design_dim:
        risk = tau.mean(problem.design_points(1)).min().item()
    if not count or risk * count >= _FEWEST_IN_TAIL:
        return []
    knows_shape = tau.predictive.lead.latents[0].takes_score
    return [
        f"{count} runs show the simulator's own scatter only down to a probability of about "
        f"{1 / count:.1g}. At {risk:.2g}, the answer rests on the assumed shape of its tail: "
        + ("that it goes on as it began." if knows_shape else "that it is normal.")
    ]
