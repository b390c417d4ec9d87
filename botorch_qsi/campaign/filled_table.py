"""Match the rows of a table that someone has filled in to a study's runs."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from botorch_qsi.campaign.input_cells import InputCells
from botorch_qsi.campaign.repeats import OldRow, find_retold
from botorch_qsi.campaign.state import SAME_POINT, Run, State
from botorch_qsi.campaign.statuses import Status, read_status
from botorch_qsi.problem.seeds import SEED, has_seeds
from botorch_qsi.tables.cells import (
    Cell,
    ambiguous_mark,
    fold,
    is_boolean,
    is_missing,
    is_number,
    numeral,
)

_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)")
_COARSEST_OUTPUT = 0.01  # of an output's value: one further off is another result, not a rounding


def column_name(state: State, name: str) -> str:
    """A column of ours gives way to an input or output of the same name."""
    problem = state.problem
    taken = set(map(fold, [*problem.built_names, *problem.constants, *problem.output_names]))
    while fold(name) in taken:
        name = f"qsi_{name}"
    return name


class Match(NamedTuple):
    """A row's run, if it has one, and whether the row gives that run its result."""

    run: Run | None
    is_new: bool = False


class FilledTable:
    """A table of runs, read against what a study knows. `noise` is that of the new results."""

    def __init__(self, state: State, source: object, noise: list[float]) -> None:
        self._state, self._problem, self._noise = state, state.problem, noise
        problem, run = state.problem, column_name(state, "run")
        self._cells = InputCells(problem, source, run)
        self._table = table = self._cells.table
        self._run, self._inputs = table.find(run), self._cells.columns
        self._outputs = [table.require(name) for name in problem.output_names]
        self._status = self._find_ours(column_name(state, "status"))
        self._reason = self._find_ours(column_name(state, "reason"))
        self._seed = self._find_ours(SEED) if has_seeds(problem) else None
        for column in self._outputs:
            # FALSE alone, or among numbers, is what a spreadsheet's IF gives for no result.
            cells = table.sampled(column)
            truths = {fold(str(cell)) for cell in cells if is_boolean(cell)}
            if "true" in truths and not any(map(is_number, cells)):
                table.allow_booleans(column)
        self._built = problem.as_built(state.points(state.runs)).numpy()

    def _find_ours(self, name: str) -> int | None:
        """A column of ours, unless an input or an output is read from it."""
        column = self._table.find(name)
        return None if column in (*self._inputs, *self._outputs) else column

    def match(self) -> list[Match]:
        """Each row's run, as it will be once the table is told."""
        known = {run.number: run for run in self._state.runs}
        is_free = np.ones(len(known), dtype=bool)  # no run answers two rows without a number
        retold: dict[int, Run] = {}
        matches, table = [], None
        if self._problem.stochastic:
            retold, is_free = self._find_repeats(known)
            table = 1 + max((run.table or 0 for run in known.values()), default=0)
        for row in range(len(self._table)):
            y = self._read_outputs(row)
            run = numbered = self._numbered(row, known)
            if y is None:
                matches.append(Match(run))
                continue
            run = run or retold.get(row) or self._unnumbered(row, y, known, is_free)
            if is_new := run.is_pending:
                reason = self._text(row, self._reason) or "the table marks it as failed"
                remarks = self._remarks(row, y)
                if not run.number:  # of old data, only what may become a spec
                    remarks = {key: cell for key, cell in remarks.items() if is_number(cell)}
                if numbered and self._seed is None:  # its seed was handed out with its number
                    remarks = run.extras | remarks
                run = run.finished(y, self._noise, reason, remarks)
                run = run if numbered else replace(run, table=table)
                if run.number:
                    known[run.number] = run
            elif (column := self._disagreement(row, run, y)) is not None:
                told = "as failed" if run.y is None else f"with {run.y}"
                raise self._table.error(row, column, f"run {run.number} is already told, {told}")
            matches.append(Match(run, is_new))
        return matches

    def carried_over(self) -> list[Run]:
        """The pending runs with their remarks. Raises if anything else would be lost."""
        matches, table, advice = self.match(), self._table, "Remove it, or give another `path`"
        if any(match.is_new for match in matches):
            raise ValueError("It holds results that are not yet told: call `tell_table` first.")
        if table.asides:
            raise ValueError(f"What it holds in {table.asides[0]} would be lost. {advice}.")
        pending: dict[int, Run] = {}
        for row, (run, _) in enumerate(matches):
            remarks = self._remarks(row, y := self._read_outputs(row))
            if run and run.is_pending and y is None:
                run = pending.setdefault(run.number, replace(run, extras=run.extras | remarks))
            for column, cell in enumerate(table.cells(row)):
                if "\N{REPLACEMENT CHARACTER}" in str(cell):
                    problem = f"{cell!r} could not be decoded. Save the file as UTF-8"
                    raise table.error(row, column, problem)
                if not is_missing(cell) and not self._is_kept(row, column, run, y):
                    problem = f"{cell!r} is not yet told, and would be lost. {advice}"
                    raise table.error(row, column, problem)
        return list(pending.values())

    def _is_kept(self, row: int, column: int, run: Run | None, y: list[float] | None) -> bool:
        """Whether the study, or the table that replaces this one, holds what a cell says."""
        if run is None or column in self._outputs:
            return y is not None
        if column in (self._run, *self._inputs) or (column == self._status and y is not None):
            return True
        text = self._table.text(row, column)
        if column not in self._remark_columns:
            return column == 0 and text.isdigit()  # the index that pandas writes
        if column == self._reason and text == run.reason:
            return True
        kept, remark = run.extras.get(self._remark_columns[column]), self._remark(row, column)
        if isinstance(kept, float) and isinstance(remark, str) and (written := numeral(remark)):
            return kept == float(written)  # as for an output that is no longer a spec
        return kept in (text, remark)

    @cached_property
    def _remark_columns(self) -> dict[int, str]:
        header, ours = self._table.header or [], (self._run, *self._inputs, *self._outputs)
        return {
            column: SEED if column == self._seed else label
            for column, label in enumerate(header)
            if column not in ours and header.count(label) == 1 and label not in ("", "Unnamed: 0")
        }

    def _remarks(self, row: int, y: list[float] | None) -> dict[str, Cell]:
        """The row's cells in other columns. A result has used up the status, a crash the reason."""
        used = [] if y is None else [self._status, self._reason if math.isnan(y[0]) else None]
        return {
            label: self._remark(row, column)
            for column, label in self._remark_columns.items()
            if column not in used and self._table.cell(row, column) != ""
        }

    def _remark(self, row: int, column: int) -> Cell:
        cell = self._table.cell(row, column)
        if column == self._seed and (seed := self._cells.whole_number(row, column)) is not None:
            return seed
        if ambiguous_mark(cell):  # only this table can tell what 1,052 means
            with suppress(ValueError):
                return self._table.number(row, column)
        return self._table.text(row, column) if isinstance(cell, str) else cell

    def _text(self, row: int, column: int | None) -> str:
        return "" if column is None else self._table.text(row, column)

    def _read_outputs(self, row: int) -> list[float] | None:
        """The row's outputs, NaN for a crash; or `None` while any is still to come."""
        crash, status = [math.nan] * len(self._outputs), self._statuses[row]
        cells = [self._table.cell(row, column) for column in self._outputs]
        words = [fold(str(cell)) for cell in cells if not is_number(cell)]
        if status == "crashed":
            return crash
        if status == "unfinished":
            if not all(map(is_missing, cells)):
                raise self._status_error(
                    row, "says that the run has no result. Empty its outputs, or correct the status"
                )
            return None
        if any(read_status(w) in ("crashed", "failed") or _NOT_FINITE.fullmatch(w) for w in words):
            return crash
        if status is None:
            raise self._status_error(
                row,
                "is not a known status. Write 'ok', 'crashed' or 'pending', or give the column "
                "another name to keep it as a remark",
            )
        if status == "failed" and len(words) == len(cells) and not all(map(is_boolean, words)):
            return crash
        y = [self._table.number(row, column) for column in self._outputs]
        if any(map(math.isnan, y)):
            return None
        return crash if status == "failed" and self._failed_to_run(row, y) else y

    def _status_error(self, row: int, problem: str) -> ValueError:
        assert self._status is not None
        return self._table.error(row, self._status, f"{self._text(row, self._status)!r} {problem}")

    def _failed_to_run(self, row: int, y: list[float]) -> bool:
        """Whether the status "failed" means a crash. In `to_frame` it means a broken limit."""
        if self._reason is not None and not self._text(row, self._reason):
            return False
        if self._problem.critical_region.contains([y]).item():
            if "finished" not in self._statuses:
                return False
        elif "passed" not in self._statuses:
            return True
        advice = "Write 'crashed' for a crash, and else empty the cell"
        raise self._status_error(row, f"may mean a crash or a broken limit. {advice}")

    @cached_property
    def _statuses(self) -> list[Status | None]:
        return [read_status(self._text(row, self._status)) for row in range(len(self._table))]

    def _disagreement(self, row: int, run: Run, y: list[float]) -> int | None:
        """The column of an output that differs from the run's by more than rounding."""
        agrees = self._agrees(row, y, np.array(run.y or [math.nan] * len(y)))
        return None if agrees.all() else self._outputs[int(agrees.argmin())]

    def _agrees(self, row: int, y: list[float], told: np.ndarray) -> np.ndarray:
        """Whether each of `... x m` told outputs is the row's, up to rounding. NaN is a crash."""
        if math.isnan(y[0]):
            return np.isnan(told)
        roundings = [self._table.rounding(row, column) for column in self._outputs]
        slack = np.minimum(roundings, _COARSEST_OUTPUT * np.abs(told)) + 1e-12 * np.abs(told)
        return np.abs(told - y) <= slack

    def _numbered(self, row: int, known: dict[int, Run]) -> Run | None:
        """The run of the row's number. The row's inputs must be its own, up to rounding."""
        table = self._table
        if self._run is None or math.isnan(number := table.number(row, self._run)):
            return None
        if number not in known:
            advice = "For runs made elsewhere, leave the column out"
            raise table.error(row, self._run, f"there is no run {number:g}. {advice}")
        run = known[int(number)]
        self._cells.check_asked(row, run)
        return run

    def _find_repeats(self, known: dict[int, Run]) -> tuple[dict[int, Run], np.ndarray]:
        """Where runs scatter: the rows of old data that were told before, each with its run.

        The other rows are new, or answer one of the pending runs that the second result marks.
        """
        runs, size = self._state.runs, len(self._outputs)
        results = np.array([run.y or [math.nan] * size for run in runs]).reshape(-1, size)
        rows, numbered = {}, set()
        for row in range(len(self._table)):
            if run := self._numbered(row, known):
                numbered.add(run.number)
            elif (y := self._read_outputs(row)) is not None:
                is_near = self._cells.gaps(self._built, self._cells.read(row)) <= SAME_POINT
                is_alike = is_near & self._agrees(row, y, results).all(-1)
                rows[row] = OldRow(y, self._cells.whole_number(row, self._seed), is_alike)
        told = [i for i, run in enumerate(runs) if not (run.is_pending or run.number in numbered)]
        is_open = [run.is_pending and run.number not in numbered for run in runs]
        return find_retold(rows, runs, told), np.array(is_open, dtype=bool)

    def _unnumbered(
        self, row: int, y: list[float], known: dict[int, Run], is_free: np.ndarray
    ) -> Run:
        """The told run that a row repeats, or the pending one that it answers, or a new one."""
        built = self._cells.read(row)
        gaps = self._cells.gaps(self._built, built)
        near = np.flatnonzero(is_free & (gaps <= SAME_POINT))
        runs = self._state.runs
        seed = self._cells.whole_number(row, self._seed)

        def rank(index: int) -> tuple[bool, bool, float]:
            return runs[index].is_pending, runs[index].extras.get(SEED) != seed, gaps[index]

        for index in sorted(near.tolist(), key=rank):
            run = known[runs[index].number]
            if run.is_pending or self._disagreement(row, run, y) is None:
                is_free[index] = False
                return run
        return Run(0, self._problem.space.from_built(torch.from_numpy(built)[None])[0].tolist())
