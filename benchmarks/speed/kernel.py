"""The counting kernel's rate, beside the most that this processor can do."""

from __future__ import annotations

import time
from functools import partial

import numba
import numpy as np
import torch

from benchmarks.speed.measure import Table, seconds
from botorch_qsi.fantasies.compiled.simd import (
    WIDTH,
    add,
    add_where,
    at_most,
    count_first,
    load,
    repeat,
    subtract_product,
)
from botorch_qsi.fantasies.counting import CountingRule, PathCounter, Update


@numba.njit
def _multiply_compare_add(values: np.ndarray, ones: np.ndarray, rounds: int) -> int:
    """Four independent chains on full vectors, with operands in registers or the first cache."""
    c0 = c1 = c2 = c3 = one = repeat(ones, 0)
    a, b, c, d = repeat(values, 0), repeat(values, 1), repeat(values, 2), repeat(values, 3)
    for _ in range(rounds):
        for start in range(0, len(values), WIDTH):
            value = load(values, start)
            c0 = add_where(at_most(subtract_product(value, value, a), b), c0, one)
            c1 = add_where(at_most(subtract_product(value, value, b), c), c1, one)
            c2 = add_where(at_most(subtract_product(value, value, c), d), c2, one)
            c3 = add_where(at_most(subtract_product(value, value, d), a), c3, one)
    return count_first(at_most(add(c0, c1), add(c2, c3)), WIDTH)


def rates() -> Table:
    yield "Loop", "Threads", "10⁹ counts a second", "Ratio to the limit"
    values, rounds = np.random.default_rng(0).random(4096, np.float32), 100_000
    bare = partial(_multiply_compare_add, values, np.ones(1, np.int32), rounds)
    limit = 4 * len(values) * rounds / seconds(bare, 5, time.perf_counter)
    yield "the limit: multiply, compare and add", "1", f"{limit / 1e9:.1f}", "1"

    # Every s-point straddles the threshold, so that the kernel can skip nothing.
    num_x, num_s, num_paths, num_nodes, size = 40, 128, 128, 10, 1000
    normal = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    means = torch.zeros(num_x, 1, num_s, num_nodes)
    rule = CountingRule(torch.full((num_x, num_s), 1 / num_s), 0.5, False)
    counter = PathCounter(normal(num_x, 1, num_s, num_paths), means, means[..., :1] + 1, rule)
    shapes = (num_x, size, 1, num_s), (num_x, size, 1, num_paths), (size, num_nodes, 1), (1, 1)
    count = partial(counter.compiled, Update(*map(normal, shapes)))
    before = torch.get_num_threads()
    for threads in (1, 2):
        torch.set_num_threads(threads)
        rate = num_x * num_s * num_paths * num_nodes * size / seconds(count, 7, time.perf_counter)
        yield "the counting kernel", str(threads), f"{rate / 1e9:.1f}", f"{rate / limit:.2f}"
    torch.set_num_threads(before)
