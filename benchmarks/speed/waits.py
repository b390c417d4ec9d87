"""Time one problem's waits, with whichever revision of the library is first on the path."""

from __future__ import annotations

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from botorch.optim import optimize_acqf
from matplotlib.figure import Figure

from benchmarks.field.problems import SUITE
from benchmarks.speed.measure import queries, seconds, step
from botorch_qsi import QSISUR, QuantileSetEstimate, Study, fit_surrogate, plot


def measure(name: str, data: Path) -> dict[str, Any]:
    function, (X, Y) = SUITE[name](), json.loads(data.read_text())
    problem, size, noisy = function.problem, function.problem.design_dim, bool(function.noise)
    study = Study(problem, seed=0, noisy=noisy)
    study.tell(X, Y)
    step(model := study.model, problem)
    QuantileSetEstimate(model, problem).credible_interval(problem.design_points(1))

    def refits() -> None:
        """Ten in a row, as in a study, where one in ten or so searches afresh."""
        previous = start
        for n in range(len(X) - 9, len(X) + 1):
            previous = fit_surrogate(X[:n], Y[:n], problem, noisy=noisy, warm_start=previous)

    def picture() -> None:
        estimate = QuantileSetEstimate(model, problem)
        if size == 2:
            plot.membership(estimate, ax=Figure().subplots())
        else:
            plot.pairwise(estimate, axes=Figure().subplots(size, size))

    start = fit_surrogate(X[:-10], Y[:-10], problem, noisy=noisy)
    waits = {
        "a step": seconds(lambda: step(model, problem), 5),
        "a refit": seconds(refits) / 10,
        "four queries": seconds(lambda: queries(model, problem)),
        "`membership` or `pairwise`": seconds(picture),
        "`progress`": seconds(lambda: plot.progress(study, ax=Figure().subplots())),
    }
    if hasattr(study, "report"):
        waits["`best_design`"] = seconds(
            lambda: QuantileSetEstimate(model, problem).best_design(
                lambda x: (x / problem.design_bounds[1]).sum(-1)
            )
        )
        fresh = Study(problem, seed=0, noisy=noisy)
        fresh.tell(X, Y)
        waits["a first fit"] = seconds(lambda: fresh.model)
        waits["the report"] = seconds(lambda: fresh.report(data.with_suffix(".html")))
    acqf, points = QSISUR(model, problem, seed=0), []
    acqf(acqf.candidates()[:1, None].requires_grad_()).sum().backward()  # compiles its loops
    torch.manual_seed(0)
    waits["`optimize_acqf`"] = seconds(
        lambda: points.append(optimize_acqf(acqf, problem.bounds, 1, 10, 256)[0])
    )
    return waits | {"point": points[0].tolist()}


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        print(json.dumps(measure(sys.argv[1], Path(sys.argv[2]))))
