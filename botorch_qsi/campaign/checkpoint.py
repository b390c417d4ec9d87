"""The study file: versioned JSON, replaced atomically, never over another writer's work."""

from __future__ import annotations

import errno
import json
import os
from pathlib import Path
from typing import Any

from filelock import FileLock

from botorch_qsi.utils.text import read_text, write_atomically

FORMAT = "botorch-qsi study"
VERSION = 4
_MAX_BYTES = 2**29
_LOCK_SECONDS = 60


class StudyConflictError(RuntimeError):
    """The study file was changed by someone else since this study last read or wrote it."""


class Checkpoint:
    """One study's claim on one file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        # Resolved now, as a simulator may change the working directory.
        self.path = Path(path).expanduser().resolve()
        # What the file may hold if nobody else wrote it: two texts while a write is in doubt.
        self._ours: list[str] = []

    def read(self) -> dict[str, Any]:
        text = read_text(self.path, _MAX_BYTES)
        try:
            record = json.loads(text)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"{self.path} is truncated or is not JSON: {error}.") from None
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise ValueError(f"{self.path} is not a botorch-qsi study file.")
        version = record.get("version")
        if type(version) is not int or version < 1:
            raise ValueError(f"{self.path} is damaged: its format version is {version!r}.")
        if version > VERSION:
            raise ValueError(
                f"{self.path} has the newer format version {version}, and this release reads up "
                f"to version {VERSION}. Upgrade botorch-qsi."
            )
        self._ours = [text]
        return record

    def write(self, record: dict[str, Any], overwrite: bool = False) -> None:
        text = _layout({"format": FORMAT, "version": VERSION, **record})
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.with_name(f".{self.path.name}.lock"), timeout=_LOCK_SECONDS):
            if self.path.exists() and not overwrite:
                self._check_unchanged()
            self._ours.append(text)
            write_atomically(self.path, text)
            self._ours = [text]

    def _check_unchanged(self) -> None:
        if not self._ours:
            advice = "Go on with Study.open or Study.load, or replace it with overwrite=True"
            raise FileExistsError(errno.EEXIST, f"The file exists. {advice}", str(self.path))
        text = read_text(self.path, _MAX_BYTES)
        if text not in self._ours:
            raise StudyConflictError(
                f"{self.path} was changed by another process or study, and was left as it is. "
                "This study's results are still in memory: keep them with `save(another_path)`."
            )
        self._ours = [text]


def _layout(record: dict[str, Any]) -> str:
    """JSON with a line for each key and each row of a table, so that it diffs and reads well."""

    def dump(value: Any) -> str:
        return json.dumps(value, allow_nan=False)

    def entry(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n    " + ",\n    ".join(map(dump, value)) + "\n  ]"
        return dump(value)

    return "{\n" + ",\n".join(f"  {dump(k)}: {entry(v)}" for k, v in record.items()) + "\n}\n"
