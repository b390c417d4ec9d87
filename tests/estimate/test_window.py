import re

import numpy as np
import pytest
import torch
from botorch.models.transforms import Normalize
from gpytorch.kernels import RBFKernel
from scipy import stats

from botorch_qsi import Design, IntegrationGrid, QSIProblem, QuantileSetEstimate, fit_surrogate
from tests.helpers import stock_gp

SQUARE, Z = {"a": (0, 1), "b": (0, 1)}, stats.norm.isf(0.05)


def define(design=SQUARE, limit=1.0, **changes):
    options = {"specs": {"y": (None, limit)}, "alpha": 0.05} | changes
    return QSIProblem.define(design, {"s": stats.norm()}, **options)


def known(problem, function, size=120, lengthscale=1.5):
    """An estimate on a stock GP that has all but learnt the function."""
    X = problem.space.from_unit(torch.quasirandom.SobolEngine(problem.dim).draw(size).double())
    Y = function(*X.T).view(size, -1)
    kernel = RBFKernel(ard_num_dims=problem.dim, batch_shape=Y.shape[1:] * (Y.shape[1] > 1))
    kernel.lengthscale = lengthscale
    scaling = Normalize(problem.dim, bounds=problem.space.box)
    return QuantileSetEstimate(stock_gp(X, Y, 2e-6, kernel, input_transform=scaling), problem)


def plane(a, b, s):
    """Under `define()`, Γ is a + 2b <= 1, whose largest box is 1/2 by 1/4."""
    return a + 2 * b + 0.1 * (s - Z)


@pytest.fixture(scope="module")
def triangle():
    return known(define(), plane)


def test_the_largest_box_in_a_triangle(triangle):
    window = triangle.window()
    (a_low, a), (b_low, b) = window.ranges.values()
    assert (a_low, b_low) == (0, 0)
    assert 0.98 < a + 2 * b <= 1
    assert window.volume == pytest.approx(a * b) == pytest.approx(1 / 8, rel=0.04)
    assert window.contains([[0.1, 0.1], [0.7, 0.1]]).tolist() == [True, False]
    shown = [float(text) for text in re.findall(r"from 0 to ([\d.]*\d)", repr(window))]
    assert a - 0.001 < shown[0] <= a
    assert b - 0.001 < shown[1] <= b
    assert repr(window).startswith("With 90% confidence, every design meets alpha = 0.05")


def test_it_holds_a_given_design(triangle):
    window = triangle.window(containing={"a": 0.8, "b": 0.02})
    assert window.ranges["a"] == (0, 0.8)
    assert 0.09 < window.ranges["b"][1] <= 0.1


def test_it_grows_from_the_best_design_which_is_only_just_safe(triangle):
    best = triangle.best_design(lambda a, b: -a * b**2)
    window = triangle.window(containing=best)
    assert window.contains(best).item()
    assert window.volume == pytest.approx(1 / 9, rel=0.1)


def test_the_confidence_is_that_of_joint_paths_by_brute_force():
    s = stats.norm.ppf((np.arange(8) + 0.5) / 8)
    problem = define(limit=1.6, alpha=0.2)
    model = known(problem, lambda a, b, s: a + 0.2 * b + 0.3 * s, 30, 0.35).model
    estimate = QuantileSetEstimate(model, problem, grid=IntegrationGrid([[0.5, 0.5]], s))
    window = estimate.window(0.8)
    axes = [torch.linspace(*ends, 11, dtype=torch.double) for ends in window.ranges.values()]
    with torch.no_grad():
        law = model.posterior(torch.cartesian_prod(*axes, torch.from_numpy(s))).distribution
        root = torch.linalg.cholesky(law.covariance_matrix + 1e-8 * torch.eye(len(law.mean)))
        paths = (
            law.mean + torch.from_numpy(np.random.default_rng(0).normal(size=(2000, 968))) @ root.T
        )
    is_safe = (paths.view(2000, -1, 8) > 1.6).sum(-1) <= 1
    assert 0.78 < is_safe.all(-1).double().mean() < 0.9
    assert is_safe.double().mean(0).min() > 0.9  # so one design at a time would have been wrong


def test_a_hole_is_left_out_though_every_corner_is_safe():
    def peak(a, b, s):
        return 2 * torch.exp(-((a - 0.6) ** 2 + (b - 0.5) ** 2) / 0.05) + 0.05 * (s - Z)

    estimate = known(define(), peak, 250, torch.tensor([0.17, 0.17, 3.0]))
    (a_low, a_high), b = estimate.window().ranges.values()
    assert (a_low, b) == (0, (0, 1))
    assert 0.39 < a_high <= 0.6 - (0.05 * np.log(2)) ** 0.5


@pytest.mark.parametrize("constraint", [lambda a, b: b - a - 0.1, lambda a, b: b - a <= 0.1])
def test_the_whole_box_is_allowed(constraint):
    window = known(define(constraint=constraint, limit=10), plane).window()
    (a_low, _), (_, b_high) = window.ranges.values()
    assert b_high - a_low <= 0.1
    assert window.volume == pytest.approx(0.55**2 / (1 - 0.9**2 / 2), rel=0.05)


def test_names_catalogues_log_scales_and_two_requirements():
    design = {
        "kind": Design(values=["low", "bad", "fair"]),
        "ribs": Design(values=[1, 2, 4, 8]),
        "wall": Design(1, 100, log=True, unit="mm"),
    }
    specs, alpha = {"y": (None, 1.8), "z": (0.3, None)}, {"y": 0.05, "z": 0.01}
    problem = define(design, specs=specs, alpha=alpha)
    X = problem.initial_design(40, seed=0)
    kind, ribs, wall, s = X.T
    y = X.new_tensor([0, 1.2, 0.1])[kind.long()] + ribs / 5 + wall.log10() / 2 + 0.05 * (s - Z)
    Y = torch.stack([y, wall.log10() + 0.05 * (s + stats.norm.isf(0.01))], dim=-1)
    window = QuantileSetEstimate(fit_surrogate(X, Y, problem), problem).window()
    assert (window.ranges["kind"], window.ranges["ribs"]) == (["low", "fair"], [1, 2, 4])
    low, high = np.log10(window.ranges["wall"])
    assert (low, high) == pytest.approx((0.3, 1.8), abs=0.1)
    assert window.volume == pytest.approx(2 / 3 * 3 / 4 * (high - low) / 2)
    assert "kind is low or fair; ribs is 1, 2 or 4; and wall is from" in repr(window)


def test_only_catalogues():
    steps = Design(values=np.arange(11) / 10)
    window = known(define({"a": steps, "b": steps}, limit=0.95), plane).window()
    assert window.ranges == {"a": [0, 0.1, 0.2, 0.3, 0.4, 0.5], "b": [0, 0.1, 0.2]}


def test_a_set_too_small_for_a_sample_to_find():
    problem = define(dict.fromkeys("abc", (0, 1)), limit=0.09)
    estimate = known(problem, lambda a, b, c, s: a + b + c + 0.02 * (s - Z))
    sides = torch.linspace(0.02, 0.03, 21)  # of cubes, whose far corner decides
    side = sides[estimate.contains(sides[:, None].expand(-1, 3), confidence=0.9)].max()
    assert 0.9 * side**3 < estimate.window().volume <= 0.03**3


def test_errors_say_how_near_it_came(triangle):
    with pytest.raises(ValueError, match=r"only up to 0\.999"):
        triangle.window(0.999999)
    with pytest.raises(ValueError, match=r"No window is.*nearest is a = 0.*π = 0.00.*more runs"):
        QuantileSetEstimate(triangle.model, define(limit=-0.5)).window()
    with pytest.raises(ValueError, match=r"a = 0.9, b = 0.9 .* alone is in the set with π = 0.00"):
        triangle.window(containing=[0.9, 0.9])
    with pytest.raises(ValueError, match="'a' must be from 0 to 1"):
        triangle.window(containing=[-0.1, 0.1])
    with pytest.raises(ValueError, match="the constraint forbids it"):
        QuantileSetEstimate(triangle.model, define(constraint=lambda a: 0.5 - a)).window(
            containing=[0.1, 0.1]
        )
    with pytest.raises(ValueError, match="`containing` must be one design"):
        triangle.window(containing=[[0.1, 0.1], [0.2, 0.1]])
    with pytest.raises(ValueError, match="`confidence` must be"):
        triangle.window(90)
    with pytest.raises(ValueError, match="one fixed design"):
        known(define(None), lambda s: 0.1 * s, 8).window()
