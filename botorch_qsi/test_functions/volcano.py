"""The paper's history matching case: a Mogi source under a volcano."""

from __future__ import annotations

import os

import torch
from scipy import stats
from torch import Tensor

from botorch_qsi.problem import CriticalRegion, QSIProblem
from botorch_qsi.test_functions.base import QSITestProblem
from botorch_qsi.test_functions.survey import read_survey
from botorch_qsi.utils.points import in_chunks, sobol, to_box

# Easting, northing, elevation and radius in metres; overpressure in MPa.
_SOURCE_BOUNDS = [[364_000, 7_649_000, -3000, 50, -500], [368_000, 7_651_000, -1000, 1000, 500]]
_TRUE_SOURCE = [367_000, 7_650_300, 0, 500, 20]
_LINE_OF_SIGHT = [-0.664, -0.168, 0.728]
_SURVEY_AREA = [[354_875, 7_639_725], [375_675, 7_658_925]]


class Volcano(QSITestProblem):
    """Which magma sources explain the measured ground displacement, in uncertain rock?

    The output is the mean absolute misfit over the stations, in metres. A source is plausible
    when its misfit is under 0.015 with probability at least 10%. All inputs are scaled to [0, 1].

    Args:
        measurements: The path of a table of stations: easting, northing, elevation and
            displacement, in metres. With the authors' `data_nonoise.csv` this is the paper's
            case. By default it is our own synthetic survey of 220 stations, whose Γ differs.
        noise_std: The standard deviation of noise added to the output.
    """

    def __init__(
        self, measurements: str | os.PathLike[str] | None = None, noise_std: float | None = None
    ) -> None:
        problem = QSIProblem(
            [[0] * 5, [1] * 5],
            [stats.beta(2, 2)] * 2,
            CriticalRegion(lower=0.015),
            alpha=0.9,
            design_names=["easting", "northing", "elevation", "radius", "overpressure"],
            uncertain_names=["shear_modulus", "poisson_ratio"],
        )
        super().__init__(problem, noise_std)
        survey = _synthetic_survey() if measurements is None else read_survey(measurements)
        self.stations, self.displacements = survey[:, :3], survey[:, 3]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        misfit = in_chunks(self._misfit, X.reshape(-1, 7).cpu().double(), len(self.stations))
        return misfit.reshape(X.shape[:-1]).to(X)

    def _misfit(self, X: Tensor) -> Tensor:
        # On a product grid, runs of rows share a source, whose geometry is then computed once.
        starts = torch.ones(len(X), dtype=torch.bool)
        starts[1:] = (X[1:, :5] != X[:-1, :5]).any(-1)
        sources = to_box(X[starts, :5], X.new_tensor(_SOURCE_BOUNDS))
        pattern = _displacement_pattern(sources, self.stations)[starts.cumsum(0) - 1]
        shear_modulus = 2000 + 100 * (2 * X[:, 5:6] - 1)
        poisson_ratio = 0.25 + 0.3 * (2 * X[:, 6:7] - 1)
        compliance = (1 - poisson_ratio) / shear_modulus
        return torch.addcmul(-self.displacements, pattern, compliance).abs().mean(-1)


def _displacement_pattern(sources: Tensor, stations: Tensor) -> Tensor:
    """Mogi's displacement along the line of sight, but for the rock's factor (1 - ν) / G."""
    offsets = stations - sources[:, None, :3]
    strength = sources[:, 3:4] ** 3 * sources[:, 4:5]
    return strength * (offsets @ offsets.new_tensor(_LINE_OF_SIGHT)) / offsets.norm(dim=-1) ** 3


def _synthetic_survey() -> Tensor:
    """Stations on a smooth cone, denser near the summit, measuring the true source exactly."""
    source = torch.tensor([_TRUE_SOURCE], dtype=torch.double)
    spread = to_box(sobol(220, 2), source.new_tensor(_SURVEY_AREA)) - source[:, :2]
    offsets = spread * torch.linspace(1.0, 0.4, 220, dtype=torch.double)[:, None]
    elevation = 75 + 2475 * torch.exp(-offsets.norm(dim=-1, keepdim=True) / 7000)
    stations = torch.cat([source[:, :2] + offsets, elevation], dim=-1)
    return torch.cat([stations, 0.75 / 2000 * _displacement_pattern(source, stations).T], dim=-1)
