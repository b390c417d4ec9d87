"""How far each design is from the boundary of Γ, by a quick estimate with room for its error.

τ(x) <= alpha holds just when a quantile over S of the limit-state function is at most 0. Unlike
τ, that quantile still tells designs apart where they never fail, or always do.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class PerDesign:
    """Tensors with a row for each design, which are indexed and joined together."""

    def _tensors(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def __getitem__(self, rows: Tensor) -> Self:
        return replace(self, **{name: value[rows] for name, value in self._tensors().items()})

    def __setitem__(self, rows: Tensor, other: Self) -> None:
        for name, value in self._tensors().items():
            value[rows] = getattr(other, name)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        names = parts[0]._tensors()
        joined: dict[str, Any] = {n: torch.cat([getattr(p, n) for p in parts]) for n in names}
        return replace(parts[0], **joined)


@dataclass(frozen=True, eq=False)
class Margins(PerDesign):
    """For each design and limit-state function, as `n x k`: its quantile, and how sure that is.

    Attributes:
        quantiles: All are below 0 when the rare event is rarer than on the boundary of Γ.
        deviations: The model's standard deviation there.
        errors: An allowance for the error of the quick way in which the quantile was found.
        spreads: The function's standard deviation over S.
        sign: 1 if the rare event is failure, and else -1.
        is_disputed: For each design, whether another mixture component has a failure mode there
            that the highest-weight one lacks.
    """

    quantiles: Tensor
    deviations: Tensor
    errors: Tensor
    spreads: Tensor
    sign: int
    is_disputed: Tensor

    @classmethod
    def of(cls, *values: Tensor, sign: int) -> Margins:
        """From the first four attributes as `k x n`, under the highest-weight component alone."""
        quantiles, deviations, errors, spreads = (part.T for part in values)
        is_disputed = torch.zeros(len(quantiles), dtype=torch.bool)
        return cls(quantiles, deviations, errors, spreads, sign, is_disputed)

    def excess(self, deviations: float = 0.0, errors: float = 0.0) -> Tensor:
        """Positive outside Γ, after so many deviations and errors are added against the design."""
        allowance = deviations * self.deviations + errors * self.errors
        return self.sign * (self.quantiles + self.sign * allowance).amax(-1)

    def excess_in(self, units: Tensor) -> Tensor:
        """The excess, with each function measured in its own `n x k` units."""
        return self.sign * (self.quantiles / units.clamp_min(1e-100)).amax(-1)

    @property
    def total_spreads(self) -> Tensor:
        """The standard deviation over both S and the model: the unit of a reliability index."""
        return self.spreads.hypot(self.deviations)


class JointMargins:
    """The margins of `n x d_x` designs. A design is as far outside Γ as its worst requirement.

    Attributes:
        parts: Those for each requirement.
    """

    def __init__(self, parts: list[Margins]) -> None:
        self.parts = parts

    def __getitem__(self, rows: Tensor) -> JointMargins:
        return JointMargins([part[rows] for part in self.parts])

    def excess(self, deviations: float = 0.0, errors: float = 0.0) -> Tensor:
        """Positive outside Γ, after so many deviations and errors are added against the design."""
        return torch.stack([part.excess(deviations, errors) for part in self.parts]).amax(0)

    def distance(self, errors: float = 0.0) -> Tensor:
        """The excess, in units of the model's deviation plus so many errors."""
        each = [part.excess_in(part.deviations + errors * part.errors) for part in self.parts]
        return torch.stack(each).amax(0)

    def is_undecided(self, deviations: float) -> Tensor:
        """Whether so many deviations, and the error, could put the design on either side."""
        return (self.excess(deviations, 1) > 0) & (self.excess(-deviations, -1) <= 0)
