"""The authors' data, read from the folder that `QSI_PAPER_DATA` names."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from botorch_qsi.benchmark.catalogue import CASES, METHODS


def data_folder() -> Path | None:
    if not (name := os.environ.get("QSI_PAPER_DATA")):
        return None
    if not (Path(name) / "data" / "doe_init").is_dir():
        raise ValueError(
            f"QSI_PAPER_DATA is {name}, which has no data/doe_init. It must name a clone of "
            "https://github.com/stk-kriging/qsi-paper-experiments."
        )
    return Path(name).resolve()


def initial_design(data: Path, problem: str, run: int) -> np.ndarray:
    path = data / "data" / "doe_init" / f"doe_init_{CASES[problem].published_name}_{run}_init.csv"
    if not path.is_file():
        raise ValueError(f"The authors' data has no initial design for run {run}: no {path}.")
    return np.loadtxt(path, delimiter=",", encoding="utf-8-sig")


def errors(data: Path | None, problem: str, method: str) -> dict[int, np.ndarray]:
    """By step, the errors of all the authors' runs at hand; empty where they have none."""
    name = METHODS[method].published_name
    if data is None or problem not in CASES or name is None:
        return {}
    case = CASES[problem]
    paths = (data / "data" / "results" / "deviations").glob(
        f"dev_{name}_{case.published_name}_*.csv"
    )
    curves = [np.loadtxt(path, delimiter=",", encoding="utf-8-sig") for path in paths]
    return {
        i * case.published_stride: np.array(at) for i, at in enumerate(zip(*curves, strict=False))
    }
