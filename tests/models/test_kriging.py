import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from torch.testing import assert_close

from botorch_qsi.models.kernel import Kernel
from botorch_qsi.models.kriging import Kriging
from botorch_qsi.models.reml import RestrictedLikelihood, Structure
from botorch_qsi.models.warp import TAILS, WarpFamily
from botorch_qsi.utils.points import product_points

NUS = [0.5, 1.5, 2.5, math.inf]


def uniform(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).random(shape))


def kriging(nu, seed=0):
    rates = 4 * uniform(seed, 4, 3) * torch.cat([torch.ones(1, 3), torch.eye(3)])
    X = uniform(seed + 1, 30, 3)
    noise = torch.full((30,), 1e-6, dtype=torch.double)
    return Kriging(Kernel(nu, uniform(seed, 4), rates), X, X.sum(-1).sin(), noise, 1e-6)


@pytest.mark.parametrize("nu", NUS)
def test_kernels_are_gpytorchs(nu):
    theirs = (RBFKernel(ard_num_dims=3) if nu > 3 else MaternKernel(nu, ard_num_dims=3)).double()
    theirs.lengthscale = 0.1 + uniform(0, 1, 3)
    ours = Kernel(nu, torch.ones(1).double(), 1 / theirs.lengthscale.detach())
    A, B = uniform(1, 7, 3), uniform(2, 40, 3)
    assert_close(ours(A, B), theirs(A, B).to_dense())
    assert_close(ours.differentiable(A, B), ours(A, B), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("nu", NUS)
def test_the_posterior_solves_the_ordinary_kriging_system(nu):
    model, x, s = kriging(nu), uniform(5, 3, 1), uniform(6, 5, 2)
    X, points = model.train_X, product_points(x, s).flatten(0, 1)
    system = torch.ones(31, 31, dtype=torch.double)
    system[:30, :30], system[30, 30] = model.kernel(X, X) + model.train_noise.diag(), 0
    right = torch.cat([model.kernel(X, points), torch.ones(1, 15)])
    weights = torch.linalg.solve(system, right)
    mean, covariance = (
        model.train_y @ weights[:30],
        model.kernel(points, points) - right.T @ weights,
    )
    assert_close(model.joint(points), (mean, covariance))
    assert_close(model.marginals(points), (mean, covariance.diag()))
    assert_close(model.grid_mean(x, s).flatten(), mean)
    assert_close(model.grid_variance(x, s).flatten(), covariance.diag())
    assert_close(model.on_grid(x, s).covariance(points).flatten(1), covariance)


@given(st.sampled_from(NUS), st.integers(0, 1000))
def test_cheap_bounds_on_the_deviation_always_hold(nu, seed):
    model, x, s = kriging(nu, seed), uniform(seed + 2, 6, 1), uniform(seed + 3, 150, 2)
    exact, shortcuts = model.grid_variance(x, s).sqrt(), model.deviation_bounds(s)
    assert shortcuts
    for lower, upper in (shortcut(x) for shortcut in shortcuts):
        assert ((lower <= exact + 1e-7) & (exact <= upper + 1e-7)).all()


@pytest.mark.parametrize("nu", NUS)
@pytest.mark.parametrize("tail", TAILS)
def test_the_likelihoods_gradient_matches_finite_differences(nu, tail):
    X = uniform(0, 15, 2).numpy()
    warps = WarpFamily(np.exp(3 * X[:, 0] * X[:, 1]), np.array([2.0]))
    likelihood = RestrictedLikelihood(X, warps, np.full(15, 1e-4), True, True)
    structure = Structure(nu, True, tail, 2)
    point = likelihood.table(structure)[2]
    numeric = approx_fprime(point, lambda p: likelihood(p, structure)[0], 1e-6)
    np.testing.assert_allclose(likelihood(point, structure)[1], numeric, atol=1e-3)


@given(st.sampled_from(TAILS), st.floats(-7, 5), st.floats(-1e4, 1e4))
def test_a_warp_is_increasing_and_invertible_far_beyond_the_data(tail, log_gap, value):
    warp = WarpFamily(np.array([0.0, 0.1, 0.5, 3.0]), np.array([1.0])).member(tail, log_gap)
    y = torch.tensor([value, value + 0.5], dtype=torch.double)
    assert warp.to_latent(y).diff() > 0
    assert_close(warp.from_latent(warp.to_latent(y)), y)
