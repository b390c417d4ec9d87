"""The generator of benchmark problems, and its truth."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.generated.families import everywhere
from benchmarks.generated.functions import CATALOGUE
from benchmarks.generated.generator import Draw, generate
from benchmarks.generated.inputs import Inputs
from benchmarks.generated.suite import Generated, GeneratedFamily


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("QSI_TRUTH_CACHE", str(tmp_path))


def linear_case(limit=3.0):
    """x1 + x2 + S is above the limit with probability Φ(x1 + x2 - limit)."""
    inputs = Inputs(np.array([[0.0, 0, -5], [1, 1, 5]]), (stats.norm(),))
    draw = Draw("linear", "linear", inputs, lambda X: X.sum(-1), everywhere, 0.02, -1)
    return GeneratedFamily(replace(draw, limit=limit))


def test_most_of_the_catalogue_was_written_by_others():
    assert len({entry.name for entry in CATALOGUE if not entry.name.startswith("own")}) >= 40


@pytest.mark.parametrize("entry", CATALOGUE, ids=lambda entry: entry.name)
def test_every_function_is_finite_and_vectorised(entry):
    function, box = entry.load(*entry.dims[-1:])
    points = np.random.default_rng(0).uniform(*box, (5, box.shape[1]))
    assert 2 <= box.shape[1] <= 8
    assert np.isfinite(function(points)).all()
    assert np.allclose(function(points)[3], function(points[3:4])[0])


@pytest.mark.parametrize("seed", range(10))
def test_a_seed_gives_one_problem_whose_limit_is_the_truths(seed):
    first, second = Generated.for_seed(seed), Generated.for_seed(seed)
    X = first.problem.initial_design(200, seed=0)
    Y = first.simulate(X, None)
    assert first.description == second.description != Generated.for_seed(seed + 10).description
    assert torch.equal(Y, second.simulate(X, None))
    fails = first.draw.response(X.numpy()) > first.draw.limit
    assert fails.any()
    assert first.problem.critical_region.contains(Y).tolist() == fails.tolist()


def test_seeds_still_give_the_problems_of_the_recorded_scores():
    limits = [generate(seed).limit for seed in range(10)]
    recorded = [
        -2.78301,
        558.834,
        -0.725534,
        -0.136703,
        -0.118658,
        1.17881,
        1.68303,
        1.46178,
        0.224888,
        2.99,
    ]
    assert limits == pytest.approx(recorded, rel=1e-4)


@pytest.mark.parametrize("seed", [5, 6, 7, 8])
def test_a_familys_mode_is_more_likely_than_alpha_and_its_cheapest_design_is_unsafe(seed):
    case = Generated.for_seed(seed)
    draw, (low, high) = case.draw, case.problem.design_bounds
    rng = np.random.default_rng(0)
    s = [distribution.rvs(20_000, random_state=rng) for distribution in draw.inputs.distributions]
    points = np.column_stack([rng.uniform(low, high, (20_000, len(low))), *s])
    assert 2 * draw.alpha < draw.in_mode(points).mean() < 0.25
    cheapest = torch.where(torch.from_numpy(draw.cost_slope) > 0, low, high)
    assert case.worst_probability(cheapest, cheapest) > 1.5 * draw.alpha
    assert case.met_failure_mode(torch.from_numpy(points))
    assert not case.met_failure_mode(torch.from_numpy(points[~draw.in_mode(points)]))


def test_the_truth_equals_a_closed_form_and_is_cached_for_each_problem(tmp_path):
    for limit in (3.0, 3.0, 2.8):
        x, tau = linear_case(limit).truth()
        exact = stats.norm.cdf(x.sum(-1) - limit)
        near = abs(np.log(exact / 0.02)).argsort()[:32]
        assert tau.numpy() == pytest.approx(exact, abs=1 / 512)
        assert tau[near].numpy() == pytest.approx(exact[near], rel=0.002)
    assert len(list(tmp_path.iterdir())) == 2


def test_the_worst_probability_of_a_box_is_at_its_worst_corner():
    low, high = torch.tensor([[0.1, 0.2], [0.4, 0.7]], dtype=torch.double)
    worst = linear_case().worst_probability(low, high)
    assert worst == pytest.approx(stats.norm.cdf(1.1 - 3), rel=0.002)
