"""Seven simulators with randomness of their own, each with another shape of scatter."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import simpy
import torch
from numpy.random import Generator
from scipy import stats
from torch import Tensor

from benchmarks.stochastic import brute_force, dynamics
from benchmarks.stochastic.dynamics import NUM_DOCKS, NUM_TRUCKS, UNLOADING_SPREAD
from benchmarks.truth import StoredCase
from botorch_qsi import QSIProblem
from botorch_qsi.problem.laws import lognormal


class Stochastic(StoredCase):
    """A problem stated by class attributes. A run fails if any output exceeds its limit.

    Attributes:
        design: The range of each design input.
        laws: A SciPy law for each uncertain input. There may be none.
        specs: `(None, the highest passing value)` for each output.
        peer_scale: The increasing map of the outputs to the scale on which the peer fits them.
        compiled: One run, from `dynamics`.
    """

    design: ClassVar[dict[str, tuple[float, float]]]
    laws: ClassVar[dict[str, Any]] = {}
    specs: ClassVar[dict[str, tuple[None, float]]]
    budget, batch_size = 400, 10
    truth_folder = Path(__file__).parent / "truth"
    peer_scale: Callable[[np.ndarray], np.ndarray]
    compiled: Callable[..., tuple[float, ...]]

    @cached_property
    def problem(self) -> QSIProblem:
        return QSIProblem.define(
            self.design, self.laws or None, specs=self.specs, alpha=self.alpha, stochastic=True
        )

    @property
    def bounds(self) -> np.ndarray:
        """The `2 x d_x` design box."""
        return np.array(list(self.design.values()), dtype=float).T

    @property
    def limits(self) -> np.ndarray:
        return np.array([upper for _, upper in self.specs.values()])

    def draw(self, X: np.ndarray, rng: Generator) -> np.ndarray:
        """The `n x m` results of one run at each of `n x d` rows `[x..., s...]`."""
        return self.draw_compiled(X, rng)

    def draw_compiled(self, X: np.ndarray, rng: Generator) -> np.ndarray:
        """Results with the law of `draw`, at a speed that brute force can afford."""
        X = np.ascontiguousarray(X, dtype=float)
        return dynamics.each_row(self.compiled, X, rng, np.empty((len(X), len(self.specs))))

    def simulate(self, X: Tensor, rng: Generator) -> Tensor:
        return torch.from_numpy(self.draw(X.numpy(), rng))

    def stages(self, num_initial: int) -> dict[str, int]:
        return {"all": self.budget}

    def compute_truth(self) -> tuple[np.ndarray, float]:
        return brute_force.compute(self)

    def fingerprint(self) -> list[float]:
        return brute_force.fingerprint(self)


def mean_wait(check: float, unloading: float, trucks_per_hour: float, rng: Generator) -> float:
    """The minutes that a shift's trucks wait on average, at one gate and then for a dock."""
    env = simpy.Environment()
    gate, docks = simpy.Resource(env), simpy.Resource(env, NUM_DOCKS)
    waits = []

    def truck(arrival: float) -> Iterator[simpy.Event]:
        yield env.timeout(arrival)
        at_dock = unloading * rng.lognormal(0.0, UNLOADING_SPREAD)
        for station, minutes in ((gate, rng.exponential(check)), (docks, at_dock)):
            joined = env.now
            with station.request() as turn:
                yield turn
                waits.append(env.now - joined)
                yield env.timeout(minutes)

    for arrival in rng.exponential(60 / trucks_per_hour, NUM_TRUCKS).cumsum():
        env.process(truck(arrival))
    env.run()
    return sum(waits) / NUM_TRUCKS


class Depot(Stochastic):
    """Skewed waits, in SimPy: trucks queue at a gate and then for two docks. Times are minutes."""

    design: ClassVar = {"check": (2.0, 8.0), "unloading": (5.0, 16.0)}
    laws: ClassVar = {"trucks_per_hour": lognormal(6.0, cov=0.1)}
    specs: ClassVar = {"wait": (None, 30.0)}
    alpha, peer_scale, compiled = 0.05, np.log1p, staticmethod(dynamics.depot)

    def draw(self, X: np.ndarray, rng: Generator) -> np.ndarray:
        return np.array([[mean_wait(*row, rng)] for row in np.asarray(X).tolist()])


class Isolator(Stochastic):
    """An extreme value: the peak shift (cm) of a building's lead-rubber bearing in an earthquake.

    The period is in seconds, and the lead's strength is a share of the building's weight.
    """

    design: ClassVar = {"period": (1.8, 4.0), "strength": (0.02, 0.12), "damping": (0.02, 0.25)}
    specs: ClassVar = {"shift": (None, 35.0)}
    alpha, peer_scale, compiled = 0.005, np.log, staticmethod(dynamics.isolator)


class Pumps(Stochastic):
    """Counts: a station's breakdowns, by the age of renewal (months) and the relative speed."""

    design: ClassVar = {"interval": (4.0, 24.0), "speed": (0.75, 1.2)}
    laws: ClassVar = {"life": lognormal(30.0, cov=0.12), "shape": stats.uniform(2.0, 1.5)}
    specs: ClassVar = {"breakdowns": (None, 6.5)}
    alpha, peer_scale, compiled = 0.02, np.positive, staticmethod(dynamics.pumps)


class Warehouse(Stochastic):
    """A lump at 0: the units of a quarter's sales that are lost for want of stock."""

    design: ClassVar = {
        "reorder_point": (60.0, 200.0),
        "quantity": (120.0, 400.0),
        "lead_time": (3.0, 10.0),
    }
    specs: ClassVar = {"lost": (None, 40.0)}
    alpha, peer_scale, compiled = 0.05, np.positive, staticmethod(dynamics.warehouse)


class Outbreak(Stochastic):
    """Two humps: an infection either dies out after a few cases or reaches much of a school."""

    design: ClassVar = {"vaccinated": (0.1, 0.7), "traced": (0.2, 0.9)}
    laws: ClassVar = {"reproduction": lognormal(3.5, cov=0.15)}
    specs: ClassVar = {"cases": (None, 50.5)}
    alpha, peer_scale, compiled = 0.05, np.positive, staticmethod(dynamics.outbreak)


class Trawler(Stochastic):
    """A bare pass or fail: 1 if a boat capsizes, by its metacentric height (m) and bilge keels."""

    design: ClassVar = {"height": (0.4, 1.4), "keel": (0.05, 0.8)}
    specs: ClassVar = {"capsized": (None, 0.5)}
    alpha, peer_scale, compiled = 0.1, np.positive, staticmethod(dynamics.trawler)


class Pond(Stochastic):
    """Two outputs of one storm: a pond's peak depth (m), and the peak flow (m³/s) below it."""

    design: ClassVar = {"area": (1500.0, 8000.0), "orifice": (0.15, 0.8)}
    laws: ClassVar = {"runoff": stats.uniform(0.5, 0.2), "open_share": stats.uniform(0.7, 0.3)}
    specs: ClassVar = {"depth": (None, 1.6), "flow": (None, 0.75)}
    alpha, peer_scale, compiled = 0.01, np.sqrt, staticmethod(dynamics.pond)


SUITE = {
    kind.__name__: kind for kind in (Depot, Isolator, Pumps, Warehouse, Outbreak, Trawler, Pond)
}
