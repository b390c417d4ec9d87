"""Small problems with known answers, and an oracle that shares no code with the library."""

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel
from scipy import special, stats

from botorch_qsi import QSISUR, CriticalRegion, Design, IntegrationGrid, QSIProblem, laws

MEASURES = {
    "misclassification": lambda p: np.minimum(p, 1 - p),
    "variance": lambda p: p * (1 - p),
    "entropy": lambda p: (special.entr(p) + special.entr(1 - p)) / np.log(2),
}


def unit_problem(region=None, alpha=0.3, **options):
    region = region or CriticalRegion(lower=1.0)
    return QSIProblem([[0.0], [1.0]], [stats.uniform()], region, alpha, **options)


def ramp(X):
    """On `unit_problem()`, τ(x) = x, so that Γ = [0, alpha]."""
    return X.sum(-1)


def waves(X):
    first = torch.sin(5 * X[..., 0]) + X[..., 1] + 0.3 * torch.cos(7 * X[..., 1])
    return torch.stack([first, torch.cos(4 * X[..., 0] * X[..., 1]) + X[..., 0]], dim=-1)


def ramp_error(estimate, edge=0.3):
    x = torch.linspace(0, 1, 1000, dtype=torch.double)
    return (estimate.contains(x[:, None]) != (x <= edge)).double().mean().item()


def stock_gp(X, Y, noise=1e-4, covar_module=None, **options):
    """A `SingleTaskGP` with set hyperparameters, so that no test waits for a fit."""
    if covar_module is None:
        covar_module = MaternKernel(
            ard_num_dims=X.shape[-1], batch_shape=Y.shape[1:] * (Y.shape[1] > 1)
        )
        covar_module.lengthscale = 0.4
    Yvar = None if noise is None else torch.full_like(Y, noise)
    return SingleTaskGP(X, Y, Yvar, covar_module=covar_module, **options).eval()


def small_grid():
    rng = np.random.default_rng(0)
    return IntegrationGrid(
        np.linspace(0.03, 0.97, 8), np.linspace(0.05, 0.95, 10), s_weights=1 + rng.random(10)
    )


@torch.no_grad()
def brute_force(models, fails, alpha, grid, X, measure="misclassification", num_paths=3000):
    """H and J after observing the `q x d` points X, by conditioning each x's joint Gaussian law.

    `models` have one Gaussian output each, and `fails` maps `... x m` values to booleans.
    """
    rng, q, m = np.random.default_rng(1), len(X), len(models)
    if q * m == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    else:
        nodes = special.ndtri(stats.qmc.Sobol(q * m, rng=rng).random(256))
        weights = np.ones(len(nodes))
    nodes, weights = nodes.reshape(-1, m, q), weights / weights.sum()

    def draw(covariance):
        values, vectors = np.linalg.eigh(covariance)
        return rng.standard_normal((num_paths, len(values))) @ (vectors * values.clip(0) ** 0.5).T

    def uncertainty(paths):
        tau = fails(np.stack(paths, axis=-1)) @ grid.s_weights.numpy()
        return MEASURES[measure]((tau <= alpha).mean(-1))

    now = later = 0.0
    for x, share in zip(grid.x, grid.x_weights.tolist(), strict=True):
        before, after = [], []
        for j, model in enumerate(models):
            block = torch.cat([x.expand(len(grid.s), -1), grid.s], dim=-1)
            joint = model.posterior(torch.cat([X, block])).distribution
            observed = model.posterior(X, observation_noise=True).distribution.covariance_matrix
            mean, covariance = joint.mean.numpy()[q:], joint.covariance_matrix.numpy()
            gain = np.linalg.solve(observed.numpy(), covariance[:q, q:])
            shifts = nodes[:, j] @ np.linalg.cholesky(observed.numpy()).T @ gain
            left = covariance[q:, q:] - covariance[q:, :q] @ gain
            before.append(mean + draw(covariance[q:, q:]))
            after.append(mean + shifts[:, None] + draw(left))
        now += share * uncertainty(before)
        later += share * weights @ uncertainty(after)
    return now, later


def quick(model, problem, seed):
    """QSI-SUR at small sizes, for tests of the loop around it."""
    sizes = {"num_x": 8, "num_s": 32, "num_paths": 32, "num_screened": 64, "num_candidates": 40}
    return QSISUR(model, problem, seed=seed, **sizes)


def plate(**changes):
    """A named problem with a tolerance, a catalogue and a constant, for `plate_simulator`."""
    arguments = {
        "design": {
            "wall": Design(1, 10, log=True, factor=stats.norm(1, 0.02), unit="mm"),
            "ribs": Design(values=[2, 4, 6]),
        },
        "uncertain": {"load": laws.lognormal(500, 0.2), "T": 293.0},
        "specs": {"stress": (None, 100.0), "sag": (None, 2.0)},
        "alpha": 0.02,
    }
    return QSIProblem.define(**arguments | changes)


def plate_simulator(wall, ribs, load, T):
    return {"sag": load / (50 * wall * ribs), "stress": load / wall / ribs**0.5, "ribs_seen": ribs}
