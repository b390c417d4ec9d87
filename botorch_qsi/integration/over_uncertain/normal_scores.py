"""Importance sampling of S for each design, in the space of its `p` independent normal scores.

The rare event is likeliest around the *design points*: where a limit-state function is highest on
the sphere of radius β. They are found as in inverse FORM [Wu1990]. The sample is a defensive
mixture [Owen2000] of normal distributions: around those points, around the design points of the
failure modes that the runs show, the distribution of S itself, and a wider one.

References

.. [Wu1990] Y.-T. Wu, H. Millwater and T. Cruse. Advanced probabilistic structural analysis method
    for implicit performance functions. AIAA Journal.
.. [Owen2000] A. Owen and Y. Zhou. Safe and effective importance sampling. JASA.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_qsi.integration.over_uncertain.failure_modes import FailureModes
from botorch_qsi.integration.over_uncertain.limit_states import LimitStates
from botorch_qsi.integration.over_uncertain.margins import Margins
from botorch_qsi.integration.over_uncertain.strata import Strata, with_each_name
from botorch_qsi.utils.inference import outside_inference_mode
from botorch_qsi.utils.points import sobol

SAMPLE_SIZES = (128, 512, 2048, 8192, 32768)  # tried in turn, each on the designs still in doubt
NUM_BLOCKS = 8  # parts of a sample that each estimate the sum, and so show its error
# The mixture's equal components. Those that are not shifted bound every weight.
NUM_SHIFTED, _NUM_PLAIN, _NUM_WIDE = 12, 2, 2
_NUM_COMPONENTS = NUM_SHIFTED + _NUM_PLAIN + _NUM_WIDE
_LEAST_WIDTH = 1.3  # of the wide components, so that they differ from the plain ones
_LEAST_PILOT_PAIRS = 10  # to see curvature; and 4 more than the scores, to leave residuals
_DIFFERENCE_STEP = 0.3  # long enough to pass over the ripples of a rough model
_RARE_BETA = 2.7  # past this the plain components miss a second mode, so the search goes further
_FARTHEST_SCORE = 7.0  # the laws are tabulated only a little beyond this


@lru_cache(64)
@outside_inference_mode
def _normals(size: int, dim: int, seed: int = 0) -> Tensor:
    """`size x dim`, stored by columns, as the compiled loop reads them."""
    return torch.special.ndtri(sobol(size, dim, np.random.default_rng(seed))).T.contiguous().T


def _unit(vectors: Tensor) -> Tensor:
    """Scaled to length 1. The zero vector becomes the diagonal."""
    vectors = vectors / vectors.abs().amax(-1, keepdim=True).clamp_min(1e-300) + 1e-12
    return vectors / vectors.norm(dim=-1, keepdim=True)


class ScoreSampler:
    """Values of S for each design, for any law.

    Attributes:
        sizes: The sample sizes to try in turn.
        num_pilots: The number of fixed values of S behind a quick margin.
        strata: The parts of S that get more than their share of the draws.
    """

    sizes: tuple[int, ...] = SAMPLE_SIZES

    def __init__(self, states: LimitStates, modes: FailureModes, seed: int = 0) -> None:
        self._states, self._law, self._seed = states, states.predictive.law, seed
        self._modes, self.strata = modes, Strata(self._law, modes.bands)
        self._mode_centres = self.strata.centred(self._law.independent_scores(modes.column_scores))
        dim = self._law.num_scores
        # The pilots are the origin, and opposite pairs that fill a ball a little beyond both β and
        # the typical distance √p. Their directions are made orthogonal, to fit a plane well.
        num_pairs = max(_LEAST_PILOT_PAIRS, dim + 4)
        reach = 1.1 * max(states.beta + 0.4, math.sqrt(dim))
        radii = reach * (torch.arange(1.0, num_pairs + 1).double() / num_pairs) ** (1 / dim)
        left, _, right = torch.linalg.svd(_normals(num_pairs, dim), full_matrices=False)
        spokes = _unit(left @ right) * radii[:, None]
        self._pilots = torch.cat([0 * spokes[:1], spokes, -spokes])
        self.num_pilots = len(self._pilots)
        self._least_squares = torch.linalg.pinv(self._pilots).T
        self._pilot_values, self._mean_square = self.values(self._pilots), radii.square().mean()
        # The wide components reach the radius beyond which the law has only the target's mass.
        self._chi_square = float(special.chdtri(dim, states.target))
        self._width = max(_LEAST_WIDTH, math.sqrt(self._chi_square / dim))

    def values(self, scores: Tensor) -> Tensor:
        """The `... x d_s` values of S at `... x p` scores."""
        return self._law.from_scores(scores).clamp_(*self._states.predictive.reach)

    def _fit_planes(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `k x n x ...`: each function at the pilots, its plane's gradient, the residuals."""
        values = self._states.values(x, self._pilot_values)
        centred = values - values[..., 1:].mean(-1, keepdim=True)
        gradients = centred @ self._least_squares
        return values, gradients, centred - gradients @ self._pilots.T

    def margins(self, x: Tensor) -> Margins:
        """Each function at its plane's design point. The error is how far it is from a plane."""
        values, gradients, residuals = self._fit_planes(x)
        (num_modes, _, dim), beta = gradients.shape, self._states.beta
        design_points = beta * _unit(gradients).transpose(0, 1)
        # The model's deviation is averaged with two points nearby, in case a run lies just here.
        nearby = torch.cat([0 * self._pilots[:1], _normals(2, dim, 1) * min(0.7, 2 / dim**0.5)])
        s = self.values(design_points[:, :, None] + nearby)
        means, deviations = self._states.own_moments(x, s)
        # Curvature across the design point's direction moves the quantile, as in SORM.
        curvature = -residuals[..., 0] / self._mean_square
        quantiles = means[..., 0] + (dim - 1) * curvature
        # The error adds three signs of curvature: the residuals' scatter, the plane's miss at the
        # design point, and the most that a bowl could add. Their factors are rules of thumb.
        slopes = gradients.norm(dim=-1)
        miss = means[..., 0] - values[..., 0] - beta * slopes
        errors = 1.5 * residuals[..., 1:].norm(dim=-1) / math.sqrt(self.num_pilots - dim - 2)
        errors += 0.5 * miss.abs() + 0.5 * self._chi_square * curvature.abs()
        renamed = with_each_name(self._law, s[:, :, 0])
        if renamed.shape[-2] > 1:  # any name may be the one that decides
            by_name = self._states.values(x, renamed.flatten(1, 2)).unflatten(-1, (num_modes, -1))
            errors += (by_name - by_name[..., :1]).relu().amax((-1, -2))
        spreads = values.std(-1) / (self._mean_square / dim).sqrt()
        deviations = deviations.mean(-1)
        errors += self._states.union_error(quantiles + errors, deviations, slopes.maximum(spreads))
        return Margins.of(quantiles, deviations, errors, spreads, sign=self._states.sign)

    def _design_points(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`n x c x p` local optima; at each, the function's value and its change in one score."""
        values, gradients, residuals = self._fit_planes(x)
        beta, num_modes = self._states.beta, len(values)
        is_rare = beta > _RARE_BETA
        num_highest, num_above, num_steps = (2, 5, 3) if is_rare else (1, 1, 1)
        # Searches start from each plane, from the highest pilots, and from the pilots that lie
        # farthest above the plane, which is how a second way to fail shows.
        highest, leader = values[..., 1:].max(0)
        above = residuals[..., 1:].gather(0, leader[None])[0]
        picks = torch.cat([highest.topk(num_highest)[1], above.topk(num_above)[1]], dim=-1)
        points = torch.cat([beta * _unit(gradients).transpose(0, 1), self._pilots[1:][picks]], 1)
        modes = torch.cat([torch.arange(num_modes).expand(len(x), -1), leader.gather(1, picks)], 1)

        def followed(values: Tensor) -> Tensor:
            """Of all functions at each search's points, the one that it follows."""
            values = values.view(num_modes, *modes.shape, -1)
            return values.gather(0, modes[None, ..., None].expand_as(values[:1]))[0]

        stencil = _DIFFERENCE_STEP * torch.eye(points.shape[-1] + 1, dtype=torch.double)[:, 1:]
        for step in range(num_steps):
            s = self.values(points[:, :, None] + stencil).flatten(1, 2)
            near = followed(self._states.values(x, s))
            gradients = (near[..., 1:] - near[..., :1]) / _DIFFERENCE_STEP
            # The last steps go half way: whole ones would swing about on a concave surface.
            is_damped = step > 0 or not is_rare
            points = beta * _unit(_unit(gradients) + _unit(points) * is_damped)
        moments = self._states.moments(x, self.values(points), of_lead=True)
        heights, deviations = (followed(moment)[..., 0] for moment in moments)
        return points, heights, gradients.norm(dim=-1).hypot(deviations)

    def centres(self, x: Tensor) -> Tensor:
        """The `n x 12 x p` centres of the shifted components, shared among the design points."""
        points, heights, slopes = self._design_points(x)
        leads, beta = (heights / slopes).clamp(-30, 30), self._states.beta
        # A third of the centres move to where the function crosses 0, for a τ far from alpha.
        crossings = (1 - leads / beta).clamp(1e-3, _FARTHEST_SCORE / beta)
        if len(self._modes):
            # A known mode gets as much as the best design point, or less if it is lower.
            best = leads.argmax(-1, keepdim=True)
            at_modes = self._states.by_component(x, self._modes.s).amax((0, 1))
            shortfalls = (heights.gather(1, best).clamp_max(0) - at_modes) / slopes.gather(1, best)
            mode_leads = leads.gather(1, best).clamp_max(2) - shortfalls.relu()
            points = torch.cat([points, self._mode_centres.expand(len(x), -1, -1)], dim=1)
            leads = torch.cat([leads, mode_leads], dim=1)
            crossings = torch.cat([crossings, torch.ones_like(mode_leads)], dim=1)
        # In a normal tail, a lead of one score multiplies the probability by exp(β). Shares follow
        # that, times 0.7 as the leads are rough. Searches that ended together split one share.
        num_twins = torch.exp(-torch.cdist(points, points).square() / 4).sum(-1)
        shares = (0.7 * max(beta, 1) * leads.clamp_max(2)).softmax(-1) / num_twins
        levels = (torch.arange(NUM_SHIFTED) + 0.5) / NUM_SHIFTED * shares.sum(-1, keepdim=True)
        picks = torch.searchsorted(shares.cumsum(-1), levels).clamp_max(shares.shape[1] - 1)
        stretch = crossings.gather(1, picks).where(torch.arange(NUM_SHIFTED) % 3 == 1, 1.0)
        chosen = points.gather(1, picks[..., None].expand(-1, -1, points.shape[-1]))
        return stretch[..., None] * chosen

    def draw_scores(self, centres: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """`n x size x p` scores and their weights; `size` is rounded up to a multiple of 128."""
        from botorch_qsi.integration.over_uncertain.drawing_loop import draw_mixture
        from botorch_qsi.utils.compiled import as_arrays, run_in_threads

        (count, _, dim), step = centres.shape, _NUM_COMPONENTS * NUM_BLOCKS
        size = step * math.ceil(size / step)
        # A Householder reflection lays the most even of Sobol's coordinates towards the centre.
        directions = _unit(centres)
        mirrors = torch.cat([directions, directions[:, 1::3]], dim=1)
        mirrors[..., 0] += 1 - 2 * (mirrors[..., 0] < -0.999).double()
        scores, weights = centres.new_empty(count, size, dim), centres.new_empty(count, size)
        arrays = as_arrays(_normals(size, dim, self._seed).T, _unit(mirrors), centres)
        results = scores.numpy(), weights.numpy()
        work = 50 * weights.numel()
        run_in_threads(draw_mixture, count, work, *arrays, _NUM_PLAIN, self._width, *results)
        return self.strata.favour(scores, weights)

    def draw(self, centres: Tensor, size: int) -> tuple[Tensor, Tensor]:
        """`n x size x d_s` values of S, and weights whose sum is 1 on average."""
        scores, weights = self.draw_scores(centres, size)
        return self.values(scores), weights

    def error(self, terms: Tensor) -> Tensor:
        """The standard error of the sum of each row of `n x size` terms."""
        blocks = terms.view(len(terms), _NUM_COMPONENTS, NUM_BLOCKS, -1).sum((1, 3))
        # Together, Sobol' blocks are about 15% more even than independent ones would be.
        by_blocks = 0.85 * math.sqrt(NUM_BLOCKS) * blocks.std(-1)
        # So few blocks can agree by luck. On an indicator, Sobol' points gain at most the fourth
        # root of their number on independent ones.
        return by_blocks.maximum(terms.norm(dim=-1) * terms.shape[1] ** -0.25)
