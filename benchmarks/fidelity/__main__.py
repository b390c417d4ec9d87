"""Score studies on the fidelity suite: with `fine` runs alone, or with `mixed` levels.

    python -m benchmarks.fidelity OUTPUT.csv --problems Plate River --seeds 1 2 --arms fine mixed

It appends rows for each study that the file lacks, and sets the whole file against the targets.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

from benchmarks.fidelity.brute_force import NUM_DESIGNS, NUM_NEAREST, true_probabilities
from benchmarks.fidelity.problems import SUITE
from benchmarks.fidelity.summary import MIXED_STAGES, SHARES, errors, summarise, targets
from benchmarks.stochastic.records import complete, score, show
from botorch_qsi import Study

LEVELS = ("coarse", "medium", "fine")


def run_study(problem: str, seed: int, arm: str) -> pd.DataFrame:
    """A row for each stage. `cost` counts in fine runs, and `seconds` all but the scoring."""
    function, runs = SUITE[problem](), Counter()
    if arm == "fine":
        study, stages = Study(function.fine_problem, seed=seed), ["third", "two_thirds", "all"]
    else:
        study = Study(function.problem, seed=seed)
        stages = MIXED_STAGES if function.is_useful else ["all"]

    def simulator(**values: float | str) -> dict[str, float]:
        runs[values.get(function.fidelity, "fine")] += 1
        return function.simulate(**values)

    x, tau = function.fine_problem.design_points(NUM_DESIGNS), true_probabilities(function)
    rows, seconds, costs = [], 0.0, function.costs
    for stage in stages:
        started = time.process_time()
        study.run(simulator, int(function.budget * SHARES[stage]))
        seconds += time.process_time() - started
        started = time.process_time()
        rows.append(
            {
                "stage": stage,
                "cost": sum(costs[level] * count for level, count in runs.items()) / costs["fine"],
                **{f"{level}_runs": runs[level] for level in LEVELS},
                **score(study.estimate(), x, tau, function.alpha, NUM_NEAREST),
                "seconds": seconds,
                "scoring_seconds": time.process_time() - started,
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--problems", nargs="+", choices=SUITE, default=list(SUITE))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--arms", nargs="+", choices=["fine", "mixed"], default=["fine", "mixed"])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "This answer cannot be trusted")  # `doubted` records it
    keys = {"seed": options.seeds, "problem": options.problems, "arm": options.arms}
    scores = complete(options.output, run_study, **keys)
    table = summarise(scores)
    show(errors(scores, "fine").dropna(axis=1, how="all"), table, targets(table))


if __name__ == "__main__":
    main()
