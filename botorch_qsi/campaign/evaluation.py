"""One run of the simulator, here or in a worker, reduced to an outcome that can be pickled."""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from threadpoolctl import threadpool_limits

from botorch_qsi.campaign.randomness import reseed
from botorch_qsi.problem.calling import read_result
from botorch_qsi.problem.crash_text import read_crashes
from botorch_qsi.simulators.errors import SetupError
from botorch_qsi.simulators.process import owned_by

_IMPORTED_IN = os.getpid()


class Outputs(NamedTuple):
    """What a worker needs to know of the problem."""

    output_names: list[str]
    has_output_names: bool
    takes_keywords: bool
    stochastic: bool


class Caller(NamedTuple):
    """The study's process, and the tag of the programs that its runs start."""

    pid: int
    tag: str


class Outcome(NamedTuple):
    """The outputs and extras; or the simulator's `error`; or a `setup_error`, which is no run."""

    values: list[float] | None = None
    extras: dict[str, Any] | None = None
    error: Exception | None = None
    reason: str = ""
    exit_code: int | None = None  # of the program whose failure caused the error
    setup_error: ValueError | None = None
    lost_worker: bool = False  # the error is that the run's worker died


def evaluate(call: Callable[[], Any], outputs: Outputs, caller: Caller, seed: int) -> Outcome:
    """Make the call. Only an interrupt gets out."""
    if os.getpid() not in (caller.pid, _IMPORTED_IN):
        # A forked child inherits OpenMP's pool without its threads, and would wait for ever.
        torch.set_num_threads(1)
        threadpool_limits(1, "openmp")
    if os.getpid() != caller.pid:
        reseed(seed, call if outputs.stochastic else None)
    try:
        with owned_by(caller.tag):
            result = call()
    except SetupError as error:
        return Outcome(setup_error=error)
    except BaseException as error:
        if _is_interrupt(error):
            raise error if not isinstance(error, Exception) else KeyboardInterrupt() from None
        outcome = failed(error, is_in_worker=os.getpid() != caller.pid)
        return outcome._replace(exit_code=getattr(error.__cause__, "returncode", None))
    try:
        values, extras = read_result(outputs, result)
    except ValueError as error:
        return Outcome(setup_error=ValueError(str(error)))
    if words := read_crashes(result, outputs.output_names)[1]:
        return failed(ValueError(f"The simulator returned {words[0]!r}."))._replace(extras=extras)
    return Outcome(values, extras)


def failed(error: BaseException, is_in_worker: bool = False) -> Outcome:
    """The outcome of a run that raised. An error that cannot be pickled is sent as its text."""
    reason = traceback.format_exception_only(error)[0].strip()
    reason = f"{type(error).__name__}: {reason.partition(': ')[2]}"
    sent = error if isinstance(error, Exception) else RuntimeError(reason)
    if is_in_worker:
        try:
            sent = pickle.loads(pickle.dumps(sent))
        except Exception:
            sent = RuntimeError(reason)
        sent.add_note(f"In the worker:\n{''.join(traceback.format_exception(error))}")
    return Outcome(error=sent, reason=reason)


def _is_interrupt(error: BaseException) -> bool:
    """Whether the run was stopped from outside: by Ctrl-C, or by a signal's handler."""
    if isinstance(error, subprocess.CalledProcessError):
        return error.returncode == -signal.SIGINT  # any program may choose to exit with 130
    if isinstance(error, SystemExit):
        kinds = signal.valid_signals()  # on Windows, `signal.Signals` also lists console events
        handlers = [getattr(signal.getsignal(kind), "__code__", None) for kind in kinds]
        return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))
    return isinstance(error, KeyboardInterrupt)
