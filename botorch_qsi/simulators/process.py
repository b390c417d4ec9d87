"""Run a program so that nothing of it outlives a timeout or an interrupt."""

from __future__ import annotations

import os
import secrets
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil

OUTPUT, ERRORS = "qsi-stdout.log", "qsi-stderr.log"
_MARK = "BOTORCH_QSI_RUN"


def run_program(words: list[str], folder: Path, timeout: float | None) -> int | None:
    """The exit code, or `None` after a timeout. What the program prints goes to the two logs.

    It stays in our process group, so that Ctrl-C reaches it from any thread or worker.
    """
    mark = secrets.token_hex(8)
    with open(folder / OUTPUT, "wb") as output, open(folder / ERRORS, "wb") as errors:
        process = subprocess.Popen(
            words,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=errors,
            env={**os.environ, _MARK: mark, "PWD": str(folder)},
        )
    try:
        code = process.wait(timeout)
    except BaseException as error:
        _end_tree(process, mark)
        if isinstance(error, subprocess.TimeoutExpired):
            return None
        raise
    if code in (-signal.SIGINT, 128 + signal.SIGINT):
        _end_tree(process, mark)
        raise KeyboardInterrupt
    return code


def _end_tree(process: subprocess.Popen[bytes], mark: str) -> None:
    """Kill the descendants, and those that left the tree but still carry the run's mark."""
    for _ in range(10):
        doomed: list[psutil.Process] = []
        with suppress(psutil.Error):
            doomed = psutil.Process(process.pid).children(True) if process.poll() is None else []
        process.kill()
        process.wait()
        for other in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                doomed += [other] * (other.environ().get(_MARK) == mark)
        for other in doomed:
            with suppress(psutil.Error):
                other.kill()
        if not doomed:
            return
