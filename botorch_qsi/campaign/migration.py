"""Bring the record of an older study file up to the current version."""

from __future__ import annotations

from typing import Any


def upgrade(record: dict[str, Any]) -> dict[str, Any]:
    """Versions 3 and 4 only add to version 2: a key that a record lacks has its default."""
    return _from_version_1(record) if record["version"] == 1 else record


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """Three lists become one of numbered runs, and the study keeps its start in the whole box."""
    if not len(record["X"]) == len(record["Y"]) == len(record["Yvar"]):
        raise ValueError("`X`, `Y` and `Yvar` differ in length")
    results = zip(record["X"], record["Y"], record["Yvar"], strict=True)
    runs = [{"x": x, "y": y, "noise": noise} for x, y, noise in results]
    runs += [{"x": run["x"], "reason": run["reason"]} for run in record["failed"]]
    runs += [{"x": x} for x in record["pending"]]
    return record | {
        "settings": record["settings"] | {"start": "box"},
        "runs": [{"number": number, **run} for number, run in enumerate(runs, 1)],
        "last_number": len(runs),
    }
