"""The law of the uncertain inputs S: independent marginals, or a table of scenarios."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.problem.marginals import PROBE_LEVELS, Marginal, law_from_record
from botorch_qsi.utils.checks import as_count, as_tensor
from botorch_qsi.utils.limits import MAX_INPUTS, MAX_SCENARIOS
from botorch_qsi.utils.points import sobol


class IndependentLaw:
    """Independent inputs, each with its own law."""

    def __init__(self, laws: list[Any]) -> None:
        self.dim = as_count(len(laws), "the number of laws in uncertain", MAX_INPUTS)
        self.marginals = [Marginal(law, f"uncertain[{i}]") for i, law in enumerate(laws)]

    def quantile(self, levels: Tensor) -> Tensor:
        """Map `n x d_s` levels in (0, 1) through each input's quantile function."""
        columns = zip(self.marginals, levels.numpy().T, strict=True)
        return torch.from_numpy(np.column_stack([law.quantile(u) for law, u in columns]))

    def points(self, n: int, rng: np.random.Generator | None) -> Tensor:
        return self.quantile(sobol(n, self.dim, rng))

    def box(self, tail: float) -> Tensor:
        """The support, with each infinite end cut where `tail` of the mass is left out."""
        support = torch.from_numpy(np.column_stack([law.support() for law in self.marginals]))
        return support.where(support.isfinite(), self._at_levels([tail, 1 - tail]))

    def fingerprint(self) -> Tensor:
        return self._at_levels(PROBE_LEVELS)

    def _at_levels(self, levels: Any) -> Tensor:
        return self.quantile(as_tensor(levels, "levels")[:, None].expand(-1, self.dim))

    def to_record(self) -> dict[str, Any]:
        return {"marginals": [law.to_record() for law in self.marginals]}

    def __repr__(self) -> str:
        return repr(self.marginals)


class ScenarioLaw:
    """Equally likely scenarios, such as measurements or samples of correlated inputs."""

    def __init__(self, scenarios: Any) -> None:
        as_count(len(scenarios), "the number of scenarios in uncertain", MAX_SCENARIOS, least=2)
        table = as_tensor(scenarios, "uncertain")
        if table.dim() > 2:
            raise ValueError(f"Scenarios in `uncertain` must be n x d_s, not {tuple(table.shape)}.")
        self.scenarios = table.reshape(len(table), -1)
        self.dim = as_count(self.scenarios.shape[1], "the width of uncertain", MAX_INPUTS)

    def points(self, n: int, rng: np.random.Generator | None) -> Tensor:
        if len(self.scenarios) <= n:
            return self.scenarios
        rng = rng or np.random.default_rng(0)
        # One scenario from each of n strata of the first input.
        picks = (np.arange(n) + rng.random(n)) * (len(self.scenarios) / n)
        return self.scenarios[self.scenarios[:, 0].argsort(stable=True)[picks.astype(int)]]

    def box(self, tail: float) -> Tensor:
        return torch.stack([self.scenarios.amin(0), self.scenarios.amax(0)])

    def fingerprint(self) -> Tensor:
        return self.scenarios

    def to_record(self) -> dict[str, Any]:
        return {"scenarios": self.scenarios.tolist()}

    def __repr__(self) -> str:
        return f"{len(self.scenarios)} scenarios"


def read_law(uncertain: Any) -> IndependentLaw | ScenarioLaw:
    """Tell laws from scenarios."""
    if isinstance(uncertain, list | tuple):
        first = uncertain[0] if uncertain else None
        if not isinstance(first, list | tuple | numbers.Number | np.ndarray | Tensor):
            return IndependentLaw(list(uncertain))
    elif not (hasattr(uncertain, "__array__") and getattr(uncertain, "ndim", 0) > 0):
        return IndependentLaw([uncertain])
    return ScenarioLaw(uncertain)


def uncertain_from_record(record: dict[str, Any]) -> Any:
    """The `uncertain` argument that a law's `to_record` stands for."""
    if "scenarios" in record:
        return record["scenarios"]
    return [law_from_record(marginal) for marginal in record["marginals"]]
