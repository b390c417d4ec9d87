"""The suite's errors under any revision of the library, which may lack today's benchmark command.

Run it from a folder that holds that revision's `botorch_qsi`, with this repository on PYTHONPATH:

    python -m benchmarks.field.revision OUTPUT.csv Exchanger Strut --seeds 1 2 3 4 5
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import torch

from benchmarks.field.problems import SUITE
from benchmarks.field.truth import NUM_DESIGNS, true_probabilities
from botorch_qsi import Study


def errors(name: str, seed: int, totals: list[int] | None, cache: Path) -> list[str]:
    """A line of `problem,seed,runs,error` for each total number of runs; the budget by default."""
    function, rng = SUITE[name](), np.random.default_rng(seed)
    problem, lines = function.problem, []
    truth = torch.from_numpy(true_probabilities(function, cache) <= problem.alpha)
    study = Study(problem, seed=seed, noisy=bool(function.noise))
    for total in totals or [function.budget]:
        study.run(lambda X: function.evaluate_true(X) + (function.noise or 0) * rng.normal(), total)
        wrong = study.estimate().contains(problem.design_points(NUM_DESIGNS)) != truth
        lines.append(f"{name},{seed},{total},{wrong.double().mean():.5f}\n")
    return lines


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("problems", nargs="+", choices=SUITE)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--totals", nargs="+", type=int)
    parser.add_argument("--cache", type=Path, default=Path("runs/truth"))
    options = parser.parse_args()
    for name in options.problems:
        for seed in options.seeds:
            lines = errors(name, seed, options.totals, options.cache)
            with options.output.open("a") as file:
                file.writelines(lines)
