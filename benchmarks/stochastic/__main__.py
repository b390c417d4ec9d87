"""Score studies on the stochastic suite.

    python -m benchmarks.stochastic OUTPUT.csv --problems Depot Pond --seeds 1 2

It appends a row for each study that the file lacks, and sets the whole file against the targets.
"""

from __future__ import annotations

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.hard.brute_force import NUM_DESIGNS
from benchmarks.stochastic.brute_force import NUM_NEAREST, true_probabilities
from benchmarks.stochastic.problems import SUITE
from benchmarks.stochastic.records import complete, score, show
from benchmarks.stochastic.summary import summarise, targets
from botorch_qsi import Study

BATCH_SIZE = 10


def run_study(problem: str, seed: int) -> pd.DataFrame:
    """One row. `batch_seconds` is the mean after the start, with the refit but not the runs."""
    function = SUITE[problem]()
    study, batches = Study(function.problem, seed=seed), []
    rng = np.random.default_rng(seed).spawn(1)[0]  # not a stream that the study may use too
    while (done := study.num_evaluations) < function.budget:
        started = time.process_time()
        X = study.ask(min(BATCH_SIZE, function.budget - done))
        asking = time.process_time() - started
        Y = torch.from_numpy(function.draw(X.numpy(), rng))
        started = time.process_time()
        study.tell(X, Y)
        if study.num_evaluations >= study.num_initial:
            _ = study.model  # the refit, which the next `ask` and the scores reuse
        if done >= study.num_initial:
            batches.append(asking + time.process_time() - started)
    started, estimate, tau = time.process_time(), study.estimate(), true_probabilities(function)
    x, is_safe = function.problem.design_points(NUM_DESIGNS), tau <= function.alpha
    is_sure = estimate.contains(x, confidence=0.95).numpy()
    row = {
        **score(estimate, x, tau, function.alpha, NUM_NEAREST),
        "bayes_error": np.mean(estimate.contains(x, estimator="bayes").numpy() != is_safe),
        "worst_in_95": tau[is_sure].max(initial=0) / function.alpha,
        "safe_admitted": is_sure[is_safe].mean(),
        "batch_seconds": np.mean(batches),
        "last_batch_seconds": batches[-1],
        "scoring_seconds": time.process_time() - started,
    }
    return pd.DataFrame([row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--problems", nargs="+", choices=SUITE, default=list(SUITE))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "This answer cannot be trusted")  # `doubted` records it
    scores = complete(options.output, run_study, seed=options.seeds, problem=options.problems)
    table = summarise(scores)
    show(table, targets(table))


if __name__ == "__main__":
    main()
