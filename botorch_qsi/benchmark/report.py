"""From a folder of saved runs to a tidy CSV, a summary and convergence plots."""

from __future__ import annotations

import importlib.util
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_qsi.benchmark import published
from botorch_qsi.benchmark.catalogue import METHODS
from botorch_qsi.benchmark.curves import LEVELS, Curves, Series
from botorch_qsi.benchmark.records import Record, answers, read_answers, read_records
from botorch_qsi.benchmark.scorecard import comparison, scorecard
from botorch_qsi.utils.text import write_atomically


def write_report(folder: Path, data: Path | None) -> str:
    """Write results.csv, summary.md and any curves of the error; return the summary."""
    records = read_records(folder)
    scored = [record for record in records if record["scores"]]
    staged = [record for record in scored if record.get("own_stages")]
    text = _scorecards(staged) if staged else ""
    if by_steps := [record for record in scored if not record.get("own_stages")]:
        text += _curves(folder, by_steps, data)
    for record in records:
        if "exception" in record:
            cause = record["exception"].strip().splitlines()[-1]
            text += f"\n{record['problem']} with seed {record['run']} failed: {cause}\n"
    write_atomically(folder / "results.csv", answers(scored).to_csv(index=False))
    write_atomically(folder / "summary.md", text)
    return text


def compare(old: Path, new: Path) -> str:
    """The scorecards of two folders or results files, and the ratios of their errors."""
    sides = [read_answers(old), read_answers(new)]
    for path, side in zip((old, new), sides, strict=True):
        if "stage" not in side:
            raise ValueError(f"{path} holds no scored stages to compare.")
    return "\n".join(map(_frame, comparison(*sides)))


def _scorecards(records: list[Record]) -> str:
    text = ""
    for key, rows in answers(records).groupby(["method", "family", "batch_size"]):
        text += "{}, family {}, batch size {}\n\n".format(*key)
        text += "".join(_frame(scorecard(rows, by)) + "\n" for by in ("stage", "group"))
    return text


def _frame(frame: pd.DataFrame) -> str:
    return _table(frame.reset_index(names="").to_dict("records"))


def _curves(folder: Path, records: list[Record], data: Path | None) -> str:
    """Write summary.csv and the plots; return the summary table."""
    rows: list[dict[str, Any]] = []
    ours: Curves = defaultdict(lambda: defaultdict(list))
    theirs: Curves = {}
    for record in sorted(records, key=_order):
        series = Series(*(record[field] for field in Series._fields))
        if series not in theirs:
            source = data if record["published_design"] and series.batch_size == 1 else None
            theirs[series] = published.errors(source, series.problem, series.method)
        for entry in record["scores"]:
            rows.append({**series._asdict(), "run": record["run"], **entry})
            rows[-1]["is_last"] = entry is record["scores"][-1]
            ours[series][entry["step"]].append(entry["error"])
    summary = [
        {**series._asdict(), "step": step, "runs": len(errors)}
        | _quantiles("", errors)
        | _quantiles("published_", theirs[series].get(step))
        for series, curve in ours.items()
        for step, errors in sorted(curve.items())
    ]
    table = _table(list({tuple(row[f] for f in Series._fields): row for row in summary}.values()))
    checked = [row for row in rows if "cover_90" in row]
    table += _calibration(checked)
    write_atomically(folder / "summary.csv", pd.DataFrame(summary).to_csv(index=False))
    if importlib.util.find_spec("matplotlib"):
        from botorch_qsi.benchmark.convergence import save_calibration, save_plots

        save_plots(folder, ours, theirs, "runs in all" if record.get("counts_all") else "steps")
        if later := [row for row in checked if row["step"] and row["method"] == "qsi-sur"]:
            save_calibration(folder / "calibration.png", later)
    return table


def _order(record: dict[str, Any]) -> tuple[Any, ...]:
    method = list(METHODS).index(record["method"])
    return record["problem"], record["family"], method, record["batch_size"], record["run"]


def _quantiles(prefix: str, errors: Any) -> dict[str, float | None]:
    return {
        prefix + name: None if errors is None else round(float(np.quantile(errors, level)), 6)
        for name, level in LEVELS.items()
    }


def _calibration(rows: list[dict[str, Any]]) -> str:
    """How the stated probabilities fared, for each problem and for all."""
    if not rows:
        return ""
    groups = defaultdict(list)
    for name in (None, "all"):
        for row in rows:
            groups[name or row["problem"], row["method"], row["family"]].append(row)
    table = []
    for key, own in groups.items():
        later = [row for row in own if row["step"]] or own
        last = [row for row in own if row["is_last"]]
        true, stated = (np.array([row[k] for row in own]) for k in ("fine_error", "expected_error"))
        shares = {
            "90% intervals cover": [row["cover_90"] for row in later],
            "barely unsafe admitted": [row["unsafe_admitted"] for row in later],
            "safe admitted at the end": [row["safe_admitted"] for row in last],
            "error <= 3 expected + 0.05%": true <= 3 * stated + 5e-4,
            "expected <= 5 error + 0.1%": stated <= 5 * true + 1e-3,
            "warned": [row["doubted"] for row in own],
        }
        means = {name: float(np.mean(values)) for name, values in shares.items()}
        table.append(dict(zip(Series._fields, key, strict=False)) | means)
    return "\nCalibration:\n\n" + _table(table)


def _table(rows: list[dict[str, Any]]) -> str:
    """A Markdown table, with errors in per cent."""
    columns = [name for name in rows[0] if any(row[name] is not None for row in rows)]

    def cell(value: Any) -> str:
        return f"{value:.2%}" if isinstance(value, float) else "" if value is None else str(value)

    lines = [columns, *([cell(row[name]) for name in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)
