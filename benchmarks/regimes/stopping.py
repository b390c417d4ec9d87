"""Whether the true error is within the tolerance when a run stops on it, on the field suite."""

from __future__ import annotations

import numpy as np

from benchmarks.field.problems import SUITE
from botorch_qsi import Study
from botorch_qsi.acquisition import STRATEGIES

CASES = SUITE
TOLERANCE = 0.02


def measure(name: str, seed: int, method: str) -> dict[str, float]:
    function, rng = CASES[name](), np.random.default_rng(seed)
    problem, noise = function.problem, function.noise or 0.0
    study = Study(problem, seed=seed, noisy=bool(noise), acquisition=STRATEGIES[method])
    report = study.run(
        lambda X: function.evaluate_true(X) + noise * rng.normal(),
        function.budget,
        tolerance=TOLERANCE,
    )
    inside = study.estimate().contains(problem.design_points(4096)).numpy()
    error = np.mean(inside != (function.true_probabilities() <= problem.alpha))
    return {
        "stopped": int(report.reason == "tolerance"),
        "runs": report.num_evaluations,
        "error": error,
    }
