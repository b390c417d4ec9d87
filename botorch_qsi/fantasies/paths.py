"""Sample paths of ξ(x, ·) on a grid, from one low-rank factor per x.

π(x) involves no covariance between different x, so none is ever computed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.gp.latent import GridPosterior
from botorch_qsi.predictive.member import Member, mix
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.utils.points import CHUNK_VALUES, sobol

MAX_RANK = 256  # of a factor; only a user's own grid has more nodes
_SOBOL_COORDINATES = 12  # beyond these, so few Sobol' points are no more even than random ones


def standard_normals(shape: tuple[int, int], num_paths: int, rng: np.random.Generator) -> Tensor:
    """`m x r x P` draws in antithetic pairs; quasi-random in the first, weightiest rows."""
    (num_latents, rank), half = shape, (num_paths + 1) // 2
    draws = torch.from_numpy(rng.standard_normal((rank * num_latents, half)))
    leading = min(_SOBOL_COORDINATES, len(draws))
    draws[:leading] = torch.special.ndtri(sobol(half, leading, rng)).T
    draws = torch.cat([draws, -draws], dim=-1)[:, :num_paths]
    return draws.view(rank, num_latents, num_paths).transpose(0, 1).contiguous()


class Factor(NamedTuple):
    """`rows' rows` is each block's covariance; `rows` is triangular on the pivots' columns."""

    rows: Tensor  # n_x x r x n_s
    pivots: Tensor  # n_x x r, with -1 for the zero rows past a block's rank


class GridPaths:
    """The posterior of every latent on a grid, with paths `mean + factor' draws`.

    A factor may miss the share `precision` of a point's variance, and more where C's edge is far.

    Args:
        member: The Gaussian model.
        points: `n_x x n_s x d`: each design with its values of S.
        draws: `m x r x P` standard normal draws.
        precision: See above.
        shifts: `n_x x h` amounts that are added to the excesses.

    Attributes:
        posteriors: Each latent's posterior on the grid.
        factors: Each latent's factor.
        draws: Each latent's `r x P` standard normal draws.
        means: `n_x x h x n_s x 1` means of the excesses.
        deviations: Their standard deviations, in the same shape.
        centred: Their `n_x x h x n_s x P` paths, less the means, in float32.
    """

    def __init__(
        self,
        member: Member,
        points: Tensor,
        draws: Tensor,
        precision: float = 2e-4,
        shifts: Tensor | None = None,
    ) -> None:
        self.posteriors, gaps, means, deviations = member.on_grid(points, shifts)
        self.factors = [
            _factor(posterior, gap, draws.shape[1], precision)
            for posterior, gap in zip(self.posteriors, gaps, strict=True)
        ]
        self.draws = [
            rows[: factor.rows.shape[1]] for rows, factor in zip(draws, self.factors, strict=True)
        ]
        paths = [
            factor.rows.float().mT @ normals.float()
            for factor, normals in zip(self.factors, self.draws, strict=True)
        ]
        self.centred = mix(member.normals, paths).transpose(0, 1)
        self.means = means.transpose(0, 1)[..., None]
        self.deviations = deviations.transpose(0, 1)[..., None]

    def excesses(self) -> Tensor:
        """The `n_x x h x n_s x P` paths of the excesses."""
        return self.centred + self.means.float()


class MixturePaths:
    """Equally likely paths of a whole model. Its members share them by weight.

    Args:
        predictive: The model.
        num_paths: Their number, P.
        num_s: The most values of S in a block.
        precision: As in `GridPaths`.
        rng: The source of the draws, which all blocks share.
    """

    def __init__(
        self,
        predictive: Predictive,
        num_paths: int,
        num_s: int,
        precision: float,
        rng: np.random.Generator,
    ) -> None:
        self._predictive, self._precision = predictive, precision
        shape = len(predictive.lead.latents), min(MAX_RANK, num_s)
        counts = zip(predictive.members, predictive.share_out(num_paths), strict=True)
        self._draws = [(member, standard_normals(shape, n, rng)) for member, n in counts if n]

    def of_members(self, points: Tensor, shifts: Tensor | None = None) -> Iterator[GridPaths]:
        """Each member's `P_k` paths at `n_x x n_s x d` points."""
        for member, draws in self._draws:
            moved = None if shifts is None else self._predictive.shifts_for(member, shifts)
            yield GridPaths(member, points, draws, self._precision, moved)


def _factor(posterior: GridPosterior, gaps: Tensor, max_rank: int, precision: float) -> Factor:
    from botorch_qsi.fantasies.compiled.factor_loop import factor_blocks
    from botorch_qsi.utils.compiled import run_in_threads

    num_x, num_s = posterior.variance.shape
    # A point three deviations from every limit may be drawn half as precisely, and so on.
    tolerances = precision * (posterior.variance + (gaps / 3).square())
    tolerances = tolerances.clamp(max(posterior.rounding, 1e-250), 1e250)
    rows = torch.from_numpy(np.zeros((num_x, min(max_rank, num_s), num_s)))
    pivots = torch.full(rows.shape[:2], -1)
    step = max(1, CHUNK_VALUES // 2 // num_s**2)
    for start in range(0, num_x, step):
        part = slice(start, start + step)
        blocks = posterior.blocks(part)
        tensors = (blocks, tolerances[part], rows[part], pivots[part])
        arrays = [tensor.contiguous().numpy() for tensor in tensors]
        run_in_threads(factor_blocks, len(blocks), 8 * blocks.numel(), *arrays)
    rank = max(1, int((pivots >= 0).sum(-1).max()))
    return Factor(rows[:, :rank], pivots[:, :rank])
