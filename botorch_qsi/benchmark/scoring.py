"""The paper's score of an estimate, against a cheap simulator."""

from __future__ import annotations

from botorch_qsi.benchmark.function_case import NUM_S, case_of
from botorch_qsi.benchmark.measures import highest_safe
from botorch_qsi.estimate import QuantileSetEstimate
from botorch_qsi.test_functions import QSITestProblem


def score(estimate: QuantileSetEstimate, function: QSITestProblem) -> float:
    """The share of 4096 designs misclassified, with τ over 1024 values of S.

    For rare failures, that many values are too few, and the refined truth is used.
    """
    case, problem = case_of(function), function.problem
    if problem.tail_probability < 0.03:
        tau = case.truth()[1]
    else:
        tau, estimate = case.coarse_tau, QuantileSetEstimate(estimate.model, problem, num_s=NUM_S)
    is_safe = tau <= highest_safe(problem)
    return (estimate.contains(case.designs) != is_safe).double().mean().item()
