"""ReML against dense algebra and SciPy, for each feature and for features together."""

import json
import math

import numpy as np
import pytest
import torch
from scipy import linalg, optimize, stats

from botorch_qsi import CriticalRegion, QSIProblem, fit_surrogate
from botorch_qsi.models.averaging.selection import Selection
from botorch_qsi.models.features.inputs import Scales
from botorch_qsi.models.features.jump import Jump
from botorch_qsi.models.features.modes import Modes
from botorch_qsi.models.features.peak import Peak
from botorch_qsi.models.features.ridges import Ridges
from botorch_qsi.models.features.scales import BlendedScales
from botorch_qsi.models.features.surface import Surface
from botorch_qsi.models.gp.optimiser import minimise
from botorch_qsi.models.gp.reml import Evaluation, RestrictedLikelihood
from botorch_qsi.models.gp.structure import Fit, Structure
from botorch_qsi.models.outputs.warp import TAILS, WarpFamily

PROBLEM = QSIProblem([[0.1], [1]], [stats.gumbel_r()], CriticalRegion(lower=2), 0.1)
X = PROBLEM.initial_design(15, seed=0)
Y, RUNS = np.exp(X.prod(-1).numpy() / 3), Scales(PROBLEM, by_mass=True)(X)


def jump(*plane):
    weights = RUNS.monomial_weights(np.array(plane), is_bent=False)
    return Jump(Surface(tuple(weights.tolist()), (1.0,) * len(weights), 0.0))


def likelihood(is_rich=True):
    warps = WarpFamily.of(Y, np.array([2.0]))
    return RestrictedLikelihood(RUNS, warps, np.full(15, 1e-4), is_rich, is_rich)


FEATURES = [
    (),
    (Ridges(2, True),),
    (Modes(2, False),),
    (Peak(1),),
    (Peak(1), Ridges(1, False)),
    (Ridges(1, False), jump(1, 0, 0)),
    (jump(1, 0, 0), Modes(1, True), Ridges(2, False)),
    (jump(1, 0, 0), jump(0, 1, 0)),
]


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, math.inf])
@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("features", FEATURES)
def test_the_gradient_matches_finite_differences(nu, tail, features):
    data, structure = likelihood(), Structure(nu, True, tail, 2, (BlendedScales(), *features))
    centre = data.layout(structure).centre.clip(max=1)
    point = centre + 0.2 * np.random.default_rng(0).random(len(centre))
    numeric = optimize.approx_fprime(point, lambda p: Evaluation(data, structure, p).loss, 1e-6)
    gradient = Evaluation(data, structure, point).derivatives.gradient
    np.testing.assert_allclose(gradient, numeric, atol=1e-3)


@pytest.mark.parametrize("features", FEATURES)
def test_the_information_rests_on_the_covariances_derivatives(features):
    data, structure = likelihood(), Structure(2.5, True, "none", 2, (BlendedScales(), *features))
    centre = data.layout(structure).centre.clip(max=1)
    model = Evaluation(data, structure, centre + 0.2 * np.random.default_rng(0).random(len(centre)))

    def product(point):
        moved = Evaluation(data, structure, point)
        K = moved.kernel.differentiable(*[torch.from_numpy(moved.U)] * 2).numpy()
        return K @ model.weights + moved.fitted_noise * model.weights

    numeric = optimize.approx_fprime(model.parameters, product, 1e-7)
    np.testing.assert_allclose(model.derivatives.moves, numeric, atol=1e-4)


def test_the_loss_is_minus_the_log_density_of_the_contrasts():
    data, contrasts, gaps = likelihood(is_rich=False), linalg.null_space(np.ones((1, 15))).T, []
    for nu, tail, stretch in ((0.5, "none", 0.0), (2.5, "upper", -1.0), (math.inf, "both", -2.0)):
        model = data.at(data.start(Structure(nu, tail=tail), stretch))
        K = model.kernel.differentiable(*[torch.from_numpy(model.U)] * 2).numpy()
        law = stats.multivariate_normal(cov=contrasts @ (K + 1e-4 * np.eye(15)) @ contrasts.T)
        y = torch.tensor(Y, requires_grad=True)
        z = model.warp.to_latent(y)
        log_jacobian = 14 * torch.autograd.grad(z.sum(), y)[0].log().mean().item()
        gaps.append(model.loss + law.logpdf(contrasts @ z.detach().numpy()) + log_jacobian)
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize("tail", ["none", "upper"])
def test_scipy_cannot_improve_much_on_an_optimum(tail):
    data, structure = likelihood(), Structure(2.5, tail=tail)
    fit, layout = minimise(data, data.start(structure, 0.0), 100), data.layout(structure)
    bounds = optimize.Bounds(layout.lower, layout.upper)
    polished = optimize.minimize(
        lambda point: Evaluation(data, structure, point).loss, fit.parameters, bounds=bounds
    )
    assert fit.loss - polished.fun < 0.2


@pytest.mark.parametrize("features", FEATURES)
def test_any_structure_survives_its_record(features):
    structure = Structure(1.5, True, "upper", 2, (BlendedScales(), *features))
    record = json.loads(json.dumps(Selection((Fit(structure, (1.0, 2.0), 3.0),), 7).to_record()))
    (fit,) = Selection.from_record(record).fits
    assert fit == Fit(structure, (1.0, 2.0), 3.0)
    assert [*map(vars, fit.structure.features[1:])] == [*map(vars, features)]


@pytest.mark.parametrize(
    ("fields", "features"),
    [
        ({"regime": "none"}, ()),
        ({"regime": "bent", "ridges": 2}, (Ridges(2, True),)),
        ({"regime": "given", "folds": 1}, (Modes(1, False),)),
        ({"regime": "jump", "surface": [[1.0], [2.0], 3.0]}, (jump(1, 0, 0),)),
    ],
)
def test_the_released_records_are_read_and_written_as_they_were(fields, features):
    first = {"nu": "inf", "additive": False, "tail": "log", "scales": 1}
    first |= {"parameters": [0.5], "loss": 1.0}
    second = {"fits": [first | {"folds": 0, "ridges": 0} | fields], "searched_at": 9}
    read = Selection.from_record(second)
    assert read.fits[0].structure.features[1:] == features
    (written,) = read.to_record()["fits"]
    assert written.items() >= second["fits"][0].items()
    (fit,) = Selection.from_record({"fits": [first], "searched_at": 9}).fits
    assert fit.structure == Structure(math.inf, tail="log")


@pytest.mark.parametrize(
    ("feature", "planes", "part", "words"),
    [
        (Ridges(1, False), [0.6, 0.5, 0], lambda V: (5 * V.sum(-1)).sin(), "1 combination"),
        (Modes(1, False), [0.6, 0.5, 0, 3.5], lambda V: V.sum(-1).relu(), "worst of 2 modes"),
        (jump(0, 1, 0.05), [], lambda V: 2.0 * (V[:, 1] > -0.05), "kink, a jump"),
    ],
)
def test_a_feature_is_fitted_together_with_a_jump(feature, planes, part, words):
    problem = QSIProblem([[0], [1]], [stats.uniform()], CriticalRegion(lower=1.7), 0.1)
    scales = Scales(problem, by_mass=True)

    def simulator(points):
        V = scales(points).given
        return part(V) + 0.3 * V[:, 0].sin() + 3 * (V[:, 0] > 0.2)

    points, new = problem.initial_design(80, seed=0), problem.initial_design(500, seed=1)
    y, features = simulator(points), (BlendedScales(), feature, jump(1, 0, -0.2))
    warps = WarpFamily.of(y.numpy(), np.empty(0))
    data = RestrictedLikelihood(scales(points), warps, np.zeros(80), False, True)
    start = data.start(Structure(math.inf, features=features), 0.5, 0.0, np.array(planes))
    model = fit_surrogate(points, y, problem, warm_start=[Selection((start,), searched_at=80)])
    assert words in model.describe() and "a jump" in model.describe()
    posterior = model.posterior(new[:, None])
    errors = (posterior.mean.flatten() - simulator(new)).abs()
    assert errors.quantile(0.75) < 0.005
    assert (errors > 3 * posterior.variance.flatten().sqrt() + 0.01).double().mean() < 0.02
