import json
import math
import pickle
import statistics

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch import distributions

from botorch_qsi import CriticalRegion, Design, QSIProblem

pytestmark = pytest.mark.filterwarnings("error")

LEVELS = np.array([1e-9, 1e-7, 0.01, 0.4, 0.99, 1 - 1e-7, 1 - 1e-9])


def define(load, **tolerance):
    design = {"area": Design(100, 400, **tolerance)}
    return QSIProblem.define(design, {"load": load}, specs={"y": (None, 1)}, alpha=0.05)


def reloaded(problem):
    return QSIProblem.from_record(json.loads(json.dumps(problem.to_record(), allow_nan=False)))


def with_method(name, function):
    return type("Custom", (), {name: staticmethod(function)})()


class LikeOpenTURNS:
    """Returns a column of quantiles, and cuts infinite tails."""

    def __init__(self, twin):
        self.twin = twin

    def computeQuantile(self, levels):
        return self.twin.ppf(np.clip(levels, 1e-14, 1 - 1e-14)).reshape(-1, 1).tolist()


class LikeChaospy:
    """Has a length, which is its number of variables."""

    def __init__(self, twin):
        self.inv = twin.ppf

    def __len__(self):
        return 1


NORMAL = stats.norm(10, 2)


@pytest.mark.parametrize(
    ("given", "twin"),
    [
        (with_method("ppf", NORMAL.ppf), NORMAL),
        (with_method("quantile", lambda p: -math.log1p(-p)), stats.expon()),
        (with_method("icdf", lambda p: 10 + 2 * torch.special.ndtri(p)), NORMAL),
        (statistics.NormalDist(10, 2), NORMAL),
        (LikeOpenTURNS(stats.gumbel_r(100, 10)), stats.gumbel_r(100, 10)),
        (LikeOpenTURNS(stats.uniform(2, 3)), stats.uniform(2, 3)),
        (LikeChaospy(stats.lognorm(2)), stats.lognorm(2)),
    ],
)
def test_any_quantile_function_gives_the_same_problem_as_scipy(given, twin):
    problem = define(given)
    assert problem.differences(define(twin)) == []
    tensor_form = QSIProblem([[100], [400]], [given], CriticalRegion(lower=1), 0.05)
    assert torch.equal(tensor_form.bounds, problem.bounds)
    for copy in (reloaded(problem), pickle.loads(pickle.dumps(problem.law))):
        marginal = getattr(copy, "law", copy).marginals[0]
        assert marginal.quantile(LEVELS) == pytest.approx(twin.ppf(LEVELS), rel=1e-3)
    assert reloaded(problem).differences(problem) == []
    assert " at 0x" not in str(problem)


def test_a_quantile_function_can_be_a_tolerance():
    factor, offset = stats.norm(1, 0.01), stats.uniform(-1, 2)
    problem = define(NORMAL, factor=LikeOpenTURNS(factor), offset=LikeChaospy(offset))
    assert reloaded(problem).differences(define(NORMAL, factor=factor, offset=offset)) == []


def test_a_staircase_is_discrete_and_keeps_its_rare_values():
    masses = [0.5, 1e-6, 0.5 - 1.01e-6, 1e-8]
    problem = define(LikeOpenTURNS(stats.rv_discrete(values=([1, 2, 5, 9], masses))))
    values, found = reloaded(problem).law.marginals[0].atoms
    assert values.tolist() == [1, 2, 5, 9]
    assert found == pytest.approx(masses, rel=1e-5, abs=0)


def test_a_distribution_with_one_lump_stays_continuous():
    rain = with_method("ppf", lambda p: np.maximum(special.ndtri(p) - 2, 0))
    assert define(rain).law.marginals[0].atoms is None


@pytest.mark.parametrize("convert", [pd.Series, torch.tensor])
def test_data_with_a_quantile_method_are_still_scenarios(convert):
    values = [1.0, 2.0, 4.0] * 100
    assert define(convert(values)).law.scenarios.flatten().tolist() == values


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (NORMAL.isf, "increase"),
        (lambda p: {}["mean"], "mean"),
        (lambda p: [p, p], "several"),
        (lambda p: 0 * p + 3, "constant"),
        (lambda p: p * math.nan, "median"),
    ],
)
def test_an_unusable_quantile_function_is_refused_by_name(function, words):
    with pytest.raises(ValueError, match=f"load.*{words}"):
        define(with_method("ppf", function))


def test_torch_tails_are_computed_in_double_precision():
    gumbel, weights = distributions.Gumbel(100.0, 10.0), torch.tensor([0.1, 0.2, 0.7])
    twin = stats.gumbel_r(100, 10)
    negated = distributions.TransformedDistribution(gumbel, distributions.AffineTransform(0, -1))
    mixture = distributions.MixtureSameFamily(
        distributions.Categorical(weights), gumbel.expand([3])
    )
    for given, expected in [
        (gumbel, twin.ppf(LEVELS)),
        (negated, -twin.isf(LEVELS)),
        (mixture, twin.ppf(LEVELS)),
        (distributions.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2).ppf(LEVELS)),
        (distributions.Laplace(1.0, 2.0), stats.laplace(1, 2).ppf(LEVELS)),
        (distributions.Pareto(1.0, 3.0), stats.pareto(3).ppf(LEVELS)),
        (distributions.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2).ppf(LEVELS)),
        (distributions.FisherSnedecor(5.0, 9.0), stats.f(5, 9).ppf(LEVELS)),
        (distributions.NegativeBinomial(4.0, 0.25), stats.nbinom(4, 0.75).ppf(LEVELS)),
    ]:
        assert define(given).law.marginals[0].quantile(LEVELS) == pytest.approx(expected, rel=1e-5)
    assert gumbel.loc.dtype == gumbel.base_dist.high.dtype == torch.float32
    assert gumbel.base_dist.high < 1


@pytest.mark.parametrize("is_used", [False, True])
def test_a_rare_torch_event_keeps_its_probability(is_used):
    event = distributions.Bernoulli(1e-8)
    if is_used:
        event.log_prob(torch.ones(()))
    before = set(vars(event))
    assert define(event).law.marginals[0].atoms[1][1] == pytest.approx(1e-8, rel=1e-6, abs=0)
    assert set(vars(event)) == before


@pytest.mark.parametrize(
    "given",
    [
        stats.truncnorm(20, 60, loc=35, scale=5),
        stats.truncnorm(a=20, b=np.inf, loc=35, scale=5),
        stats.truncnorm(-60, -20, -35, 5),
        stats.truncnorm(0, 100, 50, 10),
        stats.truncnorm(0, 1, 0.5, 0.1),
        stats.truncnorm(0.9, 1.1, 1, 0.02),
        stats.truncnorm(-0.1, 0.1, scale=0.03),
        stats.lognorm(35, 5),
    ],
)
def test_a_shape_parameter_in_the_units_of_the_input_is_named(given):
    with pytest.warns(UserWarning, match="load.*standard deviation"):
        define(given)


@pytest.mark.parametrize(
    "arguments",
    [
        (-3, 5, 35, 5),
        (-3, 3, 1, 0.01),
        (-1, 1, 0, 0.1),
        (0, 3, 1, 0.1),
        (0, np.inf, 35, 5),
        (2, np.inf, 35, 5),
        (1, 5, 35, 5),
        (-35, 1000, 35, 1),
        (5, 6),
    ],
)
def test_a_deliberate_truncation_passes_in_silence(arguments):
    given = stats.truncnorm(*arguments)
    assert define(given).bounds[0, 1] == pytest.approx(given.support()[0])
