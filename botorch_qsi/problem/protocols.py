"""What the modules below `QSIProblem` may read of a problem."""

from __future__ import annotations

from typing import Protocol

from botorch_qsi.problem.critical_region import CriticalRegion
from botorch_qsi.problem.inputs.space import Space
from botorch_qsi.problem.requirement import Alpha, Requirement


class Outputs(Protocol):
    """Enough to read a simulator's result, and light enough to send to a worker."""

    @property
    def output_names(self) -> list[str]: ...
    @property
    def has_output_names(self) -> bool: ...
    @property
    def takes_keywords(self) -> bool: ...


class Problem(Outputs, Protocol):
    """An input space, a list of requirements, and how the simulator is called."""

    space: Space
    requirements: list[Requirement]
    critical_region: CriticalRegion
    alpha: Alpha
    constants: dict[str, float | str]
    crash_fails: bool
    stochastic: bool
