"""The catalogue of test functions: BoTorch's, SMT's and pymoo's, imported, and a few of our own.

The order of `CATALOGUE` decides what a seed generates, so a change to it is a new suite.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.test_functions import multi_objective, sensitivity_analysis, synthetic

from benchmarks import problems

Function = Callable[[np.ndarray], np.ndarray]  # from `n x d` points to `n x m` outputs
Loaded = tuple[Function, np.ndarray]  # with its `2 x d` box

ANY_DIM = (2, 3, 4, 5, 6)


@dataclass(frozen=True)
class Entry:
    """One test function.

    Attributes:
        name: Its source and its name there.
        load: Builds it. It takes the number of inputs if there are `dims`.
        dims: The numbers of inputs to draw from, if that is free.
        side: The share of each input's range that is used. Below 1 for functions that oscillate
            too fast to be learnt from a few dozen runs.
    """

    name: str
    load: Callable[..., Loaded]
    dims: tuple[int, ...] = ()
    side: float = 1.0


def _from_torch(function: Any) -> Loaded:
    def evaluate(points: np.ndarray) -> np.ndarray:
        X = torch.from_numpy(points)
        outputs = [function.evaluate_true(X).reshape(len(X), -1)]
        if hasattr(function, "evaluate_slack_true"):
            outputs.append(function.evaluate_slack_true(X))
        return torch.cat(outputs, dim=-1).numpy()

    return evaluate, function.bounds.numpy()


def _botorch(kind: type, dims: tuple[int, ...] = (), side: float = 1.0) -> Entry:
    return Entry(f"botorch.{kind.__name__}", lambda *dim: _from_torch(kind(*dim)), dims, side)


def _own(kind: type) -> Entry:
    return Entry(f"own.{kind.__name__}", lambda: _from_torch(kind()))


def _load_smt(name: str, dim: int | None = None) -> Loaded:
    import smt.problems

    function = getattr(smt.problems, name)(**({} if dim is None else {"ndim": dim}))
    return function, np.array(function.xlimits, dtype=float).T


def _smt(name: str, dims: tuple[int, ...] = (), side: float = 1.0) -> Entry:
    return Entry(f"smt.{name}", partial(_load_smt, name), dims, side)


def _load_pymoo(name: str, dim: int | None = None) -> Loaded:
    from pymoo.problems import get_problem

    function = get_problem(name, **({} if dim is None else {"n_var": dim}))

    def evaluate(points: np.ndarray) -> np.ndarray:
        return np.hstack(function.evaluate(points, return_values_of=["F", "G"]))

    return evaluate, np.array([function.xl, function.xu], dtype=float)


def _pymoo(name: str, dims: tuple[int, ...] = (), side: float = 1.0) -> Entry:
    return Entry(f"pymoo.{name}", partial(_load_pymoo, name), dims, side)


CATALOGUE = (
    _botorch(synthetic.Ackley, ANY_DIM, side=0.025),
    _botorch(synthetic.Beale),
    _botorch(synthetic.Branin),
    _botorch(synthetic.Bukin),
    _botorch(synthetic.DixonPrice, ANY_DIM),
    _botorch(synthetic.DropWave, side=0.1),
    _botorch(synthetic.EggHolder, side=0.15),
    _botorch(synthetic.Griewank, ANY_DIM, side=0.005),
    _botorch(synthetic.Hartmann, (3, 4, 6)),
    _botorch(synthetic.HolderTable, side=0.2),
    _botorch(synthetic.Levy, ANY_DIM, side=0.2),
    _botorch(synthetic.Michalewicz, (2, 3), side=0.4),
    _botorch(synthetic.Powell, (4,)),
    _botorch(synthetic.Rastrigin, ANY_DIM, side=0.1),
    _botorch(synthetic.Rosenbrock, ANY_DIM),
    _botorch(synthetic.Shekel, side=0.4),
    _botorch(synthetic.SixHumpCamel),
    _botorch(synthetic.StyblinskiTang, ANY_DIM),
    _botorch(synthetic.ThreeHumpCamel),
    _botorch(synthetic.ConstrainedGramacy),
    _botorch(synthetic.PressureVessel),
    _botorch(synthetic.WeldedBeamSO),
    _botorch(synthetic.TensionCompressionString, side=0.4),
    _botorch(synthetic.SpeedReducer),
    _botorch(multi_objective.BraninCurrin),
    _botorch(multi_objective.CarSideImpact),
    _botorch(multi_objective.DiscBrake, side=0.4),
    _botorch(multi_objective.DTLZ2, (3, 4, 5, 6)),
    _botorch(multi_objective.OSY),
    _botorch(multi_objective.VehicleSafety),
    _botorch(multi_objective.ZDT1, ANY_DIM),
    _botorch(multi_objective.ZDT3, ANY_DIM, side=0.3),
    _botorch(sensitivity_analysis.Ishigami),
    _smt("CantileverBeam", (3, 6)),
    _smt("LpNorm", ANY_DIM),
    _smt("RobotArm", (4, 6), side=0.5),
    _smt("WaterFlow"),
    _smt("WeldedBeam"),
    _pymoo("g4"),
    _pymoo("g6"),
    _pymoo("g9"),
    _pymoo("g24"),
    _pymoo("himmelblau"),
    _pymoo("kursawe", side=0.2),
    _pymoo("schwefel", ANY_DIM, side=0.25),
    _pymoo("truss2d"),
    _pymoo("zakharov", ANY_DIM),
    _own(problems.Rotated),
    _own(problems.Kinked),
    _own(problems.HeavyTailed),
)
