"""A quantile set inversion problem."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.problem.law import ScenarioLaw, read_law, uncertain_from_record
from botorch_qsi.problem.region import CriticalRegion
from botorch_qsi.utils.checks import as_bounds, as_count, as_probability, as_seed, check_type
from botorch_qsi.utils.limits import MAX_INPUTS, MAX_OBSERVATIONS, MIN_TAIL_PROBABILITY
from botorch_qsi.utils.points import maximin_lhs, sobol, to_box, to_unit


class QSIProblem:
    """Find Γ = {x : P(f(x, S) in C) <= alpha}. Points are rows `[x..., s...]`.

    Args:
        design_bounds: The `2 x d_x` box of the design inputs x.
        uncertain: The law of S: one SciPy or torch distribution per input, or an `n x d_s` array
            of equally likely scenarios.
        critical_region: The outputs C that count as a failure.
        alpha: The highest probability of failure that is accepted.
        uncertain_bounds: The `2 x d_s` box in which the simulator may be run. By default, the
            law's range, with an infinite end cut at a far quantile. Values of S beyond the box
            count as lying on its edge.
        design_names: A name for each design input; `x1`, `x2`, ... by default.
        uncertain_names: A name for each uncertain input; `s1`, `s2`, ... by default.
    """

    def __init__(
        self,
        design_bounds: Any,
        uncertain: Any,
        critical_region: CriticalRegion,
        alpha: float,
        *,
        uncertain_bounds: Any = None,
        design_names: Sequence[str] | None = None,
        uncertain_names: Sequence[str] | None = None,
    ) -> None:
        self.design_bounds = as_bounds(design_bounds, "design_bounds")
        self.law = read_law(uncertain)
        as_count(self.dim, "the number of inputs in design_bounds and uncertain", MAX_INPUTS)
        check_type(critical_region, "critical_region", CriticalRegion)
        self.critical_region = critical_region
        self.alpha = as_probability(alpha, "alpha")
        if self.tail_probability < MIN_TAIL_PROBABILITY * (1 - 1e-9):
            raise ValueError(
                f"`alpha` is {alpha}, past the limit: it must be between "
                f"{MIN_TAIL_PROBABILITY} and {1 - MIN_TAIL_PROBABILITY}."
            )
        self.uncertain_bounds = self._read_uncertain_bounds(uncertain_bounds)
        self.design_names = _read_names(design_names, "design_names", "x", self.design_dim)
        self.uncertain_names = _read_names(uncertain_names, "uncertain_names", "s", self.law.dim)
        if len(set(self.names)) < self.dim:
            raise ValueError(f"`design_names` and `uncertain_names` repeat a name: {self.names}.")
        if (
            isinstance(self.law, ScenarioLaw)
            and len(self.law.scenarios) * self.tail_probability < 1
        ):
            warnings.warn(
                f"{self.law} in `uncertain` are too few to resolve alpha = {alpha}: "
                "a single scenario decides whether a design is in the set.",
                stacklevel=2,
            )

    def _read_uncertain_bounds(self, value: Any) -> Tensor:
        if value is None:
            box = self.law.box(min(1e-4, self.tail_probability / 100))
            return as_bounds(box, "the range of uncertain")
        bounds = as_bounds(value, "uncertain_bounds")
        if bounds.shape[1] != self.law.dim:
            raise ValueError(
                f"`uncertain_bounds` has {bounds.shape[1]} columns for {self.law.dim} inputs."
            )
        s = self.law.points(8192, None)
        beyond = ((s < bounds[0]) | (s > bounds[1])).any(-1).double().mean().item()
        if beyond > max(self.tail_probability / 2, 2 / len(s)):
            warnings.warn(
                f"`uncertain_bounds` leaves out {beyond:.2%} of the law, which matters at alpha = "
                f"{self.alpha}. Those values count as lying on the edge of the box.",
                stacklevel=3,
            )
        return bounds

    @property
    def design_dim(self) -> int:
        """The number of design inputs, d_x."""
        return self.design_bounds.shape[1]

    @property
    def dim(self) -> int:
        """The number of inputs, d = d_x + d_s."""
        return self.design_dim + self.law.dim

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` box of (x, s)."""
        return torch.cat([self.design_bounds, self.uncertain_bounds], dim=-1)

    @property
    def names(self) -> list[str]:
        """The names of the d inputs, in the order of a point's columns."""
        return [*self.design_names, *self.uncertain_names]

    @property
    def tail_probability(self) -> float:
        """min(alpha, 1 - alpha): the share of S that decides whether a design is in Γ."""
        return min(self.alpha, 1 - self.alpha)

    def initial_design(self, n: int | None = None, seed: int | None = None) -> Tensor:
        """A maximin Latin hypercube of `n x d` points in `bounds`; 10 d points by default."""
        n = 10 * self.dim if n is None else as_count(n, "n", MAX_OBSERVATIONS)
        return to_box(maximin_lhs(n, self.dim, np.random.default_rng(as_seed(seed))), self.bounds)

    def design_points(self, n: int, rng: np.random.Generator | None = None) -> Tensor:
        """`n x d_x` Sobol' points in the design box, scrambled if `rng` is given."""
        return to_box(sobol(n, self.design_dim, rng), self.design_bounds)

    def uncertain_points(self, n: int, rng: np.random.Generator | None = None) -> Tensor:
        """`n x d_s` equally likely values of S; fewer if there are fewer scenarios."""
        return self.law.points(n, rng).clamp(*self.uncertain_bounds)

    def to_record(self) -> dict[str, Any]:
        """The problem as plain data for JSON."""
        region = self.critical_region
        return {
            "design_bounds": self.design_bounds.tolist(),
            "uncertain": self.law.to_record(),
            "critical_region": {**region.limits(), "outside": region.is_complement},
            "alpha": self.alpha,
            "uncertain_bounds": self.uncertain_bounds.tolist(),
            "design_names": self.design_names,
            "uncertain_names": self.uncertain_names,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> QSIProblem:
        """The inverse of `to_record`."""
        region = record["critical_region"]
        make_region = CriticalRegion.outside if region["outside"] else CriticalRegion
        return cls(
            record["design_bounds"],
            uncertain_from_record(record["uncertain"]),
            make_region(region["lower"], region["upper"]),
            record["alpha"],
            uncertain_bounds=record["uncertain_bounds"],
            design_names=record["design_names"],
            uncertain_names=record["uncertain_names"],
        )

    def differences(self, other: QSIProblem) -> list[str]:
        """The names of the arguments in which `other` is a different problem."""
        mine, theirs = self.to_record(), other.to_record()
        # Quantiles are compared up to rounding, which changes between SciPy's releases.
        for name, a, b in (
            ("uncertain", self.law.fingerprint(), other.law.fingerprint()),
            ("uncertain_bounds", self.uncertain_bounds, other.uncertain_bounds),
        ):
            box = self.uncertain_bounds
            mine[name] = True
            theirs[name] = a.shape == b.shape and to_unit(a, box).allclose(to_unit(b, box), 0, 1e-9)
        return [name for name in mine if mine[name] != theirs[name]]

    def __repr__(self) -> str:
        return (
            f"QSIProblem(design_bounds={self.design_bounds.tolist()}, uncertain={self.law}, "
            f"critical_region={self.critical_region}, alpha={self.alpha})"
        )


def _read_names(names: Sequence[str] | None, name: str, letter: str, count: int) -> list[str]:
    if names is None:
        return [f"{letter}{i + 1}" for i in range(count)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count or not all(isinstance(entry, str) and entry for entry in names):
        raise ValueError(f"`{name}` must hold {count} non-empty strings, not {names!r}.")
    return names
