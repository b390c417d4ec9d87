"""A refuted design is not called safe, and warnings travel with answers. τ has a closed form."""

import html
import json
import warnings
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from scipy import stats
from scipy.special import ndtr, ndtri

from botorch_qsi import CriticalRegion, Design, QSIProblem, QuantileSetEstimate
from botorch_qsi.estimate.verification_evidence import _is_subset
from tests.estimate.test_fixed_design import plane

pytestmark = pytest.mark.filterwarnings("ignore:This answer cannot be trusted")

ALPHA = 0.1
RULES = [{}, {"estimator": "bayes"}, {"confidence": 0.95}, {"confidence": 0.01}]


def define(design=(0, 1), **changes):
    arguments = {"specs": {"y": (None, 0)}, "alpha": ALPHA} | changes
    return QSIProblem.define({"u": design}, {"s": stats.norm()}, **arguments)


def model(deviation=0.01):
    """y = s - 4 u + c, with c ~ N(0, deviation²). So τ(u) is about Φ(-4 u)."""
    return plane([-4, 1], 0, deviation)


def u_at(tau):
    return float(-ndtri(tau) / 4)


def check(estimate, design, failures, runs=2000, failure=1.0, success=-1.0):
    """The result of an exact verification in which so many runs fail."""
    verification = estimate.verification(design, runs, exact=True)
    return verification.conclude([failure] * failures + [success] * (runs - failures))


def after(checks, problem=None, deviation=0.01, **options):
    """The estimate after checks given as (u, number of failures), with the model unchanged."""
    problem = problem or define()
    before = QuantileSetEstimate(model(deviation), problem)
    results = [check(before, [u], failures, **options) for u, failures in checks]
    return QuantileSetEstimate(before.model, problem, verifications=results)


def assert_ruled_out(estimate, x):
    assert not estimate.membership_probability(x).any()
    assert not any(estimate.contains(x, **rule).any() for rule in RULES)


def test_the_missed_risk_moves_every_answer_to_the_closed_form():
    estimate, missed = after([(u_at(0.08), 260)]), (0.13 - 0.08) / (1 - 0.08)
    boundary = u_at((ALPHA - missed) / (1 - missed))
    assert_ruled_out(estimate, [[u_at(0.09)], [u_at(0.08)], [u_at(0.06)]])
    u = np.array([u_at(0.08), 0.1, 0.5, 1.0])
    expected = missed + (1 - missed) * ndtr(-4 * u)
    assert estimate.critical_probability(u[:, None]).numpy() == pytest.approx(expected, rel=0.03)
    low, high = estimate.credible_interval(u[:1, None])
    assert low < 0.13 < high
    assert estimate.volume() == pytest.approx(1 - boundary, abs=0.01)
    assert estimate.sample(50, seed=0).min() > boundary - 0.01
    best, window = estimate.best_design(lambda u: u), estimate.window()
    assert boundary < best.values["u"] < boundary + 0.02
    assert best.critical_probability == pytest.approx(ALPHA, rel=0.06)
    assert boundary < window.ranges["u"][0] < boundary + 0.03
    (warning,) = estimate.doubts
    for answer in (best, window, estimate.safest_design()):
        assert answer.doubts == [warning]
        assert warning in str(answer) and "Fresh runs refuted" in answer._repr_html_()
    assert warning in estimate.summary()


@pytest.mark.parametrize("design", [(0, 1), Design(values=[0.2, 0.6, 0.9, 1.0])])
def test_a_missed_risk_above_alpha_leaves_no_design(design):
    estimate = after([(0.9, 400)], define(design))
    assert_ruled_out(estimate, [[0.6], [0.9], [1.0]])
    assert estimate.volume() == 0
    assert "The estimated set is empty" in estimate.summary()
    assert estimate.safest_design().critical_probability == pytest.approx(0.2, rel=0.01)
    for ask in (estimate.window, lambda: estimate.best_design(lambda u: u)):
        with pytest.raises(ValueError, match=r"^No (design|window) is in the set"):
            ask()
    with pytest.raises(ValueError, match="nothing to sample"):
        estimate.sample(1)


def test_a_check_that_the_model_agrees_with_changes_nothing():
    checked, plain = after([(u_at(0.3), 600), (0.9, 0)]), after([])
    x = torch.linspace(0, 1, 21)[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert checked.critical_probability(x).equal(plain.critical_probability(x))
    assert checked.summary() == plain.summary()
    assert "trusted" not in str(checked.safest_design())


def test_a_design_that_the_model_only_probably_rejects_is_ruled_out_alone():
    problem, u = define(Design(values=[0.1, 0.3, 0.5, 0.9])), 0.3
    checked, plain = after([(u, 400)], problem, 0.3), after([], problem, 0.3)
    assert 0.3 < plain.membership_probability([u]) < 0.5
    assert plain.best_design(lambda u: u, 0.2).values["u"] == u
    assert_ruled_out(checked, [u])
    assert checked.credible_interval([u])[0] >= checked.verifications[0].interval[0]
    assert checked.window(0.2).ranges["u"] == [0.5, 0.9]
    assert checked.best_design(lambda u: u, 0.2).values["u"] == 0.5
    assert checked.critical_probability([0.5]) == plain.critical_probability([0.5])
    assert not checked.doubts


def test_a_later_check_can_confirm_another_design_but_not_the_refuted_one():
    estimate = after([(0.6, 400), (0.6, 0), (0.9, 0)])
    assert_ruled_out(estimate, [[0.6], [0.7], [1.0]])
    assert estimate.contains([0.9], confidence=0.95)
    assert estimate.critical_probability([0.9]) < estimate.verifications[2].interval[1]


def test_a_check_applies_to_other_questions_only_where_it_bounds_them():
    estimate = after([(0.9, 400)])

    def accepts(results=estimate.verifications, **changes):
        problem = estimate.problem.replace(**changes)
        return QuantileSetEstimate(model(), problem, verifications=results).contains([0.9])

    assert not accepts(alpha=0.15) and accepts(alpha=0.25)
    assert not accepts(specs={"y": (None, -0.1)}) and accepts(specs={"y": (None, 0.1)})
    assert not accepts(critical_region=CriticalRegion(lower=0))
    assert accepts([replace(estimate.verifications[0], is_current=False)])


def test_the_inclusion_of_regions_matches_brute_force():
    limits = [(None, 0), (None, 1), (0, None), (1, None), (0, 1), (-1, 2), (1, 2)]
    regions = [CriticalRegion(*pair, is_complement=flag) for pair in limits for flag in (0, 1)]
    y = torch.arange(-2.5, 3)
    for inner in regions:
        for outer in regions:
            expected = bool(outer.contains(y)[inner.contains(y)].all())
            assert _is_subset(inner, outer) == expected, (inner, outer)


def test_each_requirement_has_its_own_correction():
    problem = define(specs={"y": (None, 0), "z": (None, 0)}, alpha={"y": 0.2, "z": ALPHA})
    both, u = ModelListGP(model(), model()), u_at(0.08)
    result = check(QuantileSetEstimate(both, problem), [u], 260, failure=[-1, 1], success=[-1, -1])
    estimate = QuantileSetEstimate(both, problem, verifications=[result])
    assert_ruled_out(estimate, [u])
    assert estimate.critical_probability([u])[0].tolist() == pytest.approx([0.08, 0.13], rel=0.03)
    assert estimate.breakdown([u]) == pytest.approx({"y": 0.08, "z": 0.13}, rel=0.03)
    assert estimate.window().ranges["u"][0] > u_at(0.05)
    joint = QuantileSetEstimate(both, problem.replace(alpha=0.11), verifications=[result])
    assert_ruled_out(joint, [u])


@pytest.mark.parametrize(("modelled", "failures"), [(0.08, 260), (1e-6, 600)])
def test_one_fixed_design_states_the_risk_of_its_check(modelled, failures):
    problem = QSIProblem.define(uncertain={"s": stats.norm()}, specs={"y": (None, 0)}, alpha=ALPHA)
    line = plane([1], ndtri(modelled))
    result = check(QuantileSetEstimate(line, problem), None, failures)
    estimate = QuantileSetEstimate(line, problem, verifications=[result])
    assert_ruled_out(estimate, None)
    assert estimate.critical_probability() == pytest.approx(failures / 2000, rel=0.01)
    assert "It meets alpha = 0.1 with probability under 1%" in estimate.summary()


def test_crashes_rule_out_other_designs_only_if_they_count_as_failures():
    for crash_fails in (False, True):
        estimate = after([(0.6, 400)], define(crash_fails=crash_fails), failure=float("nan"))
        assert_ruled_out(estimate, [0.6])
        assert estimate.contains([0.9]).item() is not crash_fails
        assert estimate.doubts


def test_results_stay_plain_data_and_foreign_ones_are_refused():
    (result,) = after([(0.9, 400)]).verifications
    stored = type(result).from_record(json.loads(json.dumps(asdict(result))))
    assert_ruled_out(QuantileSetEstimate(model(), define(), verifications=[stored]), [0.9])
    for wrong, cause in [
        ("safe", "VerificationResult"),
        (replace(result, values={"v": 0.9}), "design inputs"),
        (replace(result, interval={"z": (0.2, 0.3)}), "other outputs"),
    ]:
        with pytest.raises(ValueError, match=cause):
            QuantileSetEstimate(model(), define(), verifications=[wrong])


def test_the_models_own_warnings_travel_with_each_answer():
    X = torch.stack([torch.linspace(0, 1, 30), torch.zeros(30)], dim=-1).double()
    estimate = QuantileSetEstimate(plane([-4, 1], 0, 0.01, X), define())
    (warning,) = estimate.doubts
    assert "hardly vary 's'" in warning and warning in estimate.summary()
    for answer in (estimate.best_design(lambda u: u), estimate.safest_design(), estimate.window()):
        assert answer.doubts == [warning] and warning in str(answer)
        assert html.escape(warning) in answer._repr_html_()


def test_a_model_that_barely_rejects_a_design_which_fails_far_more_often_is_corrected():
    estimate = after([(u_at(0.11), 1000)])  # half of the runs fail
    assert_ruled_out(estimate, [[u_at(0.08)], [1.0]])
    assert estimate.doubts
