"""The form of a hard problem: each output is a response times the last uncertain input, the load.

So τ(x) = E[P(load > least of limit / response)], and the truth integrates the load exactly.
A study is not told of this form.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from benchmarks.hard import brute_force
from benchmarks.truth import StoredCase
from botorch_qsi import CriticalRegion, QSIProblem


class Hard(StoredCase):
    """A problem stated by class attributes. A run fails if any output exceeds its limit.

    Attributes:
        design: The range of each design input.
        laws: A SciPy law for each uncertain input.
        limits: The highest passing value of each output.
        exponent: 1 if the last input is a load, and -1 if it is an allowable, which divides.
        refinement: For the truth, pairs of (designs nearest the boundary, values of S for each).
    """

    design: tuple[tuple[float, float], ...]
    laws: tuple[Any, ...]
    limits: tuple[float, ...]
    num_nearest = 50
    truth_folder = Path(__file__).parent / "truth"
    exponent = 1
    refinement = ((1024, 256), (256, 2048), (96, 16384))

    def __init__(self) -> None:
        box = list(zip(*self.design, strict=True))
        region = (
            CriticalRegion(lower=self.limits[0])
            if len(self.limits) == 1
            else CriticalRegion.outside(upper=list(self.limits))
        )
        self.problem = QSIProblem(box, list(self.laws), region, self.alpha)

    def response(self, *inputs: np.ndarray) -> np.ndarray:
        """The `n` or `n x m` outputs for a unit load, from `n` values of each other input."""
        raise NotImplementedError

    def reported(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """What a study sees of the `n x m` outputs at `n x d` points. The truth ignores it."""
        return Y

    def simulate(self, X: Tensor, rng: Generator) -> Tensor:
        points = X.numpy()
        unit = self.response(*points[:, :-1].T).reshape(len(points), -1)
        return torch.from_numpy(self.reported(points, unit * points[:, -1:] ** self.exponent))

    def stages(self, num_initial: int) -> dict[str, int]:
        """The end of the initial design is a stage too. It may come after half the budget."""
        budget = self.budget
        quarter = {"quarter": budget // 4} if budget // 4 > num_initial else {}
        totals = {"start": min(num_initial, budget), **quarter, "half": budget // 2, "all": budget}
        return dict(sorted(totals.items(), key=lambda stage: stage[1]))

    def compute_truth(self) -> tuple[np.ndarray, float]:
        return brute_force.compute(self)

    def fingerprint(self) -> list[float]:
        return brute_force.fingerprint(self)
