"""How wrong an estimate is, and how honest about it. Only its public methods are used."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_qsi.benchmark.case import Case, DecisionCase
from botorch_qsi.estimate import QuantileSetEstimate
from botorch_qsi.problem import QSIProblem

CONFIDENCE = 0.95
_TIE = 1e-6  # τ = alpha is often an exact tie, which rounding must not decide


def highest_safe(problem: QSIProblem) -> float:
    """The highest τ in Γ, ties included."""
    alpha = problem.requirements[0].alpha
    if alpha is None or len(problem.requirements) > 1 or not problem.design_dim:
        raise ValueError("The benchmark scores problems with design inputs and one `alpha`.")
    return alpha + _TIE * min(alpha, 1 - alpha)


def nearest(tau: np.ndarray, alpha: float, count: int) -> np.ndarray:
    """The indices of the designs whose τ is nearest to alpha, in log odds."""
    distance = abs(special.logit(tau.clip(1e-12, 1 - 1e-12)) - special.logit(alpha))
    return np.argsort(distance, kind="stable")[:count]


def measure(estimate: QuantileSetEstimate, case: Case, X: Tensor) -> dict[str, Any]:
    """The scores of one answer, which rests on runs at the points `X`."""
    scores = _score_set(estimate, case)
    if isinstance(case, DecisionCase):
        scores |= _score_decisions(estimate, case)
        scores["met_mode"] = case.met_failure_mode(X)
    return scores | {"doubted": bool(estimate.doubts), "warnings": " ".join(estimate.doubts)}


def _share(flags: np.ndarray) -> float:
    return float(flags.mean()) if len(flags) else 0.0


def _score_set(estimate: QuantileSetEstimate, case: Case) -> dict[str, Any]:
    x, true_tau = case.truth()
    tau, alpha = true_tau.numpy(), highest_safe(case.problem)
    is_safe, near = tau <= alpha, nearest(tau, alpha, case.num_nearest)
    is_admitted = estimate.contains(x, confidence=CONFIDENCE).numpy()
    is_inside = estimate.contains(x, estimator="mean").numpy()
    if case.calls_expected_error:
        expected_error = estimate.expected_error()
    else:
        expected_error = float(abs(is_inside - estimate.membership_probability(x).numpy()).mean())
    scores = {
        "designs": len(x),
        "fine_error": _share(is_inside != is_safe),
        "bayes_error": _share(estimate.contains(x, estimator="bayes").numpy() != is_safe),
        "expected_error": expected_error,
        "safe_admitted": _share(is_admitted[is_safe]),
        "unsafe_admitted": _share(is_admitted[near][~is_safe[near]]),
        "num_unsafe_admitted": int(is_admitted[~is_safe].sum()),
        "far_unsafe_admitted": _share(is_admitted & (tau > 2 * alpha)),
        "worst_in_95": float(tau[is_admitted].max(initial=0) / alpha),
    }
    for level in case.credible_levels:
        low, high = (end.numpy() for end in estimate.credible_interval(x[near], level / 100))
        scores[f"cover_{level}"] = _share((low <= tau[near]) & (tau[near] <= high))
    return scores


def _score_decisions(estimate: QuantileSetEstimate, case: DecisionCase) -> dict[str, Any]:
    """The true τ / alpha of the best design and of the window's worst one; `None` if refused."""

    def design() -> Tensor:
        return estimate.best_design(case.cost, CONFIDENCE).x.expand(2, -1)

    def window() -> Tensor:
        ranges = estimate.window(CONFIDENCE).ranges
        return torch.tensor(list(ranges.values()), dtype=torch.double).T

    scores: dict[str, Any] = {}
    for name, answer in (("design", design), ("window", window)):
        try:
            low, high = answer()
        except ValueError as refusal:
            scores |= {f"{name}_risk": None, f"{name}_refusal": str(refusal)}
        else:
            scores[f"{name}_risk"] = case.worst_probability(low, high) / highest_safe(case.problem)
    return scores
