"""Read the records that the runner keeps: one JSON file for each study, in `FOLDER/runs`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import pandas as pd

Record = dict[str, Any]
STUDY_KEYS = ["problem", "method", "family", "batch_size", "run"]


def read_record(path: Path) -> Record:
    try:
        record: Record = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). Delete it to run it again.") from None
    return record


def record_paths(folder: Path) -> list[Path]:
    if not (paths := sorted((folder / "runs").glob("*.json"))):
        raise ValueError(f"{folder} holds no benchmark runs.")
    return paths


def read_records(folder: Path) -> list[Record]:
    records = map(read_record, record_paths(folder))
    return sorted(records, key=lambda record: [record[key] for key in STUDY_KEYS])


def answers(records: list[Record]) -> pd.DataFrame:
    """A row for each study and stage."""
    keys = [*STUDY_KEYS, "group", "num_initial"]
    return pd.DataFrame(
        {key: record.get(key) for key in keys} | row | {"is_last": row is record["scores"][-1]}
        for record in records
        for row in record["scores"]
    )


def read_answers(path: Path) -> pd.DataFrame:
    """The answers in a folder of the runner, or in a copy of its results.csv."""
    return pd.read_csv(path) if path.is_file() else answers(read_records(path))
