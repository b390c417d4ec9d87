"""Limit the threads of the libraries beneath us, for a while."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_blas = cache(ThreadpoolController)
_blas_lock = threading.RLock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threads only slow SciPy down on small matrices. The lock keeps the restoring in order."""
    with _blas_lock, _blas().limit(limits=1, user_api="blas"):
        yield
