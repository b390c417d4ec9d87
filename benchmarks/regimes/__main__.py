"""Measure one regime, add the rows that its CSV file lacks, and print the medians."""

from __future__ import annotations

import argparse
import importlib
from pathlib import Path

import pandas as pd

parser = argparse.ArgumentParser(prog="python -m benchmarks.regimes", description=__doc__)
parser.add_argument(
    "regime",
    choices=[
        "small_sets",
        "rare",
        "tolerances",
        "decisions",
        "stopping",
        "categories",
        "windows",
        "verification",
    ],
)
parser.add_argument("--cases", nargs="+", help="all by default")
parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
parser.add_argument("--method", default="QSISUR", choices=["QSISUR", "EEM"])
parser.add_argument("--output", type=Path, default=Path("benchmarks/results"))
options = parser.parse_args()
regime = importlib.import_module(f"benchmarks.regimes.{options.regime}")
path, keys = options.output / f"{options.regime}.csv", ["case", "method", "seed"]
path.parent.mkdir(parents=True, exist_ok=True)
for seed in options.seeds:
    for case in options.cases or regime.CASES:
        key = [case, options.method, seed]
        if not path.exists() or key not in pd.read_csv(path)[keys].values.tolist():
            scores = dict(sorted(regime.measure(case, seed, options.method).items()))
            row = pd.DataFrame([dict(zip(keys, key, strict=True)) | scores])
            row.to_csv(path, mode="a", header=not path.exists(), index=False, float_format="%.4g")
print(pd.read_csv(path).drop(columns="seed").groupby(keys[:2]).median().to_string())
