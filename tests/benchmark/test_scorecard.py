"""The scores of an answer, and the arithmetic of their summary, on figures worked by hand."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_qsi.benchmark.case import DecisionCase
from botorch_qsi.benchmark.measures import measure
from botorch_qsi.benchmark.scorecard import comparison, error_ratio, figures
from tests.helpers import unit_problem

ALPHA = unit_problem().alpha
HEALTHY = {
    **{"problem": "P", "method": "m", "family": "f", "batch_size": 1, "group": "g"},
    **{"stage": "all", "designs": 100, "fine_error": 0.02, "bayes_error": 0.02},
    **{"expected_error": 0.02, "cover_90": 0.9, "far_unsafe_admitted": 0.0, "doubted": False},
    **{"met_mode": True, "design_risk": 1.0, "window_risk": 1.0, "scoring_seconds": 1.0},
}


def answers(*changes):
    return pd.DataFrame(HEALTHY | {"run": run} | change for run, change in enumerate(changes))


class FourDesigns(DecisionCase):
    """The design is τ / alpha itself."""

    problem, num_nearest, calls_expected_error = unit_problem(), 2, False
    simulate = cost = None

    def truth(self):
        x = torch.tensor([[0.1], [0.9], [1.1], [2.5]], dtype=torch.double)
        return x, ALPHA * x[:, 0]

    def worst_probability(self, low, high):
        return ALPHA * high.item()

    def met_failure_mode(self, X):
        return True


def test_the_scores_of_an_answer():
    pi = torch.tensor([1.0, 0.6, 0.2, 0.96], dtype=torch.double)

    def contains(x, estimator="mean", confidence=None):
        return pi >= (confidence or {"mean": 0.7, "bayes": 0.5}[estimator])

    def window(confidence):
        raise ValueError("No window.")

    estimate = SimpleNamespace(
        contains=contains,
        membership_probability=lambda x: pi,
        credible_interval=lambda x, level: (0 * x[:, 0], 0 * x[:, 0] + ALPHA),
        best_design=lambda cost, confidence: SimpleNamespace(x=torch.tensor([2.5])),
        window=window,
        doubts=[],
    )
    scores = measure(estimate, FourDesigns(), None)
    expected = {
        "fine_error": 0.5,
        "bayes_error": 0.25,
        "expected_error": (0 + 0.6 + 0.2 + 0.04) / 4,
        "cover_90": 0.5,
        "safe_admitted": 0.5,
        "unsafe_admitted": 0,
        "far_unsafe_admitted": 0.25,
        "worst_in_95": 2.5,
        "design_risk": 2.5,
    }
    assert {name: scores[name] for name in expected} == pytest.approx(expected, rel=1e-5)
    assert (scores["window_risk"], scores["window_refusal"]) == (None, "No window.")


def test_unsafe_decisions_count_only_where_the_runs_met_the_mode():
    found = figures(
        answers(
            {"design_risk": 1.6},
            {"run": 0, "stage": "half"},
            {"window_risk": 3.0, "doubted": True},
            {"design_risk": None},
            {"design_risk": 9.0, "met_mode": False},
            {"met_mode": None, "design_risk": None, "window_risk": None},
        )
    )
    assert found["answers that met the failure mode"] == "80.0% (4/5)"
    assert found["  design or window over 1.5 alpha"] == "50.0% (2/4)"
    assert found["  the same, with no warning"] == "25.0% (1/4)"
    assert found["  studies with such an answer"] == "66.7% (2/3)"
    assert found["  design or window refused"] == "25.0% (1/4)"


def test_overconfident_answers_are_counted():
    found = figures(
        answers(
            {"far_unsafe_admitted": 0.02, "fine_error": 0.071},
            {"far_unsafe_admitted": 0.02, "fine_error": 0.069, "doubted": True},
            {"far_unsafe_admitted": 0.01, "fine_error": 0.5, "doubted": True},
            {"cover_90": 0.5},
        )
    )
    assert found["over 1% admitted at 2 alpha, no warning"] == "25.0% (1/4)"
    assert found["error over 3 expected + 1%"] == "50.0% (2/4)"
    assert found["coverage of 90% intervals"] == "80.0%"


def test_errors_are_compared_in_geometric_mean_with_a_floor_of_one_design():
    old = answers({"bayes_error": 0.16}, {"bayes_error": 0.0})
    new = answers({"bayes_error": 0.04}, {"bayes_error": 0.01})
    assert error_ratio(old, new, "bayes_error") == pytest.approx((0.5, 0.5 * np.log(2)))
    unshared = pd.concat([new.assign(run=[7, 8]), new[::-1]])
    _, ratios = comparison(old, unshared)
    assert ratios.loc["half and all"].tolist() == ["0.500 ± 0.347", "1.000 ± 0.000"]
