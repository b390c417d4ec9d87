"""A simulator that fills in input files, runs a program and reads numbers from what it prints."""

from __future__ import annotations

import math
import numbers
import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from botorch_qsi.simulators.process import ERRORS, OUTPUT, run_program
from botorch_qsi.utils.checks import as_number
from botorch_qsi.utils.labels import check_known

PathLike = str | os.PathLike[str]
_MARK = re.compile(r"\{\{\s*([^{}\r\n]*?)\s*\}\}")
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dDqQ]|(?=[+-]\d{3}$))")  # 1.0D+03, and 1.0+103
_MAX_LOG_BYTES, _TAIL = 2**26, 1000


class ExternalSimulator:
    """A keyword simulator that runs a program, without a shell, in a fresh folder for each run.

    A non-zero exit, a timeout or a missing output is a failed run. Its reason holds the end of
    the log, and its folder is kept.

    Args:
        command: The program and its arguments, as a list of words. They may hold marks too.
        templates: Paths of files that are copied into the run's folder, under the same names,
            with each `{{name}}` replaced by that input's value at full precision.
        outputs: For each output, a regular expression whose one group is the number. If it
            matches several times, the last match counts.
        output_file: The file in the run's folder to search, in place of standard output.
        timeout: Seconds after which the program, and all that it started, is ended.
        workdir: Where the folders are made; by default, the system's temporary folder.
        keep: Keep the folders of successful runs too.
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        templates: Sequence[PathLike],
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
        paths = [templates] if isinstance(templates, str | os.PathLike) else list(templates)
        self.templates = {Path(path).name: _Template(Path(path)) for path in paths}
        if len(self.templates) < len(paths):
            raise ValueError("Two `templates` have the same file name.")
        self.command = [str(word) for word in command]
        if Path(self.command[0]) not in map(Path, self.templates):
            if (program := shutil.which(os.path.expanduser(self.command[0]))) is None:
                raise _NoProgram(f"The program {self.command[0]!r} is not found or not executable.")
            self.command[0] = os.path.abspath(program)
        if not isinstance(outputs, Mapping) or not outputs:
            raise ValueError("`outputs` must map each output's name to a regular expression.")
        self.outputs = {name: _pattern(name, pattern) for name, pattern in outputs.items()}
        if timeout is not None and as_number(timeout, "timeout") <= 0:
            raise ValueError(f"`timeout` must be positive, not {timeout}.")
        if output_file is not None and Path(output_file).is_absolute():
            raise ValueError("`output_file` must be relative to the run's own folder.")
        self.output_file, self.timeout, self.keep = output_file, timeout, bool(keep)
        self.workdir = None if workdir is None else Path(workdir).expanduser().resolve()

    def check_names(self, inputs: Sequence[str], outputs: Sequence[str] | None = None) -> None:
        """Refuse a mark that is not among the inputs, or a wanted output that is never read."""
        check_known(_MARK.findall(" ".join(self.command)), inputs, "command")
        for name, template in self.templates.items():
            check_known(_MARK.findall(template.text), inputs, name)
        check_known(outputs or (), self.outputs, "specs")

    def __call__(self, /, **values: float) -> dict[str, float]:
        """The outputs of one run."""
        self.check_names(list(values))

        def fill(text: str) -> str:
            return _MARK.sub(lambda mark: _in_full(values[mark[1]]), text)

        if self.workdir is not None:
            self.workdir.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="qsi-run-", dir=self.workdir))
        for name, template in self.templates.items():
            (folder / name).write_bytes(fill(template.text).encode(*template.codec))
            (folder / name).chmod(template.mode)
        words = [fill(word) for word in self.command]
        code = run_program([str(folder / words[0]), *words[1:]], folder, self.timeout)
        if code != 0:
            cause = f"exited with code {code}" if code else f"timed out after {self.timeout} s"
            raise self._failure(folder, cause)
        results = self._read(folder)
        if not self.keep:
            shutil.rmtree(folder, ignore_errors=True)
        return results

    def _read(self, folder: Path) -> dict[str, float]:
        path, results = folder / (self.output_file or OUTPUT), {}
        if not path.is_file():
            raise self._failure(folder, f"wrote no {self.output_file}")
        text = _end_of(path, _MAX_LOG_BYTES)
        for name, pattern in self.outputs.items():
            matches = list(pattern.finditer(text))
            if not matches or matches[-1][1] is None:
                raise self._failure(folder, f"gave no value for {name!r}")
            # A group that stops short of the exponent must not turn 1.5D+03 into 1.5.
            rest = re.match(r"[eEdD][+-]?\d+|[+-]\d{3}\b|", text[matches[-1].end(1) :][:8])
            word = (matches[-1][1] + (rest[0] if rest else "")).strip().rstrip(",;")
            try:
                results[name] = float(_FORTRAN.sub("e", word))
            except ValueError:
                results[name] = math.nan
            if not math.isfinite(results[name]):
                raise self._failure(folder, f"gave {word!r} for {name!r}")
        return results

    def _failure(self, folder: Path, cause: str) -> RuntimeError:
        logs = [folder / name for name in (self.output_file, OUTPUT, ERRORS) if name]
        ends = [_end_of(path, _TAIL).strip() for path in logs if path.is_file()]
        return RuntimeError(
            f"{Path(self.command[0]).name} {cause}. Its folder is kept: {folder}\n"
            + "\n".join(filter(None, ends))
        )

    def __repr__(self) -> str:
        return f"ExternalSimulator({self.command}, {list(self.templates)}, {list(self.outputs)})"


class _NoProgram(FileNotFoundError, ValueError):
    pass


class _Template:
    """A file's text, held so that workers need not see the file. It is written back as it was."""

    def __init__(self, path: Path) -> None:
        content, self.mode = (
            path.expanduser().read_bytes(),
            path.expanduser().stat().st_mode | 0o200,
        )
        wide = {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}.get(content[:2])
        self.codec = (wide, "surrogatepass") if wide else ("utf-8", "surrogateescape")
        self.text = content.decode(*self.codec)


def _pattern(name: str, pattern: Any) -> re.Pattern[str]:
    try:
        compiled = pattern if isinstance(pattern, re.Pattern) else re.compile(pattern, re.MULTILINE)
    except (re.error, TypeError) as error:
        raise ValueError(f"`outputs[{name!r}]` is not a regular expression: {error}.") from None
    if compiled.groups != 1:
        raise ValueError(f"`outputs[{name!r}]` must have one group, around the number.")
    return compiled


def _in_full(value: float) -> str:
    return str(int(value)) if isinstance(value, numbers.Integral) else repr(float(value))


def _end_of(path: Path, size: int) -> str:
    with open(path, "rb") as file:
        is_wide = file.read(2) == b"\xff\xfe"
        file.seek(max(0, path.stat().st_size - size))
        return (
            file.read().decode("utf-16-le" if is_wide else "utf-8", "replace").replace("\r\n", "\n")
        )
