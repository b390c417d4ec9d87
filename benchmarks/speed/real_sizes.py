"""What a user waits for at real sizes, here and at another git revision, on the same data."""

from __future__ import annotations

import json
import statistics
from pathlib import Path

import torch

from benchmarks.field.problems import SUITE
from benchmarks.speed.measure import ROOT, Table, checked_out, output_of
from botorch_qsi import QSISUR, Study

CASES = ("Levee", "Spring", "Column", "Mast")  # 6 to 16 inputs, α from 0.05 to 0.002
_GAIN = "the gain at its point, in % (higher is better)"
_JUDGES = range(1, 5)  # seeds of the grids that value a point: not the one that it was found on


def against(revision: str | None, cases: list[str]) -> Table:
    yield "Wait", *cases, f"Times faster than {revision}" if revision else "Geometric mean"
    with checked_out(revision) as folder:
        ours, theirs = [], []
        for name in cases:
            function, data = SUITE[name](), Path(folder, f"{name}.json")
            study = Study(function.problem, seed=0, noisy=bool(function.noise))
            study.run(function, max(function.budget, 90), batch_size=4)
            data.write_text(json.dumps([study.train_X.tolist(), study.train_Y.tolist()]))
            ours.append(_waits(ROOT, name, data, study))
            theirs.append(_waits(folder, name, data, study) if revision else {})
    for wait in dict.fromkeys(key for own in ours for key in own):
        pairs = [(a.get(wait), b.get(wait)) for a, b in zip(ours, theirs, strict=True)]
        cells = ["" if a is None else f"{a:.2f}" + (f" ({b:.2f})" if b else "") for a, b in pairs]
        values = [b / a if revision else a for a, b in pairs if a and (b or not revision)]
        is_time = values and wait != _GAIN
        yield wait, *cells, f"{statistics.geometric_mean(values):.3g}" if is_time else ""


def _waits(source: Path, name: str, data: Path, study: Study) -> dict[str, float]:
    """The times; and the point that `optimize_acqf` found, valued by this revision's criterion."""
    waits = json.loads(output_of(source, "benchmarks.speed.waits", name, str(data)))
    point = torch.tensor(waits.pop("point"), dtype=torch.double)
    gains = [QSISUR(study.model, study.problem, seed=seed)(point[None]).item() for seed in _JUDGES]
    return waits | {_GAIN: 100 * statistics.mean(gains)}
