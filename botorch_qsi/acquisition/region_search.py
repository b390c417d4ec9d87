"""For one fixed design, the search for a second failure region.

A smooth model is often sure that nothing fails in a direction where it has no run. So some runs
go there whatever it says. In normal scores z, an unknown way to fail is about a half-space
a'z >= b, and any run in it that passes rules it out. The search draws many directions a, with b
such that each half-space would add a tenth to τ, and runs the points that rule out the most.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.problem.requirement import RAREST_FAILURE
from botorch_qsi.utils.points import distances, sobol

_NUM_DIRECTIONS = 512  # which give the share that is left open to about 0.01
_NUM_INNER = 128  # points nearer the centre, for a region that is no half-space but an island
_LEAST_SHARE = 0.1  # of τ. A region that adds less is within the usual tolerance
_OPEN_SHARE = 0.1  # of such least regions may stay open. Larger ones are far better covered
_GAP_WORTH = 0.01  # as a share of the half-spaces: once none is open, the widest gap wins
_TURNS = 3  # one run in so many searches; all but one do, while τ is otherwise known
_KNOWN = 0.15**2  # the bound on the relative variance of τ, which is about thrice too wide
_BONUS = 2.0  # above any value of a criterion, which is a share
_BONUS_REACH = 0.01  # the distance in the unit cube at which the bonus has halved


class RegionSearch:
    """The search for failure regions that the model does not know.

    Args:
        predictive: The model.
        taus: Its E[τ] for each requirement.
    """

    def __init__(self, predictive: Predictive, taus: Tensor) -> None:
        self._predictive, self._problem = predictive, predictive.problem
        dim, rng = self._problem.law.dim, np.random.default_rng(0)
        # A few inputs lead most ways to fail, so the coordinates get uneven sizes.
        normals, sizes = torch.special.ndtri(sobol(_NUM_DIRECTIONS, 2 * dim, rng)).chunk(2, -1)
        self._directions = torch.nn.functional.normalize(normals * (sizes / 2).exp(), dim=-1)
        self._offsets = -torch.special.ndtri(_LEAST_SHARE * taus.clamp_min(RAREST_FAILURE))
        # A farther run is in more half-spaces, but says less about the model where the mass is. At
        # this radius it is in a quarter of them with 2 inputs, and in a fiftieth with 100.
        radii = self._offsets * (dim + 1) ** (1 / 3)
        inner = radii.max() * torch.from_numpy(rng.random((_NUM_INNER, 1)))
        scores = [radius * self._directions for radius in radii]
        s = self._problem.law.from_column_scores(
            torch.cat([*scores, inner * self._directions[:_NUM_INNER]])
        )
        self._points = self._problem.space.snap(self._problem.space.at_last_level(s)).unique(dim=0)
        self._point_scores = self._scores(self._points)
        self._rules_out = self._ruled_out_by(self._points)
        # Other half-spaces lie in a known region, or beyond the law's range.
        self._can_test = self._rules_out.any(0)
        runs = self._problem.space.at_last_level(predictive.train_X)
        self._has_failed = any(
            (part.probability(runs) > 0.5).any() for part in predictive.by_requirement
        )

    def open_share(self, taken: Tensor) -> float:
        """The share of half-spaces that `n x d` points leave open, at the worst requirement."""
        return (self._open(taken).sum(-1) / self._can_test.sum(-1).clamp_min(1)).max().item()

    def is_done(self, taken: Tensor) -> bool:
        return self.open_share(taken) <= _OPEN_SHARE

    def offers(self, taken: Tensor, count: int) -> Tensor:
        """At most `count x d` points to run next, each the best once those before it are run."""
        is_open, gaps = self._open(taken), self._gaps(taken, self._scores(taken))
        rules_out = self._rules_out.flatten(1).double()
        rows: list[int] = []
        while len(rows) < count and gaps.max() > 0:
            rows.append(row := int(self._worth(rules_out, is_open, gaps).argmax()))
            is_open = is_open & ~self._rules_out[row]
            gaps = gaps.minimum(self._gaps(self._points[row, None], self._point_scores[row, None]))
        return self._points[rows]

    def bonus(self, X: Tensor, taken: Tensor, variance_bound: Tensor) -> Tensor:
        """What `batch x q x d` points add to a criterion, if it is the search's turn among them.

        It peaks at each point of the search, the higher the more that point would rule out.
        """
        turns = [(len(taken) + i) % _TURNS for i in range(X.shape[-2])]
        is_urgent = not self._has_failed or (variance_bound < _KNOWN and not self.is_done(taken))
        if 0 not in turns and not (is_urgent and 1 in turns):
            return X.new_zeros(X.shape[:-2])
        gaps = self._gaps(taken, self._scores(taken))
        worth = self._worth(self._rules_out.flatten(1).double(), self._open(taken), gaps)
        away = self._problem.space.distances(X.flatten(0, -2).cpu().double(), self._points)
        peaks = _BONUS * worth / worth.max().clamp_min(1e-300) / (1 + away / _BONUS_REACH)
        return peaks.view(*X.shape[:-2], -1).amax(-1).to(X)

    def _worth(self, rules_out: Tensor, is_open: Tensor, gaps: Tensor) -> Tensor:
        shares = rules_out @ is_open.flatten().double() / _NUM_DIRECTIONS
        return (shares + _GAP_WORTH * gaps / gaps.max().clamp_min(1e-300)) * (gaps > 0)

    def _open(self, taken: Tensor) -> Tensor:
        return self._can_test & ~self._ruled_out_by(taken).any(0)

    def _ruled_out_by(self, X: Tensor) -> Tensor:
        """`n x k x directions`: whether each point is in each half-space, and passes."""
        passes = torch.stack(
            [part.probability(X) < 0.5 for part in self._predictive.by_requirement]
        )
        is_inside = (self._scores(X) @ self._directions.T)[:, None] >= self._offsets[:, None]
        return is_inside & (passes & self._problem.space.is_last_level(X)).T[..., None]

    def _gaps(self, taken: Tensor, scores: Tensor) -> Tensor:
        """From each of the search's points to the nearest one taken. Categories differ by name."""
        by_score = distances(self._point_scores, scores) / (2 * self._offsets.max())
        gaps = by_score.hypot(self._problem.space.distances(self._points, taken))
        return gaps.amin(-1) if len(taken) else gaps.new_ones(len(gaps))

    def _scores(self, X: Tensor) -> Tensor:
        """The independent normal scores of `n x d` points."""
        law = self._problem.law
        pairs = zip(law.columns, X.T.numpy()[: law.dim], strict=True)
        scores = torch.from_numpy(np.column_stack([each.scores_of(x) for each, x in pairs]))
        return scores @ torch.linalg.inv(law.correlate(torch.eye(law.dim, dtype=torch.double)))
