"""The cheapest safe design, against an optimum found by brute force."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import optimize, stats

from benchmarks.regimes import engineering
from botorch_qsi import Study
from botorch_qsi.acquisition import STRATEGIES

CASES = {name: case for name, case in engineering.CASES.items() if case.cost}
_TIMED_SEEDS = 3


@cache
def least_cost(name: str) -> float:
    """A local search on the worst limit's true quantile, from the cheapest safe Sobol' designs."""
    case = CASES[name]
    assert case.cost is not None
    low, high = case.problem.design_bounds.numpy()

    def margin(unit: np.ndarray, s: dict[str, np.ndarray]) -> float:
        return -np.quantile(case.excesses(low + unit * (high - low), s), 1 - case.alpha)

    def cost(unit: np.ndarray) -> float:
        return case.cost(*(low + unit * (high - low)))  # type: ignore[misc]

    few, many = case.values_of_s(2**11), case.values_of_s(2**17)
    safe = [
        unit for unit in stats.qmc.Sobol(len(low), seed=0).random(2048) if margin(unit, few) > 0
    ]
    limit = {"type": "ineq", "fun": margin, "args": (many,)}
    options = {"bounds": [(0, 1)] * len(low), "constraints": limit, "method": "COBYQA"}
    options["options"] = {"initial_tr_radius": 0.02, "final_tr_radius": 1e-5}
    starts = sorted(safe, key=cost)[:2]
    ends = [optimize.minimize(lambda u: cost(u) / cost(starts[0]), u, **options).x for u in starts]
    return min(cost(end) for end in ends if margin(end, many) > -3e-4)


def measure(name: str, seed: int, method: str) -> dict[str, float]:
    """The chosen design's excess cost and its true τ / α, at the end of the budget.

    For the first seeds, `cost_runs` and `whole_runs` are the first totals, in steps of a fifth of
    the budget, at which it is within 1% and its τ at most 1.1 α: with and without `cost=`.
    """
    case, row = CASES[name], dict.fromkeys(["cost_runs", "whole_runs"], np.nan)
    s, is_timed = case.values_of_s(2**18), seed <= _TIMED_SEEDS

    def judge(study: Study) -> tuple[float, float]:
        try:
            best = study.estimate().best_design(case.cost)
        except ValueError:
            return np.inf, np.inf
        risk = (case.excesses(best.x.tolist(), s) > 0).mean()
        return best.cost / least_cost(name) - 1, risk / case.alpha

    for label, cost in (("cost_runs", case.cost), ("whole_runs", None))[: 1 + is_timed]:
        study = Study(case.problem, seed=seed, acquisition=STRATEGIES[method])
        for total in range(2 * case.budget // 5, case.budget + 1, case.budget // 5):
            study.run(case.simulator, total, cost=cost)
            if is_timed and not row[label] < np.inf:
                excess, risk = judge(study)
                row[label] = total if excess <= 0.01 and risk <= 1.1 else np.inf
            elif cost is None:
                break
        if cost is not None:
            row["excess_cost"], row["tau_over_alpha"] = judge(study)
    return row
