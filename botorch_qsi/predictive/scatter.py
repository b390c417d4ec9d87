"""A run's own randomness, as further inputs that nobody can set.

Each latent that scatters gets a standard normal score ε. With those scores fixed, the simulator is
deterministic, so the sums over S serve as they are: they only have more inputs. A *point* of the
sums is a row, followed by the scores. A bare row stands for the median run, where every ε is 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.models.gp.latent import GridPosterior, Latent, Readings
from botorch_qsi.predictive.outputs import ModelOutput
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.inputs.joint_law import Law
from botorch_qsi.utils.points import sobol

_NUM_LISTED = 2**15  # values that a short list of S grows to, once each gets several scores
_NUM_NODES = 256  # likewise for the grid of a look-ahead, which needs τ only roughly
_WIDENING = 1.6  # of those scores' law, so that a tail of 1e-6 still holds dozens of them


class LawWithScatter:
    """The law of S, then the `k` scores. It has what the sums use of `Law`.

    Args:
        law: That of S, which is independent of the scores.
        correlation: `k x k`, of the scores: the outputs of one run scatter together.
    """

    def __init__(self, law: Law, correlation: Tensor) -> None:
        self.of_s, self._root = law, torch.linalg.cholesky(correlation)
        self.marginals, self.categories = law.marginals, law.categories
        self.num_own = len(correlation)
        self.dim, self.num_scores = law.dim + self.num_own, law.num_scores + self.num_own

    def from_scores(self, scores: Tensor) -> Tensor:
        """`... x dim` values, from `... x num_scores` independent standard normal scores."""
        if not self.num_own:
            return self.of_s.from_scores(scores)
        of_s, own = scores.split([self.of_s.num_scores, self.num_own], dim=-1)
        s = self.of_s.from_scores(of_s) if self.of_s.dim else of_s
        return torch.cat([s, own @ self._root.T], dim=-1)

    def column_scores(self, s: Tensor) -> Tensor:
        """As in `Law`, for `n` values of S alone. Their own scores are those of the median run."""
        return torch.nn.functional.pad(self.of_s.column_scores(s), (0, self.num_own))

    def at_column_scores(self, scores: Tensor) -> Tensor:
        """`... x dim` values, from as many column scores."""
        of_s, own = scores.split([self.of_s.dim, self.num_own], dim=-1)
        return torch.cat([self.of_s.at_column_scores(of_s), own], dim=-1)

    @cached_property
    def column_correlation(self) -> Tensor:
        return torch.block_diag(self.of_s.column_correlation, self._root @ self._root.T)

    @cached_property
    def score_directions(self) -> Tensor:
        """`p x p` unit rows, which turn the independent scores into the correlated ones."""
        identity = torch.eye(self.of_s.num_scores, dtype=torch.double)
        return torch.block_diag(self.of_s.correlate(identity).T, self._root)

    def independent_scores(self, column_scores: Tensor) -> Tensor:
        """The `n x p` scores behind `n x dim` column scores. Scenarios go by their first column."""
        of_s, own = column_scores.split([self.of_s.dim, self.num_own], dim=-1)
        correlated = torch.cat([of_s[:, : self.of_s.num_scores], own], dim=-1)
        return torch.linalg.solve(self.score_directions, correlated.T).T

    def nodes(self, s: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`... x n_s` nodes of this law. If they hold only S, each gets a few scores."""
        if s.shape[-1] == self.dim or not self.num_own:
            return s[..., : self.dim], weights
        repeats = math.ceil(_NUM_NODES / s.shape[-2])
        s, weights = s.repeat_interleave(repeats, -2), weights.repeat_interleave(repeats, -1)
        normals = torch.special.ndtri(sobol(s.shape[-2], self.num_own, np.random.default_rng(0)))
        scores = (normals @ self._root.T).expand(*s.shape[:-1], -1)
        return torch.cat([s[..., : self.of_s.dim], scores], dim=-1), weights / repeats

    def listed(self, s: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """A weighted list of this law's values, from one of S."""
        if not self.num_own:
            return s, weights
        repeats = math.ceil(_NUM_LISTED / len(s))
        normals = torch.special.ndtri(
            sobol(repeats * len(s), self.num_own, np.random.default_rng(0))
        )
        widening = _WIDENING ** (1 / math.sqrt(self.num_own))
        ratios = (normals.square().sum(-1) * (1 - widening**2) / 2).view(len(s), -1).softmax(-1)
        if repeats < 256:  # so few scores for each value cannot make up for being widened
            widening, ratios = 1.0, torch.full_like(ratios, 1 / repeats)
        values = torch.cat([s.repeat_interleave(repeats, 0), widening * normals @ self._root.T], -1)
        return values, (weights[:, None] * ratios).flatten()


@dataclass(frozen=True, eq=False)
class AtScore(Latent):
    """A latent at the points of the sums. It reads a row, and its own score if it has one.

    Attributes:
        latent: The model's own.
        dim: The number of columns in a row.
        column: Where its score is; `None` if it does not scatter.
        variance: Gives the variance of a normal scatter at `... x d` rows. `None` if the latent
            knows the law of its scatter, and so takes the score itself.
    """

    latent: Latent
    dim: int
    column: int | None
    variance: Callable[[Tensor], Tensor] | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "train_X", self.latent.train_X)
        object.__setattr__(self, "takes_score", self.latent.takes_score)
        object.__setattr__(self, "scale", self.latent.scale)

    def _own(self, X: Tensor) -> Tensor:
        if self.variance is not None or self.column is None or X.shape[-1] == self.dim:
            return X[..., : self.dim]
        return torch.cat([X[..., : self.dim], X[..., self.column, None]], dim=-1)

    def _shift(self, X: Tensor) -> Tensor | float:
        if self.variance is None or self.column is None or X.shape[-1] == self.dim:
            return 0.0
        return self.variance(X[..., : self.dim]).sqrt() * X[..., self.column]

    def mean(self, X: Tensor) -> Tensor:
        return self.latent.mean(self._own(X)) + self._shift(X)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.latent.marginals(self._own(X))
        return mean + self._shift(X), variance

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self.latent.joint(self._own(X))
        return mean + self._shift(X), covariance

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self.latent.covariance(self._own(A), self._own(B))

    def on_grid(self, points: Tensor) -> GridPosterior:
        posterior = self.latent.on_grid(self._own(points))
        return replace(
            posterior,
            mean=posterior.mean + self._shift(points),
            covariance=lambda X: posterior.covariance(self._own(X)),
        )

    def noise(self, X: Tensor) -> Tensor:
        return self.latent.noise(X)

    def _fantasy_noise(self, X: Tensor) -> Tensor:
        return self.latent._fantasy_noise(X)

    def readings(self, X: Tensor) -> Readings:
        readings = self.latent.readings(X)
        if self.column is None or readings.points.shape[-1] == self.dim:
            return readings
        rows, scores = readings.points.split([self.dim, 1], dim=-1)
        scores = scores.expand(*scores.shape[:-1], self.column + 1 - self.dim)
        return readings._replace(points=torch.cat([rows, scores], dim=-1))

    def scatter_at(self, X: Tensor) -> Tensor | float:
        if self.column is None or X.shape[-1] > self.dim:
            return 0.0
        return (self.variance or self.latent.noise)(X)

    def aimed_at(self, limits: Tensor) -> Latent:
        return replace(self, latent=self.latent.aimed_at(limits))


def _fine_scatter(latent: Latent, X: Tensor) -> Tensor:
    return X.new_full(X.shape[:-1], latent.scatter)


def with_scores(
    members: list[list[ModelOutput]], problem: QSIProblem
) -> tuple[list[list[ModelOutput]], list[int]]:
    """The members, at the points of the sums; and which of their outputs have a score there.

    In a stochastic problem all do, and the noise of a Gaussian model is its scatter.
    """
    scattering = [
        j
        for j, choices in enumerate(zip(*members, strict=True))
        if problem.stochastic or any(output.latent.scatter for output in choices)
    ]
    if not problem.stochastic and any(output.latent.takes_score for output in members[0]):
        raise ValueError("`model` was fitted with `stochastic=True`, but `problem` is without it.")
    if not scattering:
        return members, []

    def at_score(j: int, latent: Latent) -> AtScore:
        column = problem.dim + scattering.index(j) if j in scattering else None
        variance = latent.noise if problem.stochastic else partial(_fine_scatter, latent)
        return AtScore(latent, problem.dim, column, None if latent.takes_score else variance)

    return [
        [output._replace(latent=at_score(j, output.latent)) for j, output in enumerate(member)]
        for member in members
    ], scattering
