"""How our loops are compiled and threaded. Imported on first use, as Numba is slow to import."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numba.extending
import numpy as np
import torch

# Reassociation stays off: results must not depend on how a loop is cut into vectors.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "nnan", "nsz"},
}
# Operations, of some milliseconds. For that long torch's idle workers spin on the other cores, so
# sharing a shorter loop made queries a third slower.
WORK_PER_THREAD = 10**7
_PIECES_PER_THREAD = 6

inline = numba.njit(inline="always", **_OPTIONS)
# Callers leave out the first argument, which type checkers cannot follow.
intrinsic: Any = numba.extending.intrinsic


def compile_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba, cached on disk wherever a writable folder exists.

    Numba files each compiled loop under the processor's name and features. So the machines of a
    cluster may share one folder: none is handed a loop built for another vector width.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def as_arrays(*tensors: torch.Tensor) -> list[np.ndarray]:
    """The tensors as a loop takes them: contiguous, and without gradients."""
    return [tensor.contiguous().numpy(force=True) for tensor in tensors]


def run_in_threads(loop: Callable[..., None], size: int, work: int, *arguments: Any) -> None:
    """Share `loop(start, stop, *arguments)` over `range(size)` among torch's number of threads.

    The threads are Python's and end with the call. Numba's own pools would fight torch's OpenMP
    runtime, and are unsafe after a fork or when called from two threads at once.
    """
    num_threads = min(torch.get_num_threads(), size, work // WORK_PER_THREAD)
    if num_threads <= 1:
        loop(0, size, *arguments)
        return
    # Threads take pieces in turn, as one may share its core with torch's idle, spinning workers.
    num_pieces = min(size, _PIECES_PER_THREAD * num_threads)
    pieces = iter(list(pairwise(size * i // num_pieces for i in range(num_pieces + 1))))

    def serve() -> None:
        for piece in pieces:
            loop(*piece, *arguments)

    with ThreadPoolExecutor(num_threads - 1) as pool:
        futures = [pool.submit(serve) for _ in range(num_threads - 1)]
        serve()
        for future in futures:
            future.result()
