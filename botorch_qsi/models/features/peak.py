"""A peak, such as a resonance: the output changes within a narrow range of one uncertain input.

A stationary kernel explains one or two surprising runs by a bump just around them, which has almost
no probability, and so calls every design safe. A peak is the explanation in which the surprise
recurs at every design. Its coordinate is

    exp(-t²),    t = (input + slopes @ design inputs - centre) / width.

A few runs cannot tell which input is the cause. Each plausible one gives a mixture component, and
the acquisition function then chooses runs that tell them apart.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.features.feature import Prior
from botorch_qsi.models.features.inputs import ScaledPoints
from botorch_qsi.models.features.proposals import OptionalFeature, too_smooth
from botorch_qsi.models.features.scales import BlendedScales
from botorch_qsi.models.gp.reml import Evaluation
from botorch_qsi.models.gp.structure import Fit, Structure

_CENTRE, _SLOPE = Prior(-4, 4, 0, 1, 1), Prior(-2, 2, 0, 0.1, 0.1)
# A run has met the peak, so it is hardly narrower than the gaps between runs. Inputs are 1 wide.
_LOG_WIDTH = Prior(-5.3, -1.2, -3.2, 0.6, 0.6)
_TRIAL_WIDTHS = (0.015, 0.04, 0.1)
_LEAST_EXPLAINED = 0.5  # of a smooth model's squared residuals, for a peak to be worth a fit
_MAX_INPUTS = 3  # that get a fit, as a mixture has no more components
_STRETCH = 0.7  # the log-lengthscales start longer, as the peak takes over their detail


@dataclass(frozen=True)
class Peak(OptionalFeature):
    """A peak in one column of the scaled inputs. Parameters: centre, log-width and slopes."""

    column: int

    def num_coordinates(self, dim: int) -> int:
        return 1

    def priors(self, runs: ScaledPoints) -> list[Prior]:
        return [_CENTRE, _LOG_WIDTH, *[_SLOPE] * _num_design_columns(runs)]

    def _distances(self, parameters: np.ndarray, points: ScaledPoints) -> Tensor:
        """t, the distance from the centre in widths."""
        centre, log_width, slopes = parameters[0], parameters[1], torch.from_numpy(parameters[2:])
        shift = points.given[..., : len(slopes)] @ slopes
        return (points.given[..., self.column] + shift - centre) * math.exp(-log_width)

    def coordinates(self, parameters: np.ndarray, points: ScaledPoints) -> Tensor:
        # The clamp avoids the slow arithmetic of subnormal numbers.
        return torch.exp(-self._distances(parameters, points).square().clamp_max(100))[..., None]

    def derivatives(
        self, parameters: np.ndarray, runs: ScaledPoints
    ) -> tuple[np.ndarray, np.ndarray]:
        t, rate = self._distances(parameters, runs).numpy(), math.exp(-parameters[1])
        designs = runs.given.numpy()[:, : len(parameters) - 2]
        t_by_parameter = np.column_stack([np.full(len(t), -rate), -t, rate * designs])
        by_t = -2 * t * np.exp(-np.minimum(t**2, 100))
        return np.zeros(len(parameters), dtype=int), by_t[:, None] * t_by_parameter

    def penalty(self, dim: int) -> float:
        # The log of the number of peaks that were tried: so many places in each input.
        num_places = 1 / (2 * math.exp(_LOG_WIDTH.centre))
        return math.log(dim * num_places)

    def describe(self) -> str:
        return "a narrow peak"

    def to_record(self) -> dict[str, Any]:
        return {"peak": self.column}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Peak | None:
        return cls(int(record["peak"])) if "peak" in record else None

    def suits(self, runs: ScaledPoints) -> bool:
        return _num_design_columns(runs) <= self.column < runs.dim

    @classmethod
    def starts(cls, model: Evaluation, tail: str) -> Iterator[Fit]:
        """A start for each input in which a peak explains a smooth model's residuals well."""
        runs, first = model.data.runs, _num_design_columns(model.data.runs)
        plain = Structure(math.inf, tail=tail, outliers=model.structure.outliers)
        smooth = too_smooth(model.data, plain, _STRETCH, 0.0, model.blends)
        if smooth.loss == math.inf:
            return
        found = [
            (*_best_bump(runs.given.numpy()[:, column], smooth), column)
            for column in range(first, runs.dim)
            if not runs.scales.is_indicator[column]
        ]
        for explained, centre, width, column in sorted(found, reverse=True)[:_MAX_INPUTS]:
            if explained >= _LEAST_EXPLAINED:
                structure = plain._replace(features=(BlendedScales(), cls(column)))
                values = np.r_[centre, math.log(width), np.zeros(first)]
                yield model.data.start(structure, _STRETCH, model.blends, values)


def peaks_of(structure: Structure) -> tuple[Peak, ...]:
    """The peaks among a structure's features."""
    return tuple(feature for feature in structure.features if isinstance(feature, Peak))


def _num_design_columns(runs: ScaledPoints) -> int:
    return int((runs.scales.sources < runs.scales.space.split).sum())


def _best_bump(values: np.ndarray, smooth: Evaluation) -> tuple[float, float, float]:
    """The share of the residuals that the best bump at a run explains; its centre and width."""
    options = []
    for width in _TRIAL_WIDTHS:
        bumps = np.exp(-np.minimum(((values[:, None] - values) / width) ** 2, 100))
        sizes = (bumps @ smooth.precision * bumps).sum(-1)
        shares = (bumps @ smooth.weights) ** 2 / (sizes * (smooth.z @ smooth.weights) + 1e-12)
        options.append((float(shares.max()), float(values[shares.argmax()]), width))
    return max(options)
