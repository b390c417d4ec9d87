import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from botorch_qsi.utils.points import maximin_lhs, sobol, subsample


@given(st.lists(st.floats(1e-9, 1e6), min_size=1, max_size=40), st.integers(1, 30), st.integers(0))
def test_a_subsample_has_no_repeats(scores, size, seed):
    kept, inclusion = subsample(torch.tensor(scores).double(), size, np.random.default_rng(seed))
    assert len(set(kept.tolist())) == min(size, len(scores))
    assert ((inclusion > 0) & (inclusion <= 1)).all()


def test_inclusion_probabilities_are_the_true_frequencies():
    scores = torch.tensor([50, 9, 3, 2, 1, 1, 0.5, 0.2], dtype=torch.double)
    rng, totals = np.random.default_rng(0), torch.zeros(8, dtype=torch.double)
    for _ in range(5000):
        kept, inclusion = subsample(scores, 4, rng)
        totals[kept] += 1 / inclusion
    np.testing.assert_allclose(totals / 5000, 1, atol=0.15)


def test_the_start_is_a_latin_hypercube_with_wide_gaps():
    design = maximin_lhs(20, 3, np.random.default_rng(0)).numpy()
    assert (np.arange(20) == np.sort((design * 20).astype(int), axis=0).T).all()
    plain = [pdist(qmc.LatinHypercube(3, rng=seed).random(20)).min() for seed in range(50)]
    assert pdist(design).min() > np.quantile(plain, 0.95)


def test_plain_sobol_points_skip_the_origin():
    np.testing.assert_array_equal(sobol(15, 5), qmc.Sobol(5, scramble=False).random(16)[1:])
