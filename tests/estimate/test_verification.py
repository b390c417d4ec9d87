from functools import cache

import numpy as np
import pytest
import torch
from scipy import special, stats

from botorch_qsi import CriticalRegion, QSIProblem, QuantileSetEstimate, fit_surrogate, laws
from botorch_qsi.estimate import verification_intervals as intervals
from tests.study.weak import queue, queue_simulator


def excess(X):
    return X[:, 1] - X[:, 0]


@cache
def plane(uncertain=None, alpha=0.05):
    """With the normal law, τ(x) = Φ(-x)."""
    laws = uncertain or [stats.norm()] * 2
    problem = QSIProblem([[0], [6]], laws, CriticalRegion(lower=0), alpha)
    X = problem.initial_design(15, seed=0)
    return QuantileSetEstimate(fit_surrogate(X, excess(X), problem, family="paper"), problem)


@pytest.mark.parametrize("tau", [0.05, 1e-5])
def test_a_sound_model_gives_a_sharp_interval_even_beyond_the_box(tau):
    check = plane().verification([-special.ndtri(tau)], seed=0)
    result = check.conclude(excess(check.X))
    assert (len(check.X), check.is_plain.sum(), check.weights.sum()) == (60, 15, pytest.approx(1))
    assert result.critical_probability == pytest.approx(check.weights[excess(check.X) > 0].sum())
    assert tau / 2 < result.interval[0] < tau < result.interval[1] < 2 * tau
    assert result.agrees
    assert "cannot rule out" in str(result)
    assert tau > 1e-4 or check.X[:, 1].max() > check.problem.bounds[1, 1]


def test_the_estimate_is_unbiased_where_the_model_is_wrong():
    checks = [plane().verification([2.0], seed=seed) for seed in range(20)]
    for simulator, tau in [
        (lambda X: X[:, 1] - 1.2, stats.norm.sf(1.2)),
        (lambda X: X[:, 2] - 0.674, 0.25),
        (lambda X: X[:, 1:].amin(-1) - 1, stats.norm.sf(1) ** 2),
    ]:
        results = [check.conclude(simulator(check.X)) for check in checks]
        values = [result.critical_probability for result in results]
        assert np.mean(values) == pytest.approx(tau, abs=3 * stats.sem(values))
        assert sum(r.interval[0] <= tau <= r.interval[1] for r in results) >= 18
        assert tau < 0.1 or sum(result.agrees for result in results) <= 1


def test_one_failure_where_the_model_sees_no_risk_contradicts_it():
    check = plane().verification([2.0], seed=0)
    Y = excess(check.X)
    Y[Y.argmin()] = 1.0
    assert not check.conclude(Y).agrees
    Y[Y == 1] = torch.nan
    result = check.conclude(Y)
    assert (result.num_crashed, result.critical_probability > 0.03) == (1, True)


def test_a_short_list_of_values_gives_the_exact_answer():
    law = stats.binom(5, 0.3)
    check = plane((law,)).verification([3.5], seed=0)
    assert check.conclude(excess(check.X)).critical_probability == pytest.approx(law.sf(3.5))


def test_exact_runs_are_plain_and_as_many_as_show_alpha():
    check = plane().verification([5.0], exact=True, seed=0)
    assert (len(check.X), check.weights.unique().item()) == (59, 1 / 59)
    assert stats.kstest(check.X[:, 1], "norm").pvalue > 0.01
    assert "is within alpha" in str(check.conclude(excess(check.X)))
    known = stats.binomtest(4, 59).proportion_ci()
    assert check.conclude([1] * 4 + [-1] * 55).interval == pytest.approx(tuple(known))
    with pytest.raises(ValueError, match="takes 29956 runs"):
        plane(alpha=1e-4).verification([5.0], exact=True)


def test_equal_weights_give_the_exact_bounds_on_a_count():
    weights, failed = torch.full((50,), 1e-3).double(), torch.arange(50) < 3
    ends = intervals.stratified(weights, failed, torch.zeros(50, dtype=torch.bool), 1e-3, 0, 0.95)
    assert ends == pytest.approx((0.6187e-3, 8.7673e-3), rel=1e-3)


@pytest.mark.parametrize("uncertain", [None, {"rate": laws.normal(1, 0.1)}])
def test_own_draws_may_fail_anywhere(uncertain):
    problem = queue(uncertain=uncertain)
    X = problem.initial_design(30, seed=0)
    Y = [queue_simulator(row[0], seed)["wait"] / 50 for seed, row in enumerate(X.tolist())]
    estimate = QuantileSetEstimate(fit_surrogate(X, Y, problem, family="paper"), problem)
    check = estimate.verification({"desks": 3}, seed=0)
    assert check.is_plain.sum() == (30 if uncertain else 60)
    assert check.conclude([0.0] * 60).interval[1] >= 1 - 0.05 ** (1 / 60) - 1e-9


def test_bad_arguments_are_named():
    for arguments, words in [
        (([7.0],), "not among"),
        (([1.0], 0), "`runs`"),
        ((), "must be given"),
    ]:
        with pytest.raises(ValueError, match=words):
            plane().verification(*arguments)
    with pytest.raises(ValueError, match="3 rows, but the check has 1"):
        plane().verification([1.0], 1).conclude([1, 2, 3])
