"""What a user waits for at real sizes, here and at another git revision, on the same data."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.field.problems import SUITE
from benchmarks.speed.measure import Table
from botorch_qsi import Study

ROOT = Path(__file__).parents[2]
CASES = ("Levee", "Spring", "Column", "Mast")  # 6 to 16 inputs, α from 0.05 to 0.002


def against(revision: str | None, cases: list[str]) -> Table:
    yield "Wait", *cases, f"Times faster than {revision}" if revision else "Geometric mean"
    with tempfile.TemporaryDirectory() as folder:
        if revision:
            archive = ["git", "-C", ROOT, "archive", revision, "botorch_qsi"]
            subprocess.run(["tar", "-x", "-C", folder], input=subprocess.check_output(archive))
        ours, theirs = [], []
        for name in cases:
            function, data = SUITE[name](), Path(folder, f"{name}.json")
            study = Study(function.problem, seed=0, noisy=bool(function.noise))
            study.run(function, max(function.budget, 90), batch_size=4)
            data.write_text(json.dumps([study.train_X.tolist(), study.train_Y.tolist()]))
            ours.append(_waits(ROOT, name, data))
            theirs.append(_waits(Path(folder), name, data) if revision else {})
    for wait in dict.fromkeys(key for own in ours for key in own):
        pairs = [(a.get(wait), b.get(wait)) for a, b in zip(ours, theirs, strict=True)]
        cells = ["" if a is None else f"{a:.2f}" + (f" ({b:.2f})" if b else "") for a, b in pairs]
        values = [b / a if revision else a for a, b in pairs if a and (b or not revision)]
        yield wait, *cells, f"{statistics.geometric_mean(values):.3g}" if values else ""


def _waits(source: Path, name: str, data: Path) -> dict[str, float]:
    command = [sys.executable, "-P", "-m", "benchmarks.speed.waits", name, str(data)]
    paths = os.pathsep.join([str(source), str(ROOT)])
    return json.loads(subprocess.check_output(command, env={**os.environ, "PYTHONPATH": paths}))
