"""The wait and the memory for each kind of problem, at its usual size and at ten times that.

All are forms of one bracket with 6 inputs. Run as a module, this times a step on its plain form,
with whichever revision of the library is first on the path.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.speed.measure import (
    Table,
    checked_out,
    in_new_process,
    megabytes,
    output_of,
    queries,
    seconds,
    step,
)
from botorch_qsi import Design, QSIProblem, QuantileSetEstimate, Study, fit_surrogate, laws

Wait = Callable[[], object]
_DESIGN = {"depth": (40.0, 120.0), "width": (10.0, 40.0), "length": (300.0, 600.0)}
_NUM_FINE, _BATCH = 30, 10


def bracket(**changes: Any) -> QSIProblem:
    uncertain = {
        "load": laws.gumbel(8e3, cov=0.15),
        "lean": laws.normal(0.0, std=0.15),
        "notch": laws.lognormal(1.2, cov=0.08),
    }
    plain = {"design": _DESIGN, "uncertain": uncertain, "specs": {"stress": (None, 300)}}
    return QSIProblem.define(**plain | {"alpha": 0.02} | changes)


def stress(depth: Any, width: Any, length: Any, load: Any, lean: Any, notch: Any) -> Any:
    bending = np.hypot(np.cos(lean) / depth, np.sin(lean) / width)
    return 6 * notch * load * length * bending / (depth * width)


def _stresses(X: Tensor) -> Tensor:
    return torch.from_numpy(stress(*X.T.numpy()[:6]))


def _step_and_queries(problem: QSIProblem, simulator: Callable[[Tensor], Tensor], n: int) -> Wait:
    X = problem.initial_design(n, 0)
    model = fit_surrogate(X, simulator(X), problem)
    if problem.design_dim:
        return lambda: (step(model, problem), queries(model, problem))
    return lambda: (step(model, problem), QuantileSetEstimate(model, problem).relative_error())


def _categories(n: int) -> Wait:
    def simulator(X: Tensor) -> Tensor:
        return _stresses(X[:, 1:]) * X.new_tensor([1.0, 1.4, 0.8, 1.15])[X[:, 0].long()]

    design = {"section": Design(values=["bar", "tee", "box", "channel"]), **_DESIGN}
    return _step_and_queries(bracket(design=design), simulator, n)


def _risk_per_spec(n: int) -> Wait:
    def simulator(X: Tensor) -> Tensor:
        depth, width, length, load = X.T[:4]
        return torch.stack([_stresses(X), load * length**3 / (5e4 * width * depth**3)], dim=-1)

    specs, alpha = {"stress": (None, 300), "sag": (None, 1.5)}, {"stress": 1e-3, "sag": 0.05}
    return _step_and_queries(bracket(specs=specs, alpha=alpha), simulator, n)


def _fixed_design(n: int) -> Wait:
    def simulator(X: Tensor) -> Tensor:
        return torch.from_numpy(stress(90, 25, 450, *X.T.numpy()))

    return _step_and_queries(bracket(design=None, alpha=None), simulator, n)


def _constraint(n: int) -> Wait:
    return _step_and_queries(
        bracket(constraint=lambda depth, width: depth - 4 * width), _stresses, n
    )


def _stochastic(n: int) -> Wait:
    problem, rng = bracket(stochastic=True), np.random.default_rng(0)
    X = problem.initial_design(n, 0)
    Y = _stresses(X) * torch.from_numpy(rng.gamma(30, 1 / 30, n))
    start = fit_surrogate(X[:-_BATCH], Y[:-_BATCH], problem)
    return lambda: step(fit_surrogate(X, Y, problem, warm_start=start), problem, _BATCH)


def _fidelity(n: int) -> Wait:
    coarse = bracket().initial_design(n, 0)
    levels = torch.cat([torch.zeros(n, 1), torch.ones(_NUM_FINE, 1)])
    X = torch.cat([torch.cat([coarse, coarse[:_NUM_FINE]]), levels], dim=-1)
    Y = _stresses(X) * torch.where(X[:, -1] > 0, 1.0, 0.7 + 0.2 * (X[:, 0] / 50).sin())
    problem = bracket(fidelity={"mesh": {"coarse": 1, "fine": 20}})
    return partial(step, fit_surrogate(X, Y, problem), problem)


def _study(n: int) -> Study:
    study, X = Study(bracket(), seed=0), bracket().initial_design(n, 0)
    study.tell(X, _stresses(X))
    return study


def _window(n: int) -> Wait:
    study = _study(n)
    model = study.model
    return lambda: QuantileSetEstimate(model, study.problem).window()


def _verify(runs: int) -> Wait:
    study = _study(100)
    design = study.estimate().best_design(lambda depth, width, length: depth * width / length)
    return partial(study.verify, stress, design, runs)


# Each with its wait, and its usual number of runs.
KINDS: dict[str, tuple[Callable[[int], Wait], str, int]] = {
    "Categories": (_categories, "A step and the queries", 100),
    "A risk for each spec": (_risk_per_spec, "A step and the queries", 100),
    "A constraint": (_constraint, "A step and the queries", 100),
    "One fixed design": (_fixed_design, "A step and `relative_error`", 40),
    "Stochastic": (_stochastic, f"A refit and a batch of {_BATCH}", 400),
    "Fidelities": (_fidelity, f"A step; the runs are coarse, beside {_NUM_FINE} fine", 100),
    "`window`": (_window, "The call", 100),
    "`verify`": (_verify, "The call; the runs are its own, after 100", 60),
}


def each_kind(revision: str | None) -> Table:
    yield "Kind", "Wait", "Runs", "Seconds", "MB", "Ten times the runs: seconds", "MB"
    yield "Plain", "A step", "100", f"{plain_step():.2f}", "", "", ""
    if revision:
        with checked_out(revision) as source:
            time = float(output_of(source, "benchmarks.speed.kinds"))
        yield f"Plain, at {revision}", "A step", "100", f"{time:.2f}", "", "", ""
    for name, (_, wait, runs) in KINDS.items():
        yield name, wait, str(runs), *in_new_process(_measure, name)


def _measure(name: str) -> list[str]:
    prepare, _, runs = KINDS[name]
    with warnings.catch_warnings(action="ignore"):
        prepare(runs)()  # loads the compiled loops
        sizes = [(seconds(prepare(size)), megabytes()) for size in (runs, 10 * runs)]
    return [cell for time, peak in sizes for cell in (f"{time:.2f}", f"{peak:.0f}")]


def plain_step() -> float:
    study = _study(100)
    return seconds(partial(step, study.model, study.problem), 7)


if __name__ == "__main__":
    print(plain_step())
