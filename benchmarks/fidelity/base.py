"""The form of a problem with levels. Its one output grows with the last uncertain input, the load.

So the truth finds the load at which a run fails, and integrates it exactly. A study is not told.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from botorch_qsi import QSIProblem


class Levelled:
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

    @cached_property
    def problem(self) -> QSIProblem:
        return self._define(fidelity={self.fidelity: self.costs})

    @cached_property
    def fine_problem(self) -> QSIProblem:
        """The same question, with no coarse model."""
        return self._define()

    def _define(self, **options: Any) -> QSIProblem:
        specs = {self.output: (None, self.limit)}
        return QSIProblem.define(self.design, self.laws, specs=specs, alpha=self.alpha, **options)

    def response(self, level: str, *inputs: Any) -> Any:
        """The output of a run at one level. The inputs come in the problem's order."""
        raise NotImplementedError

    def reference(self, design: np.ndarray, *uncertain: np.ndarray) -> np.ndarray:
        """The last level's output at one design, for `n` values of each uncertain input."""
        return self.response("fine", *design, *uncertain)

    def __call__(self, X: Tensor) -> Tensor:
        """The `n x 1` results at rows `[x..., s..., level's index]`; without the index, fine."""
        dim, levels = len(self.design) + len(self.laws), list(self.costs)
        results = [
            float(self.response(levels[round(row[dim])] if row[dim:] else "fine", *row[:dim]))
            for row in X.tolist()
        ]
        return torch.tensor(results, dtype=torch.double)[:, None]

    def simulate(self, **values: Any) -> dict[str, float]:
        """One run by names, as `Study.run` calls it."""
        inputs = [values[name] for name in (*self.design, *self.laws)]
        return {self.output: float(self.response(values.get(self.fidelity, "fine"), *inputs))}
