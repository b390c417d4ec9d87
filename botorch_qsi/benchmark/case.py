"""The protocol between the benchmark's runner and the problems of every suite."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from numpy.random import Generator, default_rng
from torch import Tensor

from botorch_qsi.problem import QSIProblem
from botorch_qsi.study import Study


class Case(ABC):
    """A problem with a simulator, a budget and a known answer.

    Attributes:
        problem: It has design inputs and one alpha.
        budget: The number of runs, or their cost if the problem has a fidelity.
        batch_size: The points chosen together, unless the command gives a larger number.
        noisy: Whether the study should estimate a noise.
        num_nearest: The number of designs nearest the boundary, at which coverage is scored.
        credible_levels: The levels of the intervals that are scored, in per cent.
        calls_expected_error: If false, the expected error is taken from π at the scored designs.
            That is the same quantity, and saves the estimate's own integral over the design box.
        group: The summary's row for this case; by default, the case's name.
        description: Kept with the runs.
    """

    problem: QSIProblem
    budget: int
    batch_size = 1
    noisy = False
    num_nearest = 100
    credible_levels: tuple[int, ...] = (90,)
    calls_expected_error = True
    group = ""
    description = ""

    @classmethod
    def for_seed(cls, seed: int) -> Case:
        """The case for a study with this seed. By default, all seeds share one problem."""
        return cls()

    def random_generator(self, seed: int) -> Generator:
        """The simulator's random numbers: a stream that the study does not use too."""
        return default_rng(seed).spawn(1)[0]

    @abstractmethod
    def simulate(self, X: Tensor, rng: Generator) -> Tensor:
        """The `n x m` results of runs at `n x d` points."""

    @abstractmethod
    def truth(self) -> tuple[Tensor, Tensor]:
        """The `n x d_x` scored designs, and the true τ of each."""

    def stages(self, num_initial: int) -> dict[str, int]:
        """The name of each stage at which a study is scored, and the budget spent by then."""
        totals = {"quarter": self.budget // 4, "half": self.budget // 2, "all": self.budget}
        return {name: max(total, num_initial) for name, total in totals.items()}

    def advance(
        self, study: Study, simulate: Callable[[Tensor], Tensor], total: int, batch_size: int
    ) -> None:
        """Add runs until the study has spent `total`."""
        while (left := total - study.num_evaluations) > 0:
            X = study.ask(min(batch_size, left))
            study.tell(X, simulate(X))


class DecisionCase(Case):
    """A case with a special failure mode. Its best design and its window are scored too."""

    @abstractmethod
    def cost(self, designs: Tensor) -> Tensor:
        """The cost of each of `n x d_x` designs."""

    @abstractmethod
    def worst_probability(self, low: Tensor, high: Tensor) -> float:
        """The largest true τ in a box of designs, which may be a single design."""

    @abstractmethod
    def met_failure_mode(self, X: Tensor) -> bool:
        """Whether any of the runs at `n x d` points failed in the special mode."""
