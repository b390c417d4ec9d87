"""What a suite keeps and prints: scores in a resumable file, stored truths, and its targets."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from benchmarks.hard.brute_force import nearest
from botorch_qsi import QuantileSetEstimate


def score(
    estimate: QuantileSetEstimate, x: Tensor, tau: np.ndarray, alpha: float, num_nearest: int
) -> dict[str, Any]:
    """How wrong an estimate is at designs of known τ, and how honest at those nearest alpha."""
    near = nearest(tau, alpha, num_nearest)
    low, high = (end.numpy() for end in estimate.credible_interval(x[near], level=0.9))
    return {
        "error": np.mean(estimate.contains(x).numpy() != (tau <= alpha)),
        "expected_error": estimate.expected_error(),
        "cover_90": np.mean((low <= tau[near]) & (tau[near] <= high)),
        "doubted": bool(estimate.doubts),
    }


def complete(path: Path, run: Callable[..., pd.DataFrame], **keys: Sequence) -> pd.DataFrame:
    """Append `run(**key)` for each combination of `keys` that the file lacks; return all of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    done = set()
    if path.stat().st_size:
        done = set(pd.read_csv(path)[list(keys)].itertuples(index=False, name=None))
    for values in dict.fromkeys(product(*keys.values())):
        if values not in done:
            key = dict(zip(keys, values, strict=True))
            # A study's rows are written together, so an interrupted one leaves none.
            rows, is_empty = run(**key), not path.stat().st_size
            rows = rows.assign(**key)[[*key, *rows]]
            rows.to_csv(path, mode="a", header=is_empty, index=False, float_format="%.5g")
            print(*values, f"{rows.error.iloc[-1]:.2%} wrong", flush=True)
    return pd.read_csv(path)


def store_truth(path: Path, tau: np.ndarray, fingerprint: list[float], **notes: Any) -> None:
    """Write τ, with notes that include the `command` that made it."""
    print(notes, flush=True)
    record = {**notes, "fingerprint": fingerprint, "tau": [float(f"{t:.5g}") for t in tau]}
    path.write_text(json.dumps(record, separators=(",", ":")) + "\n")


def stored_truth(path: Path, fingerprint: list[float]) -> np.ndarray:
    """The stored τ. A truth of another problem is refused."""
    record = json.loads(path.read_text())
    if not np.allclose(record["fingerprint"], fingerprint, rtol=0.01, atol=0):
        raise ValueError(f"{path} is not this problem's truth. Run `{record['command']}`.")
    return np.array(record["tau"])


def against_targets(lines: list[tuple[str, float, float, float]]) -> pd.DataFrame:
    """A table of (target, reached, least, most), with whether each is met."""
    table = pd.DataFrame(lines, columns=["target", "reached", "least", "most"]).set_index("target")
    is_met = table.reached.between(table.least, table.most)
    return table.assign(met=is_met.astype(object).where(table.reached.notna(), "not run"))


def show(*tables: pd.DataFrame) -> None:
    for table in tables:
        print("", table.to_string(float_format="{:.3g}".format), sep="\n")
