"""Every quantile of a run, as one Gaussian latent of the inputs x and a normal score ε:

    ξ(x, ε) = h(quantile of Y at the level Φ(ε)) = μ(x) + σ(x) k⁻¹(ε).

It is taken as linear in all weights about their mode. So the doubt about the width, the shape and
the scale counts just as that about the location does, and grows into the tail.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri
from torch import Tensor

from botorch_qsi.models.gp.latent import GridPosterior, Latent, Readings
from botorch_qsi.models.scatter.fields import Field
from botorch_qsi.models.scatter.likelihood import Density
from botorch_qsi.models.scatter.tables import FittedWarp, interpolate
from botorch_qsi.utils.points import in_chunks

_RESIDUALS = np.sinh(np.linspace(-4, 4, 161))  # knots of k's table: dense where it bends
_NUM_HEIGHTS = 200  # knots of h's
_SCORES_READ = torch.tensor([-2.6, -1.7, -0.8, 0.0, 0.8, 1.7, 2.6], dtype=torch.double)
_FARTHEST_READ = 6.0  # no run falls beyond this score
_INFLATION = (
    1.1  # of the deviations, as the kernels and the amplitudes were fitted to the same runs
)
_WIDEST = 6.0  # of log σ, which its trend would pass far beyond the runs


class _Terms(NamedTuple):
    """At `...` points. The covariance is that of `loadings`, plus what μ's features leave out."""

    mean: Tensor
    loadings: Tensor  # ... x p, on independent standard normal errors of the weights
    U: Tensor  # μ's coordinates
    features: Tensor  # and its features


class QuantileLatent(Latent):
    """Points are rows, or rows and their ε. A bare row gives the median.

    Args:
        X: The runs' points.
        location: The field μ.
        log_width: The field log σ.
        density: The posterior at its mode.

    Attributes:
        warp: h.
        run_intervals: The `2 x n` normal scores between which each run fell.
        run_scores: A draw from each of those. They are standard normal if the model is right.
    """

    takes_score = True

    def __init__(self, X: Tensor, location: Field, log_width: Field, density: Density) -> None:
        model, tensor = density.model, torch.from_numpy
        of_location, of_width, of_scale, of_shape = model.split(density.weights)
        self.train_X, self._fields = X, (location, log_width)
        self._expansions = location.expansion(of_location), log_width.expansion(of_width)
        # Each part's rows of a root of the weights' covariance.
        root = solve_triangular(density.root, np.eye(len(density.root)), lower=True).T
        roots = model.split(_INFLATION * root)
        self._roots = tensor(roots[0].copy()), tensor(roots[1].copy())

        slopes, ramps = model.shape.slopes(of_shape), model.shape.ramps(_RESIDUALS)
        steepness = model.shape.bumps(_RESIDUALS) @ slopes
        self._residuals, self._scores = tensor(_RESIDUALS), tensor(ramps @ slopes)
        self._steepness = tensor(steepness)
        self._shape_loadings = tensor(
            -(ramps * slopes) @ model.shape.basis @ roots[3] / steepness[:, None]
        )

        slopes, reach = (
            model.scale.slopes(of_scale),
            model.intervals.position(model.intervals.limits),
        )
        cells = model.scale.cells
        positions = np.union1d(np.linspace(cells[0], cells[-1], _NUM_HEIGHTS), reach)
        positions = positions[np.append(True, np.diff(positions) > 1e-9 * np.ptp(positions))]
        ramps = model.scale.ramps(positions)
        self.warp = FittedWarp.of(model.intervals, tensor(positions), tensor(ramps @ slopes))
        self._scale_loadings = tensor(-(ramps * slopes) @ model.scale.basis @ roots[2])
        self._edges = tensor((model.ramps @ slopes)[~model.intervals.is_open])

        limits = model.scale.ramps(reach) @ slopes
        self._known_heights = torch.cat([self._edges, tensor(limits)]).aminmax()

        self.run_intervals = density.scores
        levels = np.random.default_rng(0).uniform(*ndtr(density.scores))
        self.run_scores = tensor(ndtri(levels.clip(1e-12, 1 - 1e-12)).clip(*density.scores))

    def _read(self, X: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        """Each field's coordinates at the distinct rows, each point's row among them, and its ε."""
        flat, dim = X.reshape(-1, X.shape[-1]), self.train_X.shape[1]
        rows, scores = flat[:, :dim], flat[:, dim] if flat.shape[1] > dim else 0 * flat[:, 0]
        is_new = torch.ones(len(rows), dtype=torch.bool)
        if not X.requires_grad:  # with no uncertain input, a design's points differ only in ε
            is_new[1:] = (rows[1:] != rows[:-1]).any(-1)
        points = self._fields[0].coordinates.scales(rows[is_new])
        return (
            [field.coordinates.of(points) for field in self._fields],
            is_new.cumsum(0) - 1,
            scores,
        )

    def _location_and_width(self, coordinates: list[Tensor], rows: Tensor) -> tuple[Tensor, Tensor]:
        location, log_width = (f(U) for f, U in zip(self._expansions, coordinates, strict=True))
        return location[rows], log_width.clamp(-_WIDEST, _WIDEST).exp()[rows]

    def mean(self, X: Tensor) -> Tensor:
        coordinates, rows, scores = self._read(X)
        location, width = self._location_and_width(coordinates, rows)
        return location + width * interpolate(scores, self._scores, self._residuals)

    def _terms(self, X: Tensor) -> _Terms:
        coordinates, rows, scores = self._read(X)
        location, width = self._location_and_width(coordinates, rows)
        scatter = width * interpolate(scores, self._scores, self._residuals)
        mean, heights = location + scatter, self.warp.heights
        features = [field.features(U) for field, U in zip(self._fields, coordinates, strict=True)]
        loadings = (features[0] @ self._roots[0])[rows]
        loadings = loadings.addcmul(scatter[:, None], (features[1] @ self._roots[1])[rows])
        loadings = loadings.addcmul(
            width[:, None], interpolate(scores, self._scores, self._shape_loadings)
        )
        # Beyond the results and the limits, no answer depends on h.
        loadings = loadings + interpolate(
            mean.clamp(*self._known_heights), heights, self._scale_loadings
        )
        parts = mean, loadings, coordinates[0][rows], features[0][rows, :-1]
        return _Terms(*(part.view(*X.shape[:-1], *part.shape[1:]) for part in parts))

    def _between(self, a: _Terms, b: _Terms) -> Tensor:
        return (
            a.loadings @ b.loadings.mT
            + self._fields[0].kernel(a.U, b.U)
            - a.features @ b.features.mT
        )

    def _variance(self, terms: _Terms) -> Tensor:
        left_out = self._fields[0].kernel.diagonal(terms.U) - terms.features.square().sum(-1)
        return terms.loadings.square().sum(-1) + left_out.relu()

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        def moments(part: Tensor) -> Tensor:
            terms = self._terms(part)
            return torch.stack([terms.mean, self._variance(terms)], dim=-1)

        mean, variance = in_chunks(moments, X, self._roots[0].shape[1]).unbind(-1)
        return mean, variance

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        terms = self._terms(X)
        return terms.mean, self._between(terms, terms)

    def covariance(self, A: Tensor, B: Tensor) -> Tensor:
        return self._between(self._terms(A), self._terms(B))

    def on_grid(self, points: Tensor) -> GridPosterior:
        terms = self._terms(points)
        flat, variance = _Terms(*(part.flatten(0, 1) for part in terms)), self._variance(terms)

        def blocks(rows: slice) -> Tensor:
            block = _Terms(*(part[rows] for part in terms))
            return self._between(block, block)

        def covariance(X: Tensor) -> Tensor:
            return self._between(self._terms(X), flat).view(-1, *variance.shape)

        rounding = 1e-12 * self._fields[0].kernel.diagonal(flat.U).max().item()
        return GridPosterior(terms.mean, variance, blocks, covariance, rounding)

    def noise(self, X: Tensor) -> Tensor:
        """σ²: the variance of a normal law that is as wide as the scatter near its median."""
        return self._location_and_width(*self._read(X)[:2])[1].square().view(X.shape[:-1])

    def readings(self, X: Tensor) -> Readings:
        """A run falls into one of the cells between a few quantiles, and so tells of those.

        With p a cell's probability, Fisher's information is the sum of (δp)² / p. The cells' edges
        are edges of the results' intervals, so a bare pass or fail has only one.
        """
        location, width = (part[:, None] for part in self._location_and_width(*self._read(X)[:2]))
        wanted = location + width * interpolate(_SCORES_READ, self._scores, self._residuals)
        edges = self._edges[
            torch.bucketize(wanted.detach(), (self._edges[1:] + self._edges[:-1]) / 2)
        ]
        residuals = ((edges - location) / width).clamp(_RESIDUALS[0], _RESIDUALS[-1])
        scores = interpolate(residuals, self._residuals, self._scores).clamp(
            -_FARTHEST_READ, _FARTHEST_READ
        )
        densities = torch.exp(-scores.square() / 2) / math.sqrt(2 * math.pi)
        densities = densities * interpolate(residuals, self._residuals, self._steepness) / width
        chances = torch.special.ndtr(scores).diff(prepend=0 * width, append=0 * width + 1)
        steps = torch.nn.functional.pad(densities.diag_embed(), (0, 0, 1, 1)).diff(dim=-2)
        mixing = steps * ((chances > 1e-8) / chances.clamp_min(1e-8).sqrt())[..., None]
        rows = X.reshape(len(scores), 1, -1).expand(-1, len(_SCORES_READ), -1)
        parts = torch.cat([rows, scores[..., None]], dim=-1), mixing, torch.ones_like(chances)
        return Readings(*(part.view(*X.shape[:-1], *part.shape[1:]) for part in parts))
