"""Every fast answer agrees with plain Monte Carlo, also where the model has several modes."""

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_qsi import QSISUR
from botorch_qsi.estimate.reference import sample_tau
from botorch_qsi.predictive.predictive import Predictive
from tests.helpers import stock_gp, unit_problem, waves
from tests.integration.multimodal import MODES, random_estimate

SLACK = 0.15  # relative error of τ, from both integrals together
PATH_ERROR = 0.07  # of a share of the paths
GRID = torch.linspace(0, 6, 25, dtype=torch.double)[:, None]

# Each example fits a model, so there are few, and none is shrunk.
few_examples = settings(max_examples=2, phases=[Phase.generate])
seeds = st.integers(0, 999)


def reference(estimate, x, **options):
    return sample_tau(Predictive.of(estimate.model, estimate.problem), x, **options)[:, 0]


def membership_bounds(draws, alpha):
    """The least and the most that π may be, if τ is only known to within the slack."""
    low, high = ((draws <= alpha * f).double().mean(-1) for f in (1 - SLACK, 1 + SLACK))
    return low - PATH_ERROR, high + PATH_ERROR


def check_tau(estimate, x, draws):
    alpha, given = estimate.problem.alpha, x if x.shape[1] else None
    close = {"rtol": SLACK, "atol": SLACK * alpha}
    np.testing.assert_allclose(estimate.critical_probability(given), draws.mean(-1), **close)
    # Far above alpha, a few dozen nodes stand for the bulk of S, which makes intervals too wide.
    ends, is_far = estimate.credible_interval(given, 0.8), draws.mean(-1) > 3 * alpha
    for end, level in zip(ends, (0.1, 0.9), strict=True):
        levels = draws.new_tensor([level - PATH_ERROR, level + PATH_ERROR])
        least, most = draws.quantile(levels, dim=-1)
        assert ((end >= least * (1 - SLACK) - SLACK * alpha) | is_far).all()
        assert ((end <= most * (1 + SLACK) + SLACK * alpha) | is_far).all()
    low, high = membership_bounds(draws, alpha)
    probabilities = estimate.membership_probability(given)
    assert ((low <= probabilities) & (probabilities <= high)).all()


def check_volumes(estimate, draws):
    alpha, cell = estimate.problem.alpha, 1 / (len(GRID) - 1)
    means, (low, high) = draws.mean(-1), membership_bounds(draws, alpha)
    for volume, surely, possibly in (
        (estimate.volume(), means <= alpha * (1 - SLACK), means <= alpha * (1 + SLACK)),
        (estimate.volume(confidence=0.9), low >= 0.9 - PATH_ERROR / 2, high >= 0.9),
    ):
        assert surely.double().mean() - cell <= volume <= possibly.double().mean() + cell


def first_safe(draws, alpha):
    """The design of the grid from which on all are clearly safe."""
    is_clear = membership_bounds(draws, alpha)[0] >= 0.99 - PATH_ERROR
    return GRID[~is_clear].max().item() + GRID[1].item()


def check_choices(estimate, draws):
    """The best design and the window are safe, and leave out no design that clearly is."""
    alpha = estimate.problem.alpha
    first_clear, first_roomy = first_safe(draws, alpha), first_safe(draws, 0.75 * alpha)
    if first_roomy > 5.5:
        return
    best = estimate.best_design(lambda x: x, confidence=0.9)
    ((low, high),) = estimate.window(0.9).ranges.values()
    x = torch.cat([best.x, torch.linspace(low, high, 3, dtype=torch.double)])[:, None]
    assert (membership_bounds(reference(estimate, x), alpha)[1] >= 0.9).all()
    assert best.x.item() <= first_clear + 0.02
    assert high - low >= 0.75 * (
        6 - first_roomy
    )  # its integrals are shorter, so it keeps more room


def check_all(estimate):
    draws = reference(estimate, GRID)
    check_tau(estimate, GRID, draws)
    check_volumes(estimate, draws)
    check_choices(estimate, draws)


def test_the_reference_matches_a_gaussian_posterior_in_closed_form():
    X = unit_problem().initial_design(8, seed=0)
    model, x = stock_gp(X, waves(X)[:, :1]), torch.tensor([[0.55]], dtype=torch.double)
    s = (torch.arange(400.0, dtype=torch.double)[:, None] + 0.5) / 400
    posterior = model.posterior(torch.cat([x.expand(400, 1), s], dim=-1))
    mean, covariance = (
        posterior.mean[:, 0].detach().numpy(),
        posterior.covariance_matrix.detach().numpy(),
    )
    paths = np.random.default_rng(0).multivariate_normal(mean, covariance, 4000, method="eigh")
    draws = sample_tau(Predictive.of(model, unit_problem()), x, num_paths=4000)[0, 0]
    expected = stats.norm.sf(1, mean, np.sqrt(covariance.diagonal())).mean()
    assert draws.mean().item() == pytest.approx(expected, abs=0.01)
    assert draws.std().item() == pytest.approx((paths >= 1).mean(-1).std(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["independent", "correlated", "scenarios"])
@pytest.mark.parametrize("mode", MODES)
@few_examples
@given(seed=seeds)
def test_every_answer_agrees_with_the_reference(mode, form, seed):
    check_all(random_estimate(mode, form, seed))


def test_a_mapped_resonance_counts_in_every_answer():
    check_all(random_estimate("resonance", "independent", 0))


@pytest.mark.parametrize("mode", MODES)
@few_examples
@given(seed=seeds)
def test_one_fixed_design_agrees_with_the_reference(mode, seed):
    estimate = random_estimate(mode, "fixed", seed, alpha=0.001)
    x = estimate.problem.design_points(1)
    check_tau(estimate, x, reference(estimate, x, num_s=2**18))


@pytest.mark.parametrize("mode", ["resonance", "island"])
def test_the_criterion_looks_at_the_designs_that_the_mode_decides(mode):
    estimate = random_estimate(mode, "independent", 0)
    means = reference(estimate, GRID).mean(-1)
    boundary = GRID[int((means > estimate.problem.alpha).nonzero().max())].item()
    criterion = QSISUR(estimate.model, estimate.problem, seed=0)
    grid = criterion.grid
    probabilities = criterion.fantasies.current()
    terms = grid.x_weights * probabilities.minimum(1 - probabilities)  # of H
    assert (terms @ grid.x / terms.sum()).item() == pytest.approx(boundary, abs=0.5)
