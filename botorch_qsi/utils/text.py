"""Text files: read them as users save them, and write them all or nothing."""

from __future__ import annotations

import codecs
import os
import secrets
import shutil
from pathlib import Path


def read_text(path: str | os.PathLike[str], max_bytes: int) -> str:
    """Read UTF-8, or UTF-16 with its byte-order mark."""
    if (size := os.stat(path).st_size) > max_bytes:
        raise ValueError(f"{path} has {size} bytes, past the limit of {max_bytes}.")
    content = Path(path).read_bytes()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path} is damaged or not Unicode text (byte {error.start}). Save it as UTF-8."
        ) from None


def write_atomically(path: Path, text: str) -> None:
    """Replace `path` so that a crash at any moment leaves the old text or the new, whole."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "x", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    if os.name == "posix":
        # The rename itself survives a power cut only once the folder is synced.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
