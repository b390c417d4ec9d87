"""Find the few results that no smooth output explains, such as those of an unconverged solver.

An outlier is a result with a wide error of its own. Which runs are outliers is a discrete choice of
a structure, with a beta-binomial prior: the first one is dear, and further ones are less so.

Residuals cannot tell an unconverged solver from a narrow resonance, but a run at a nearby point
can. So a result is treated as an outlier only once such a run contradicts it. Until then it is a
*suspect*: the model treats it as real, and the acquisition functions propose that run.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.averaging.selection import Selection
from botorch_qsi.models.gp.optimiser import minimise
from botorch_qsi.models.gp.reml import RestrictedLikelihood
from botorch_qsi.models.gp.structure import Fit
from botorch_qsi.models.outputs.observations import Observations
from botorch_qsi.problem.inputs.space import Space

_FEWEST_RUNS_EACH = 12  # for each outlier. More of them would be a feature of the output
_SUSPECT = 2.5  # deviations. An outlier bends the fit, and so at first looks no worse than this
_PATIENCE, _STEPS = 3, 6  # outliers mask one another, so the gain may come only with the last
# Distances in the unit cube, well under the shortest lengthscale that a fit may have (0.01).
_FOLLOW_UP_DISTANCE, NEARBY = 0.002, 0.004


def set_aside(likelihood: RestrictedLikelihood, fit: Fit) -> Fit | None:
    """The fit with further outliers, worst first, as far as that helps; `None` if it does not."""

    def score(fit: Fit) -> float:
        return fit.loss + likelihood.layout(fit.structure).penalty

    path = [fit]
    most = len(likelihood.runs) // _FEWEST_RUNS_EACH
    while len(fit.structure.outliers) < most:
        if not np.isfinite((model := likelihood.at(fit)).loss):
            break
        scores = abs(model.leave_one_out_scores())
        scores[list(fit.structure.outliers)] = 0
        if scores.max() < _SUSPECT or min(path, key=score) not in path[-_PATIENCE:]:
            break
        outliers = tuple(sorted([*fit.structure.outliers, int(scores.argmax())]))
        start = replace(fit, structure=fit.structure._replace(outliers=outliers))
        path.append(fit := minimise(likelihood, start, _STEPS))
    best = min(path, key=score)
    return None if best is path[0] else best


def readmit(likelihood: RestrictedLikelihood, fit: Fit, least_score: float) -> Fit:
    """The fit without those of its outliers that the other runs do not plainly contradict."""
    rows = np.array(fit.structure.outliers, dtype=int)
    if not len(rows) or not np.isfinite((model := likelihood.at(fit)).loss):
        return fit
    is_plain = abs(model.outlier_scores()) >= least_score
    return replace(fit, structure=fit.structure._replace(outliers=tuple(rows[is_plain].tolist())))


def with_tested_outliers(data: Observations, fit: Fit) -> Fit:
    """The fit with only those of its outliers that have an ordinary run nearby."""
    outliers, X = list(fit.structure.outliers), data.X[data.rows]
    if not outliers:
        return fit
    distances = data.space.distances(X[outliers], X)
    distances[:, outliers] = torch.inf
    is_tested = (distances.amin(-1) <= NEARBY).numpy()
    tested = tuple(np.array(outliers)[is_tested].tolist())
    return replace(fit, structure=fit.structure._replace(outliers=tested))


def suspected_rows(data: Observations, selection: Selection) -> list[int]:
    """The results that a rival fit treats as outliers, and that have no other run nearby."""
    outliers = {row for fit in selection.fits for row in fit.structure.outliers}
    rows = data.rows[sorted(outliers)]
    num_nearby = (data.space.distances(data.X[rows], data.X) <= NEARBY).sum(-1)
    return rows[num_nearby.numpy() == 1].tolist()


def follow_up_points(space: Space, suspects: Tensor, taken: Tensor) -> Tensor:
    """A point near each suspect that has no other observed or pending point nearby.

    It lies towards the centre of the box. With only discrete inputs there is none.
    """
    is_alone = (space.distances(suspects, taken) <= NEARBY).sum(-1) <= 1
    suspects = suspects[is_alone]
    inwards = space.box.diff(dim=0) * (1 - 2 * (space.to_unit(suspects) > 0.5).double())
    # A trial step measures the distance, which is on each input's own scale.
    trial = suspects + _FOLLOW_UP_DISTANCE * inwards
    trial = trial.where(torch.tensor([entry.levels is None for entry in space.inputs]), suspects)
    lengths = space.distances(trial, suspects).diagonal()[:, None].clamp_min(_FOLLOW_UP_DISTANCE)
    points = space.snap(suspects.lerp(trial, _FOLLOW_UP_DISTANCE / lengths))
    distances = space.distances(points, suspects).diagonal()
    return points[(distances > 0) & (distances <= NEARBY)]


def describe_suspects(name: str, values: list[float]) -> str:
    """What a reader of the answers should know of results that may be outliers."""
    listed = ", ".join(f"{value:.5g}" for value in values)
    return (
        f"These results for {name!r} are far from what the other runs predict: {listed}. They are "
        "treated as real unless a run at a nearby point contradicts them."
    )


def describe_outliers(name: str, values: list[float]) -> str:
    """What a reader of the answers should know of them."""
    listed = ", ".join(f"{value:.5g}" for value in values)
    return (
        f"The model treats these results for {name!r} as outliers, because runs at nearby points "
        f"contradict them: {listed}."
    )
