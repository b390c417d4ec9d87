"""Is `optimize_acqf` worth its cost? Run as `python -m benchmarks.continuous`.

Each study is run twice: on the discrete candidates, and on the point that `optimize_acqf` finds
from the best two of them. Gains are those of the exact criterion.
"""

from __future__ import annotations

import time
import warnings
from typing import ClassVar

import numpy as np
from botorch.optim import optimize_acqf
from torch import Tensor

from botorch_qsi import QSISUR, Study
from botorch_qsi.benchmark.run import score
from botorch_qsi.test_functions import Hartmann4, ModifiedBranin


class Polished(QSISUR):
    ratios: ClassVar[list[float]] = []

    def __init__(self, *arguments: object, seed: int) -> None:
        super().__init__(*arguments, seed=seed)
        self.point = None
        starts, bounds = self.initial_conditions(2), self.problem.bounds
        with warnings.catch_warnings(action="ignore"):  # of line searches that stop early
            self.point, _ = optimize_acqf(
                self, bounds, 1, 2, batch_initial_conditions=starts, options={"maxiter": 10}
            )
        if (best := self(starts[:1])) > 0:
            self.ratios.append((self(self.point[None]) / best).item())

    def candidates(self) -> Tensor:
        return super().candidates() if self.point is None else self.point


if __name__ == "__main__":
    for function, steps, runs in ((ModifiedBranin(), 10, 8), (Hartmann4(), 30, 6)):
        Polished.ratios.clear()
        for kind in (QSISUR, Polished):
            errors, start = [], time.perf_counter()
            for seed in range(1, runs + 1):
                study = Study(function.problem, seed=seed, acquisition=kind)
                study.run(function, study.num_initial + steps)
                errors.append(score(study.estimate(), function))
            print(
                f"{type(function).__name__}, {kind.__name__}: median error {np.median(errors):.2%} "
                f"at step {steps}, {(time.perf_counter() - start) / runs:.0f} s a run",
                flush=True,
            )
        ratios = np.array(Polished.ratios)
        print(
            f"  gain over the best candidate's: median {np.median(ratios):.3f}, least "
            f"{ratios.min():.3f}, at least 1 in {(ratios >= 1).mean():.0%} of {len(ratios)} steps"
        )
