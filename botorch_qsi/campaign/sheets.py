"""A study's runs as a table, and a filled table as runs."""

from __future__ import annotations

import errno
import math
from pathlib import Path
from typing import TYPE_CHECKING

from botorch_qsi.campaign.filled_table import FilledTable, column_name
from botorch_qsi.campaign.state import Run, State
from botorch_qsi.problem.calling import keywords_at
from botorch_qsi.problem.diagnostics import check_units
from botorch_qsi.problem.seeds import SEED
from botorch_qsi.tables.sources import EmptyTableError
from botorch_qsi.tables.writing import write_table

if TYPE_CHECKING:
    import pandas as pd


class _WouldOverwrite(FileExistsError, ValueError):
    pass


def status(state: State, run: Run) -> str:
    if run.y is None:
        return "pending" if run.is_pending else "crashed"
    return "failed" if state.problem.critical_region.contains([run.y]).item() else "passed"


def _frame(state: State, runs: list[Run]) -> pd.DataFrame:
    import pandas as pd

    problem = state.problem
    empty = [math.nan] * len(problem.output_names)
    rows = [[run.number, *keywords_at(problem, run.x).values(), *(run.y or empty)] for run in runs]
    names = [*problem.built_names, *problem.constants, *problem.output_names]
    return pd.DataFrame(rows, columns=[column_name(state, "run"), *names])


def to_frame(state: State) -> pd.DataFrame:
    runs = sorted(state.runs, key=lambda run: run.number)
    frame = _frame(state, runs)
    frame[column_name(state, "status")] = [status(state, run) for run in runs]
    frame[column_name(state, "reason")] = [run.reason or "" for run in runs]
    return _with_extras(frame, runs)


def _with_extras(frame: pd.DataFrame, runs: list[Run]) -> pd.DataFrame:
    import pandas as pd

    keys = dict.fromkeys(key for run in runs for key in run.extras)
    extras: dict[str, list[object]] = {}
    for key in keys:
        label = key
        while label in frame or label in extras or (label != key and label in keys):
            label = f"{label}_result"
        extras[label] = [run.extras.get(key) for run in runs]
    further = pd.DataFrame(extras)
    if None in extras.get(SEED, ()):  # beside a gap, pandas would turn the seeds into floats
        further[SEED] = pd.Series(extras[SEED], dtype=object)
    return pd.concat([frame, further], axis=1) if extras else frame


def write(state: State, runs: list[Run], path: Path) -> pd.DataFrame:
    # Choosing the runs takes time, in which someone may have saved the table again.
    latest = {run.number: run for run in pending_in(state, path)}
    runs = [latest.get(run.number, run) for run in runs]
    frame, path = _with_extras(_frame(state, runs), runs), path.expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    write_table(frame, path)
    return frame


def pending_in(state: State, path: Path) -> list[Run]:
    """The pending runs of a table that is about to be replaced, with their remarks as `extras`.

    Whatever else was typed into it must be told already.
    """
    path = path.expanduser()
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"`path` must end in .csv or .xlsx, not {path.name!r}.")
    if not path.exists():
        return []
    try:
        return FilledTable(state, path, []).carried_over()
    except EmptyTableError:
        return []
    except ValueError as error:
        raise _WouldOverwrite(errno.EEXIST, f"{path} is left as it is. {error}") from None


def read(state: State, source: object, noise: list[float]) -> list[Run]:
    """The runs that a table finishes or adds."""
    runs = [row.run for row in FilledTable(state, source, noise).match() if row.run and row.is_new]
    check_units(state.problem, state.points(run for run in runs if not run.number), "the table")
    return runs
