"""Find the failure modes that a model has learnt from its runs.

A search for design points follows slopes, so it misses a resonance, a jump or a second load case.
But a model knows of such a mode only through a run, at which the limit-state function is well above
its linear approximation in S. That holds whether or not the run failed at its own design. Each
such run is turned into a mode in three steps, at its own design:

1. The inputs that do not matter are reset to their medians.
2. Each input is varied in turn. Where the mode ends on both sides, it is a *band* of that input.
3. The other inputs move to the mode's design point.

The limit-state function is here the highest over the mixture components. Points are given by
*column scores*, the normal score of each input under its own marginal distribution, so that the
same steps serve continuous inputs, discrete ones and scenarios.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from botorch_qsi.integration.over_uncertain.limit_states import LimitStates
from botorch_qsi.integration.over_uncertain.margins import PerDesign

_MAX_RUNS, _MAX_MODES = 48, 16  # runs that are examined, and modes that are kept
_SLOPE_STEP = 1.5  # in scores, to either side of the median
_LEAST_RESIDUAL = 0.5  # of a run that shows a mode, in standard deviations over S
_KEPT_RESIDUAL = 0.7  # the share of the residual that must remain when inputs are reset
_OFFSETS = 2.5 ** torch.arange(-5.0, 2.0, dtype=torch.double)  # scores from 0.01 to 2.5
_MODE_SHARE = 0.25  # of alpha: the probability beyond a mode's design point
_NEGLIGIBLE_SHARE = 0.02  # of alpha: bands with less probability are ignored
_NARROW = 0.4  # the probability under which a band gets more than its share of the draws


@dataclass(frozen=True, eq=False)
class FailureModes:
    """The `m` modes, which all designs share.

    Attributes:
        s: `m x d_s` values of S: the design point of each mode.
        column_scores: The same points as column scores.
        bands: For some columns, the `b x 2` ends of the narrow bands, as CDF values.
    """

    s: Tensor
    column_scores: Tensor
    bands: dict[int, Tensor]

    def __len__(self) -> int:
        return len(self.s)


def find_failure_modes(states: LimitStates) -> FailureModes:
    """The modes that the runs show. A response that is nearly linear in S has none."""
    law = states.predictive.law
    nothing = torch.zeros(0, law.dim, dtype=torch.double)
    runs = _unexplained_runs(states)
    if runs is None:
        return FailureModes(nothing, nothing, {})
    points = _reset_irrelevant_inputs(runs)
    low, high, local_slopes = _scan_inputs(runs, points)
    is_band = low.isfinite() & high.isfinite()
    masses = (ndtr(high) - ndtr(low)).where(is_band, 1.0)

    # The mode's design point lies along its local slope or, past a jump, in the run's direction.
    correlation = law.column_correlation
    beta = -ndtri((_MODE_SHARE * states.target / masses.prod(-1)).clamp_max(0.5))
    directions = torch.stack([local_slopes, points], dim=1)
    tries = _design_points(correlation, points, is_band, directions, beta)
    values, best = runs.values(tries).max(-1)
    points = tries[torch.arange(len(tries)), best]

    # A mode counts if it competes with the linear approximation's design point, and is not that.
    no_bands = torch.zeros_like(is_band)
    linear = _design_points(correlation, points, no_bands, runs.slopes[:, None], beta)
    # How far each is above that point, in standard deviations of the response over S.
    gains = (values - runs.intercepts) / runs.spreads - states.beta
    is_new = is_band.any(-1) | ((points - linear[:, 0]).norm(dim=-1) > 1)
    counts = is_new & (gains > -1) & (masses.prod(-1) > _NEGLIGIBLE_SHARE * states.target)
    counts &= runs.residuals(points[:, None])[:, 0] > _LEAST_RESIDUAL * runs.spreads
    order = gains.argsort(descending=True, stable=True)
    reach = ((high - low) / 4).where(is_band, 1.0)
    kept = _distinct(points, reach, order[counts[order]])

    is_narrow, ends = masses[kept] < _NARROW, ndtr(torch.stack([low, high], dim=-1)[kept])
    columns = is_narrow.any(0).nonzero()[:, 0].tolist()
    points = points[kept[:_MAX_MODES]]
    bands = {column: ends[is_narrow[:, column], column] for column in columns}
    return FailureModes(_values_of_s(states, points), points, bands)


@dataclass(frozen=True, eq=False)
class _Runs(PerDesign):
    """`n` runs, each with one limit-state function and its linear approximation at that design."""

    states: LimitStates
    x: Tensor
    scores: Tensor  # n x d_s column scores
    functions: Tensor  # the index of each run's function
    intercepts: Tensor
    slopes: Tensor  # n x d_s
    spreads: Tensor  # the approximation's standard deviation over S

    def values(self, scores: Tensor) -> Tensor:
        """Each run's function at `n x t x d_s` column scores."""
        values = self.states.by_component(self.x, _values_of_s(self.states, scores)).amax(0)
        return values[self.functions, torch.arange(len(self.x))]

    def residuals(self, scores: Tensor) -> Tensor:
        """How far that is above the linear approximation."""
        linear = self.intercepts[:, None] + (scores * self.slopes[:, None]).sum(-1)
        return self.values(scores) - linear


def _values_of_s(states: LimitStates, scores: Tensor) -> Tensor:
    return states.predictive.law.at_column_scores(scores).clamp(*states.predictive.reach)


def _unexplained_runs(states: LimitStates) -> _Runs | None:
    """The runs that are well above the linear approximation, the highest first."""
    predictive = states.predictive
    law, problem = predictive.law, predictive.problem
    if not len(predictive.train_X) or not problem.law.dim:
        return None
    x = predictive.train_X[:, : problem.design_dim]
    scores = law.column_scores(predictive.train_X[:, problem.space.of_s])
    steps = _SLOPE_STEP * torch.eye(law.dim, dtype=torch.double)
    axes = torch.cat([steps, -steps, 0 * steps[:1]])
    on_axes = states.values(x, _values_of_s(states, axes))
    slopes = (on_axes[..., : law.dim] - on_axes[..., law.dim : -1]) / (2 * _SLOPE_STEP)
    # The median is robust to a mode that one of these points happens to lie in.
    middles = (on_axes[..., : law.dim] + on_axes[..., law.dim : -1]) / 2
    intercepts = torch.cat([middles, on_axes[..., -1:]], dim=-1).median(-1).values
    values = states.by_component(x, _values_of_s(states, scores)[:, None]).amax(0)[..., 0]
    # Where the response is flat in S, its range over the runs sets the scale.
    spreads = ((slopes @ law.column_correlation) * slopes).sum(-1).sqrt()
    spreads = spreads.hypot(0.01 * values.std(-1, correction=0, keepdim=True)).clamp_min(1e-100)
    residuals, functions = ((values - intercepts - (slopes * scores).sum(-1)) / spreads).max(0)

    rows = residuals.argsort(descending=True, stable=True)
    rows = rows[residuals[rows] > _LEAST_RESIDUAL]
    if not len(rows):
        return None
    # Ranks that lie ever farther apart keep one strong mode from crowding out the others.
    if len(rows) > _MAX_RUNS:
        ranks = torch.arange(_MAX_RUNS)
        rows = rows[ranks + (len(rows) - _MAX_RUNS) * ranks**2 // (_MAX_RUNS - 1) ** 2]
    own = functions[rows], rows
    return _Runs(states, x[rows], scores[rows], own[0], intercepts[own], slopes[own], spreads[own])


def _reset_irrelevant_inputs(runs: _Runs) -> Tensor:
    """The runs' column scores, with each set to 0 if most of the residual then remains."""
    points, rows = runs.scores, torch.arange(len(runs.x))
    is_reset = torch.eye(points.shape[1], dtype=torch.bool)
    # The inputs are reset in order of their effect alone, the least first.
    order = runs.residuals(points[:, None] * ~is_reset).argsort(dim=-1, descending=True)
    is_kept = is_reset[order].cumsum(1) == 0
    tries = torch.cat([points[:, None], points[:, None] * is_kept], dim=1)
    residuals = runs.residuals(tries)
    is_enough = residuals[:, 1:] >= _KEPT_RESIDUAL * residuals[:, :1]
    return tries[rows, is_enough.cumprod(-1).sum(-1)]


def _scan_inputs(runs: _Runs, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `n x d_s`: where half of the residual is lost, below and above; and the local slopes."""
    count, dim = points.shape
    offsets = torch.stack([-_OFFSETS, _OFFSETS])
    moves = torch.eye(dim, dtype=torch.double)[:, None] * offsets.flatten()[:, None]
    moves = torch.cat([points.new_zeros(1, dim), moves.flatten(0, 1)])
    residuals = runs.residuals(points[:, None] + moves)
    along = residuals[:, 1:].view(count, dim, *offsets.shape)
    reaches = _OFFSETS.where(along < residuals[:, :1, None, None] / 2, torch.inf).amin(-1)
    step = len(_OFFSETS) // 2 + 1
    slopes = runs.slopes + (along[..., 1, step] - along[..., 0, step]) / (2 * _OFFSETS[step])
    return points - reaches[..., 0], points + reaches[..., 1], slopes


def _design_points(
    correlation: Tensor, points: Tensor, is_held: Tensor, slopes: Tensor, beta: Tensor
) -> Tensor:
    """The `n x t x d_s` design points of linear functions, given the held columns of `points`."""
    precisions = 1e9 * is_held.double()
    covariance = torch.linalg.inv(torch.linalg.inv(correlation) + precisions.diag_embed())
    means = (precisions * points)[:, None] @ covariance
    slopes = torch.nn.functional.normalize(slopes * ~is_held[:, None], dim=-1, eps=1e-300)
    moves = slopes @ covariance
    lengths = (moves * slopes).sum(-1, keepdim=True).clamp_min(1e-12).sqrt()
    return means + beta[:, None, None] * moves / lengths


def _distinct(points: Tensor, reach: Tensor, rows: Tensor) -> Tensor:
    """Those of the rows whose points are not within the reach of an earlier one."""
    gaps = (points[:, None] - points) / reach[:, None].minimum(reach)
    is_near = (gaps.norm(dim=-1) < 1).tolist()
    kept: list[int] = []
    for row in rows.tolist():
        if not any(is_near[row][earlier] for earlier in kept):
            kept.append(row)
    return torch.tensor(kept, dtype=torch.long)
