"""The form of a problem with levels. Its one output grows with the last uncertain input, the load.

So the truth finds the load at which a run fails, and integrates it exactly. A study is not told.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from benchmarks.fidelity import brute_force
from benchmarks.truth import StoredCase
from botorch_qsi import QSIProblem, Study

# The share of the budget that each stage may spend.
SHARES = {"fifth": 1 / 5, "third": 1 / 3, "half": 1 / 2, "two_thirds": 2 / 3, "all": 1.0}
MIXED_STAGES = ["fifth", "third", "half"]
FINE_SUFFIX = "Fine"


class Levelled(StoredCase):
    """A problem stated by class attributes.

    Attributes:
        design: The range of each design input.
        laws: A SciPy law for each uncertain input.
        output: The name of the output, which fails above `limit`.
        fidelity: The name under which the simulator gets its level.
        costs: The cost of a run at each level.
        budget: In runs of the last level.
        is_useful: Whether the coarse levels say anything of the last.
    """

    design: ClassVar[dict[str, tuple[float, float]]]
    laws: ClassVar[dict[str, Any]]
    output: str
    limit: float
    alpha = 0.05
    fidelity = "model"
    costs: ClassVar[dict[str, int]] = {"coarse": 1, "fine": 20}
    budget = 40
    is_useful = True
    num_designs, num_nearest = 2048, 64
    truth_folder = Path(__file__).parent / "truth"

    @cached_property
    def problem(self) -> QSIProblem:
        return self._define(fidelity={self.fidelity: self.costs})

    def _define(self, **options: Any) -> QSIProblem:
        specs = {self.output: (None, self.limit)}
        return QSIProblem.define(self.design, self.laws, specs=specs, alpha=self.alpha, **options)

    def response(self, level: str, *inputs: Any) -> Any:
        """The output of a run at one level. The inputs come in the problem's order."""
        raise NotImplementedError

    def reference(self, design: np.ndarray, *uncertain: np.ndarray) -> np.ndarray:
        """The last level's output at one design, for `n` values of each uncertain input."""
        return self.response("fine", *design, *uncertain)

    def simulate(self, X: Tensor, rng: Generator) -> Tensor:
        """The `n x 1` results at rows `[x..., s..., level's index]`; without the index, fine."""
        dim, levels = len(self.design) + len(self.laws), list(self.costs)
        results = [
            float(self.response(levels[round(row[dim])] if row[dim:] else "fine", *row[:dim]))
            for row in X.tolist()
        ]
        return torch.tensor(results, dtype=torch.double)[:, None]

    def advance(
        self, study: Study, simulate: Callable[[Tensor], Tensor], total: int, batch_size: int
    ) -> None:
        """`Study.run` counts the cost, and by default chooses several coarse runs at a time."""

        def by_names(**values: Any) -> float:
            return simulate(self.problem.read_points(values, "the run")).item()

        study.run(by_names, total, batch_size=batch_size if batch_size > 1 else None)

    def stages(self, num_initial: int) -> dict[str, int]:
        return {name: int(self.budget * SHARES[name]) for name in self._stage_names()}

    def _stage_names(self) -> list[str]:
        return MIXED_STAGES if self.is_useful else ["all"]

    def compute_truth(self) -> tuple[np.ndarray, float]:
        return brute_force.compute(self)

    def fingerprint(self) -> list[float]:
        return brute_force.fingerprint(self)


class FineOnly(Levelled):
    """The same question with no coarse model. Its name is the other's, with `FINE_SUFFIX`."""

    @cached_property
    def problem(self) -> QSIProblem:
        return self._define()

    @property
    def truth_path(self) -> Path:
        return self.truth_folder / f"{type(self).__name__.removesuffix(FINE_SUFFIX)}.json"

    def _stage_names(self) -> list[str]:
        return ["third", "two_thirds", "all"]
