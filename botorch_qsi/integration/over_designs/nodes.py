"""The nodes of a grid's designs, and what a few sample paths say about them.

Most nodes of a good model are on one side of the limit on every path, whatever is observed. They
count only by their total weight, so they are pooled. A look-ahead then costs far less.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.fantasies.counting import CountingRule
from botorch_qsi.fantasies.paths import MixturePaths
from botorch_qsi.integration.over_uncertain.margins import PerDesign
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.utils.points import in_chunks

_NUM_PATHS, _PRECISION = 64, 0.02  # only a sampling weight and the pooling rest on these
_SETTLED = 3.5  # deviations from the limit, which one path in 4000 crosses
_FEWEST_NODES = 16  # which leaves a grid enough points for its candidates
_SERVED_SHARE = 0.9  # of the designs keep every node that is in doubt; the rest, the most doubtful


@dataclass(frozen=True, eq=False)
class Nodes(PerDesign):
    """Values of S for each of `n` designs, on one requirement.

    Attributes:
        s: `n x n_s x d_s`.
        weights: Their `n x n_s` probabilities.
        shifts: `n x h` amounts that are added to the excesses.
    """

    s: Tensor
    weights: Tensor
    shifts: Tensor

    def on_paths(
        self, predictive: Predictive, x: Tensor, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """A rough π of each design, and `n x n_s` scores of its nodes, positive outside C's box.

        A score is in the deviations of whichever member leaves it nearest 0.
        """
        points, num_s = predictive.points(x, self.s), self.s.shape[1]
        paths = MixturePaths(predictive, _NUM_PATHS, num_s, _PRECISION, rng)

        def serve(rows: Tensor) -> Tensor:
            members = [*paths.of_members(points[rows], self.shifts[rows])]
            rule = CountingRule(
                self.weights[rows], predictive.alpha, predictive.region.is_complement
            )
            membership = rule.membership(torch.cat([part.excesses() for part in members], dim=-1))
            each = torch.stack([(part.means / part.deviations).amax(1)[..., 0] for part in members])
            scores = torch.zeros_like(each[0]).clamp(*each.aminmax(dim=0))
            return torch.cat([membership[:, None], scores], dim=-1)

        both = in_chunks(serve, torch.arange(len(x)), num_s * len(predictive.train_X) // 4)
        return both[:, 0], both[:, 1:]

    def pooled(self, scores: Tensor, count: int) -> Nodes:
        """The `count` most doubtful nodes. The last two stand for all the rest, on either side."""
        if count >= scores.shape[1]:
            return self
        doubtful = scores.abs().where(self.weights > 0, torch.inf).argsort(stable=True)
        doubtful = doubtful[:, : count - 2]
        rest = self.weights.scatter(1, doubtful, 0.0)
        sides = torch.stack([(rest * (scores > 0)).sum(-1), (rest * (scores <= 0)).sum(-1)], -1)
        kept = torch.cat([doubtful, torch.stack([scores.argmax(-1), scores.argmin(-1)], -1)], -1)
        s = self.s.gather(1, kept[..., None].expand(-1, -1, self.s.shape[-1]))
        return replace(self, s=s, weights=torch.cat([self.weights.gather(1, doubtful), sides], -1))


def num_in_doubt(scores: Tensor) -> int:
    """How many nodes `Nodes.pooled` must keep, for these `n x n_s` scores."""
    counts = (scores.abs() < _SETTLED).sum(-1).double()
    return max(_FEWEST_NODES, int(counts.quantile(_SERVED_SHARE)) + 2)
