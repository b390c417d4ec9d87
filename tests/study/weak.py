"""Problems whose runs scatter or may be coarse, and a criterion that costs nothing."""

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction

from botorch_qsi import Design, QSIProblem, Study, laws


def queue(**changes):
    """It has no uncertain input, and so few designs that runs must repeat."""
    arguments = {"design": {"desks": Design(values=[1, 2, 3])}, "specs": {"wait": (None, 2)}}
    return QSIProblem.define(**arguments | {"alpha": 0.1, "stochastic": True} | changes)


def queue_simulator(desks, seed):
    return {"wait": np.random.default_rng(seed).exponential(2 / desks)}


def rod(levels=None, **changes):
    arguments = {
        "design": {"area": (1, 4)},
        "uncertain": {"load": laws.normal(4, 0.1)},
        "specs": {"stress": (None, 2)},
        "alpha": 0.05,
        "fidelity": {"mesh": levels or {"coarse": 1, "fine": 10}},
    }
    return QSIProblem.define(**arguments | changes)


def rod_simulator(area, load, mesh="fine"):
    return {"stress": load / area * (1 if mesh in ("fine", 64) else 0.9)}


class Cheapest(AcquisitionFunction):
    """Offers the same points at every level, and prefers cheap runs, then low designs."""

    sign = -1

    def __init__(self, model, problem, seed):
        super().__init__(model)
        self.problem, self.seed = problem, seed

    def set_X_pending(self, X):
        self.X_pending = X

    def candidates(self):
        unit = np.random.default_rng(self.seed).random((30, self.problem.dim))
        X = self.problem.space.from_unit(torch.from_numpy(unit))
        if (fidelity := self.problem.fidelity) is None:
            return X
        return torch.cat(
            [X.index_fill(1, torch.tensor(X.shape[1] - 1), v) for v in fidelity.values]
        )

    def forward(self, X):
        return self.sign * 100 * self.problem.cost(X[:, 0]) - X[:, 0, 0]


class Dearest(Cheapest):
    sign = 1


def new_study(problem, acquisition=Cheapest, **options):
    return Study(problem, **{"seed": 0, "family": "paper"} | options, acquisition=acquisition)


def scattering_rod_simulator(area, load, mesh, seed):
    scatter = 0.05 * np.random.default_rng(seed).normal()
    return {"stress": rod_simulator(area, load, mesh)["stress"] + scatter}
