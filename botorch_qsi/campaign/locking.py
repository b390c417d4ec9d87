"""The locks that make a study safe to call from several threads."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

_Method = TypeVar("_Method", bound=Callable[..., Any])


class Locks:
    """One study's locks. A copy of a study gets its own.

    Attributes:
        state: Held while the runs, the file or the cached models are in use. It is never held
            while a simulator runs.
        loop: Held throughout `run` and `verify`, so that no pending point is evaluated twice.
            Take it before `state`.
    """

    def __init__(self) -> None:
        self.state, self.loop = threading.RLock(), threading.RLock()

    def __reduce__(self) -> tuple[type[Locks], tuple[()]]:
        return Locks, ()


def locked(method: _Method) -> _Method:
    """Make a method of a study hold the state lock."""

    @wraps(method)
    def with_lock(self: Any, /, *arguments: Any, **keywords: Any) -> Any:
        with self._journal.locks.state:
            return method(self, *arguments, **keywords)

    return cast(_Method, with_lock)
