import math
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_qsi import GaussHermiteSampler
from botorch_qsi.fantasies import counting
from botorch_qsi.fantasies.counting import CountingRule, PathCounter, Update
from botorch_qsi.fantasies.sampler import normal_rule


def random_case(seed, limits, rank, num_s, num_paths, num_nodes, complement=False, size=3):
    """Eighths throughout, so that no rounding can tell two ways of counting apart."""
    rng = np.random.default_rng(seed)

    def draw(*shape, scale=1.0):
        return torch.from_numpy(np.round(8 * scale * rng.standard_normal(shape)) / 8)

    weights = torch.from_numpy(rng.random((2, num_s)))
    rule = CountingRule(weights / weights.sum(-1, keepdim=True), rng.uniform(0.1, 0.9), complement)
    means = draw(2, limits, num_s, 1, scale=4) + draw(2, limits, num_s, num_nodes)
    counter = PathCounter(draw(2, limits, num_s, num_paths), means, means[..., :1].abs(), rule)
    loadings, outcomes = draw(2, size, rank, num_s, scale=0.3), draw(2, size, rank, num_paths)
    return counter, Update(loadings, outcomes, draw(size, num_nodes, rank), draw(limits, rank))


def large_count(_=None):
    counter, update = random_case(0, 1, 1, 128, 128, 10, size=150)
    return counter.compiled(update).tolist()


@given(
    st.integers(0),
    *(st.integers(1, most) for most in (3, 3, 40, 70, 37)),
    st.booleans(),
)
def test_the_kernel_equals_plain_torch(seed, limits, rank, num_s, num_paths, num_nodes, complement):
    counter, update = random_case(seed, limits, rank, num_s, num_paths, num_nodes, complement)
    torch.testing.assert_close(counter.compiled(update), counter.in_torch(update))


@given(st.integers(2, 500), st.floats(0, 1), st.booleans())
def test_an_exact_tie_is_in_the_set_and_one_more_point_is_not(size, share, complement):
    count = 1 + int(share * (size - 2))
    rule = CountingRule(
        torch.full((1, size), 1 / size, dtype=torch.double), count / size, complement
    )
    fails = torch.arange(size)[:, None] < torch.tensor([count, count + 1])
    excesses = torch.where(fails ^ complement, -1.0, 1.0)
    assert rule.is_member(excesses[None, None]).tolist() == [[True, False]]


@given(st.integers(0), *(st.integers(1, most) for most in (3, 3, 9, 20, 4)), st.booleans())
def test_the_soft_count_and_its_gradient_equal_plain_torch(
    seed, limits, rank, num_s, num_paths, num_nodes, complement
):
    counter, update = random_case(seed, limits, rank, num_s, num_paths, num_nodes, complement)
    counter.deviations = counter.deviations + 0.5
    inputs = [tensor.requires_grad_() for tensor in update[:3]]
    results = [count(update, 0.7) for count in (counter.membership, counter.in_torch)]
    torch.testing.assert_close(*results)
    upstream = torch.from_numpy(np.random.default_rng(seed).standard_normal(results[0].shape))
    torch.testing.assert_close(*(torch.autograd.grad(own, inputs, upstream) for own in results))


def test_threads_and_forked_workers_agree(monkeypatch):
    monkeypatch.setattr("botorch_qsi.utils.compiled.WORK_PER_THREAD", 1)
    expected, before = large_count(), torch.get_num_threads()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert pool.submit(large_count).result(timeout=120) == expected
    torch.set_num_threads(2)
    try:
        with ThreadPoolExecutor(2) as pool:
            assert [large_count(), *pool.map(large_count, range(2))] == [expected] * 3
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("power", range(0, 20, 2))
def test_ten_nodes_give_the_normal_moments(power):
    sampler = GaussHermiteSampler(10)
    moment = sampler.weights @ sampler.nodes[:, 0] ** power
    assert moment == pytest.approx(math.prod(range(power - 1, 0, -2)))


@pytest.mark.parametrize("dim", [2, 3, 8])
def test_rules_for_batches_are_standardised(dim):
    nodes, weights = normal_rule(10, dim)
    assert (weights @ nodes).abs().max() < 1e-12
    assert (weights @ nodes.square() - 1).abs().max() < 1e-12


def test_the_vector_width_follows_the_features_that_key_numbas_cache():
    code = "from botorch_qsi.fantasies.compiled.simd import WIDTH; print(WIDTH)"
    environment = {**os.environ, "NUMBA_CPU_FEATURES": "+sse2"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment).strip() == b"8"


def test_the_torch_twin_serves_if_the_vector_code_cannot_be_loaded(monkeypatch):
    counter, update = random_case(0, 2, 2, 20, 30, 10)
    expected = counter.compiled(update)
    assert counting._can_compile()
    monkeypatch.setitem(sys.modules, "botorch_qsi.fantasies.compiled.counting_loop", None)
    monkeypatch.setattr(counting, "_can_compile", counting._can_compile.__wrapped__)
    torch.testing.assert_close(counter.membership(update), expected)
