"""A simulator that fills in input files, runs a program and reads numbers from what it prints."""

from __future__ import annotations

import math
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from botorch_qsi.simulators.case import RUN_PREFIX, Case
from botorch_qsi.simulators.errors import ProgramNotFoundError, SetupError, StartError
from botorch_qsi.simulators.marks import Mark, MarkedText, Value
from botorch_qsi.simulators.process import ERRORS, OUTPUT, run_program
from botorch_qsi.simulators.results import as_float, find_last, tail
from botorch_qsi.utils.checks import as_number, warn
from botorch_qsi.utils.labels import check_known

PathLike = str | os.PathLike[str]
# The interpreter that a script's first line names, directly or through `env`.
_INTERPRETER = re.compile(r"#![ \t]*(?:\S*/env[ \t]+(?=[^\s=-][^\s=]*\s))?([^ \t\n]+)")


class ExternalSimulator:
    """A keyword simulator that runs a program, without a shell, in a fresh folder for each run.

    A non-zero exit, a timeout or a missing output is a failed run. Its reason holds the end of
    the log, and its folder is kept. A program that cannot be started, or a value that does not fit
    its mark, is a `ValueError` that stops a study and costs no run.

    Args:
        command: The program and its arguments, as a list of words. They may hold marks too.
        templates: Files and folders that are copied into the run's folder, where they keep their
            places. Each `{{name}}` is replaced by that input's value at full precision, and each
            `{{name:8.3f}}` by its value in that format. Binary files are copied untouched. In a
            stochastic problem, `{{seed}}` is a fresh integer for each run.
        outputs: For each output, a regular expression whose one group is the number. If it
            matches several times, the last match counts.
        output_file: The file in the run's folder to search, in place of standard output. Only
            what the run itself wrote there counts.
        timeout: Seconds after which the program, and all that it started, is ended.
        workdir: Where the folders are made; by default, the system's temporary folder.
        keep: Keep the folders of successful runs too.
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        templates: Iterable[PathLike],
        outputs: Mapping[str, str],
        *,
        output_file: PathLike | None = None,
        timeout: float | None = None,
        workdir: PathLike | None = None,
        keep: bool = False,
    ) -> None:
        if isinstance(command, str | os.PathLike) or not command:
            raise ValueError(
                "`command` must be a list of words, such as ['ngspice', '-b', 'a.cir']."
            )
        if not isinstance(outputs, Mapping) or not outputs:
            raise ValueError("`outputs` must map each output's name to a regular expression.")
        self.outputs = {name: _pattern(name, pattern) for name, pattern in outputs.items()}
        if timeout is not None and as_number(timeout, "timeout") <= 0:
            raise ValueError(f"`timeout` must be positive, not {timeout}.")
        if output_file is not None and Path(output_file).is_absolute():
            raise ValueError("`output_file` must be relative to the run's own folder.")
        self.output_file, self.timeout, self.keep = output_file, timeout, bool(keep)
        self.workdir = None if workdir is None else Path(workdir).expanduser().resolve()
        paths = [templates] if isinstance(templates, str | os.PathLike) else templates
        self.templates = [Path(path).expanduser() for path in paths]
        result = None if output_file is None else Path(os.path.normpath(output_file))
        self._case = Case(self.templates, result, self.workdir)
        self.command = [*_locate(str(command[0]), self._case), *map(str, command[1:])]
        self._warned_of: set[str] = set()

    def check_names(self, inputs: Sequence[str], outputs: Sequence[str] | None = None) -> None:
        """Refuse a mark that is not among the inputs, or a wanted output that is never read.

        An input that has no mark gets a warning, once.
        """
        marked = {mark.name for mark in self._marks(inputs)}
        check_known(outputs or (), self.outputs, "specs")
        if unmarked := [name for name in inputs if name not in marked | self._warned_of]:
            warn(
                f"The program never gets {unmarked}, so the answer will ignore them: no template "
                f"and no word of the command has a mark such as {Mark(unmarked[0], '')}."
            )
            self._warned_of.update(unmarked)

    def has_mark(self, name: str) -> bool:
        """Whether a template or a word of the command has a mark of this name."""
        return any(text.has_mark(name) for text in [*self._words(), *self._case.texts])

    def check_values(self, runs: Sequence[Mapping[str, Value]]) -> None:
        """Try the marks' formats on typical runs. Refuse one that fails; warn of a coarse one."""
        for mark in self._marks(runs[0]):
            if mark.rounds_coarsely([run[mark.name] for run in runs]):
                warn(
                    f"{mark} keeps too few digits: the program gets other values of "
                    f"{mark.name!r} than the study records. Give it more, or an exponent."
                )

    def __call__(self, /, **values: Value) -> dict[str, float]:
        """The outputs of one run."""
        self.check_names(list(values))
        for mark in self._marks(values):
            mark.write(values[mark.name])  # a value that does not fit leaves no folder behind
        program, *arguments = (word.fill(values) for word in self._words())
        try:
            if self.workdir is not None:
                self.workdir.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=RUN_PREFIX, dir=self.workdir))
            self._case.write(folder, values, Path(program))
            result = _ResultFile(folder / (self.output_file or OUTPUT))
            code = run_program([str(folder / program), *arguments], folder, self.timeout)
        except OSError as error:
            raise StartError(f"{Path(program).name} could not be started: {error}") from error
        if code != 0:
            cause = f"exited with code {code}" if code else f"timed out after {self.timeout} s"
            raise self._failure(folder, cause, code)
        outputs = self._read(folder, result)
        if not self.keep:
            shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def _words(self) -> list[MarkedText]:
        return [MarkedText(word, "command") for word in self.command]

    def _marks(self, names: Collection[str]) -> list[Mark]:
        texts = [*self._words(), *self._case.texts]
        return list(dict.fromkeys(mark for text in texts for mark in text.marks(names)))

    def _read(self, folder: Path, result: _ResultFile) -> dict[str, float]:
        if (start := result.start_of_new_text()) is None:
            raise self._failure(folder, f"wrote no {self.output_file or OUTPUT}")
        words = find_last(result.path, self.outputs, start)
        for name in self.outputs:
            if name not in words:
                raise self._failure(folder, f"gave no value for {name!r}")
            if not math.isfinite(as_float(words[name])):
                raise self._failure(folder, f"gave {words[name]!r} for {name!r}")
        return {name: as_float(words[name]) for name in self.outputs}

    def _failure(self, folder: Path, cause: str, code: int | None = 0) -> RuntimeError:
        logs = [folder / name for name in (self.output_file, OUTPUT, ERRORS) if name]
        ends = "\n".join(filter(None, (tail(path) for path in logs if path.is_file())))
        name = Path(self.command[0]).name
        error = RuntimeError(f"{name} {cause}. Its folder is kept: {folder}\n{ends}")
        if code:
            error.__cause__ = subprocess.CalledProcessError(code, self.command)
        return error

    def __repr__(self) -> str:
        templates = list(map(str, self.templates))
        return f"ExternalSimulator({self.command}, {templates}, {list(self.outputs)})"


class _ResultFile:
    """The file to search, as it is before the run. It may exist, as a deck that is rewritten."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._before = path.read_bytes() if path.is_file() else None
        self._changed_at = path.stat().st_mtime_ns if path.is_file() else None

    def start_of_new_text(self) -> int | None:
        """From which byte on the run wrote the file; `None` if it did not write it."""
        if not self.path.is_file():
            return None
        if not self._before:
            return 0
        with open(self.path, "rb") as file:
            if file.read(len(self._before)) != self._before:
                return 0
            if file.read(1):
                return len(self._before)
        return None if self.path.stat().st_mtime_ns == self._changed_at else 0


def _locate(program: str, case: Case) -> list[str]:
    """The words that start a program: its place among the templates, or else its full path."""
    if (template := case.files.get(Path(program))) is None:
        if (found := shutil.which(os.path.expanduser(program))) is None:
            raise ProgramNotFoundError(f"The program {program!r} is not found or not executable.")
        return [os.path.abspath(found)]
    if template.text is None or os.name != "posix":
        return [program]
    if interpreter := _INTERPRETER.match(template.text.text):
        if (name := interpreter[1]).endswith("\r"):
            raise SetupError(f"The script {program!r} has Windows line ends. Save it with LF.")
        if Path(name) not in case.files and shutil.which(name) is None:
            raise ProgramNotFoundError(
                f"The script {program!r} needs {name!r}, which is not found."
            )
        return [program]
    if program.endswith(".sh"):
        return ["/bin/sh", program]
    raise SetupError(f"The script {program!r} needs a first line such as #!/bin/sh.")


def _pattern(name: str, pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    try:
        compiled = pattern if isinstance(pattern, re.Pattern) else re.compile(pattern, re.MULTILINE)
    except (re.error, TypeError) as error:
        raise ValueError(f"`outputs[{name!r}]` is not a regular expression: {error}.") from None
    if compiled.groups != 1:
        raise ValueError(f"`outputs[{name!r}]` must have one group, around the number.")
    return compiled
