import math

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import (
    GenericDeterministicModel,
    KroneckerMultiTaskGP,
    ModelListGP,
    SingleTaskGP,
)
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize, Warp
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import LinearKernel, RBFKernel, RQKernel, ScaleKernel

from botorch_qsi import QSISUR, CriticalRegion, QuantileSetEstimate
from botorch_qsi.utils.points import product_points
from tests.helpers import small_grid, stock_gp, unit_problem, waves

X = unit_problem().initial_design(12, seed=0)
Y = waves(X).exp()
ONE, ABOVE = Y[:, :1], CriticalRegion(lower=2.5)


def chained():
    return ChainedOutcomeTransform(log=Log(), standardize=Standardize(1))


MODELS = {
    "default": lambda: (SingleTaskGP(X, ONE).eval(), ABOVE),
    "not evaluated yet": lambda: (SingleTaskGP(X, ONE, input_transform=Normalize(2)), ABOVE),
    "interval": lambda: (stock_gp(X, ONE), CriticalRegion(1.5, 3.0)),
    "normalised": lambda: (stock_gp(X, ONE, input_transform=Normalize(2)), ABOVE),
    "warped inputs": lambda: (stock_gp(X, ONE, input_transform=Warp(2, [0, 1])), ABOVE),
    "raw": lambda: (stock_gp(X, ONE, outcome_transform=None), ABOVE),
    "log": lambda: (stock_gp(X, ONE, None, outcome_transform=Log()), ABOVE),
    "chained": lambda: (stock_gp(X, ONE, None, outcome_transform=chained()), ABOVE),
    "limit below log's range": lambda: (
        stock_gp(X, ONE, None, outcome_transform=Log()),
        CriticalRegion(-1.0, 2.5),
    ),
    "own kernel": lambda: (
        stock_gp(X, ONE, covar_module=ScaleKernel(RBFKernel()) + LinearKernel()),
        ABOVE,
    ),
    "two outputs, own kernel": lambda: (
        stock_gp(X, Y, covar_module=RQKernel(batch_shape=torch.Size([2]))),
        CriticalRegion.outside(upper=[3.0, 4.0]),
    ),
    "subclass": lambda: (type("Own", (SingleTaskGP,), {})(X, ONE).eval(), ABOVE),
    "float32": lambda: (stock_gp(X.float(), ONE.float(), 1e-2), ABOVE),
    "two outputs": lambda: (stock_gp(X, Y), CriticalRegion.outside(upper=[3.0, 4.0])),
    "list": lambda: (
        ModelListGP(stock_gp(X, ONE, None, outcome_transform=Log()), stock_gp(X[:9], Y[:9, 1:])),
        CriticalRegion([1.5, None], [None, 4.0]),
    ),
}


@torch.no_grad()
def sampled_tau(model, region, grid, transform=lambda Y: Y):
    """τ on the model's own samples, as `paths x n_x`."""
    blocks = product_points(grid.x, grid.s).to(next(model.parameters()))
    sampler, taus = SobolQMCNormalSampler(torch.Size([4096]), seed=0), []
    for block in blocks:
        members = getattr(model, "models", [model])
        samples = torch.cat(
            [sampler(m.posterior(block)).roll(7 * i, 0) for i, m in enumerate(members)], -1
        )
        taus.append(region.contains(transform(samples)).double() @ grid.s_weights)
    return torch.stack(taus, dim=-1)


@pytest.mark.parametrize("name", MODELS)
def test_a_users_model_is_read_as_its_own_samples_say(name):
    (model, region), grid = MODELS[name](), small_grid()
    problem = unit_problem(region)
    estimate = QuantileSetEstimate(model, problem, grid=grid, num_paths=4096)
    acqf = QSISUR(model, problem, seed=0, num_screened=100)
    tau = sampled_tau(model, region, grid)
    assert (estimate.critical_probability(grid.x) - tau.mean(0)).abs().max() < 0.015
    membership = (tau <= problem.alpha).double().mean(0)
    assert (estimate.membership_probability(grid.x) - membership).abs().max() < 0.04
    assert 0 < acqf(acqf.candidates()[:20, None]).max() <= 1


def test_a_posterior_transform_combines_outputs():
    model, grid, region = stock_gp(X, Y), small_grid(), CriticalRegion(lower=-1.0)
    transform = ScalarizedPosteriorTransform(torch.tensor([1.0, -2.0]).double(), offset=3.0)
    options = {"grid": grid, "posterior_transform": transform, "num_paths": 4096}
    estimate = QuantileSetEstimate(model, unit_problem(region), **options)
    tau = sampled_tau(model, region, grid, lambda Y: transform.evaluate(Y)[..., None])
    assert 0.1 < tau.mean() < 0.9
    assert (estimate.critical_probability(grid.x) - tau.mean(0)).abs().max() < 0.015
    membership = (tau <= 0.3).double().mean(0)
    assert (estimate.membership_probability(grid.x) - membership).abs().max() < 0.04


@pytest.mark.parametrize(
    ("build", "why"),
    [
        (lambda: KroneckerMultiTaskGP(X, Y), "correlated"),
        (lambda: GenericDeterministicModel(lambda X: X[..., :1]), "not Gaussian"),
        (lambda: SingleTaskGP(X.expand(3, -1, -1), ONE.expand(3, -1, -1)), "batch"),
        (lambda: math.sin, "BoTorch model"),
    ],
)
def test_models_that_cannot_be_served_say_why(build, why):
    with pytest.raises(UnsupportedError, match=why):
        QSISUR(build(), unit_problem())


@pytest.mark.parametrize("data", [(X, Y), (X[:, :1], ONE)])
def test_a_model_of_another_problem_is_refused(data):
    with pytest.raises(ValueError, match="`model` has"):
        QSISUR(stock_gp(*data), unit_problem())
