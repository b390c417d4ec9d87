"""Expectation propagation (EP): Gaussian pseudo-observations for bounds and intervals.

Each stand-in (a *site*) is set so that the posterior at its point has the mean and the variance of
the prediction from all the others (the *cavity*), truncated at the bounds.

References

.. [Minka2001] T. Minka. Expectation propagation for approximate Bayesian inference. UAI.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.special import log_ndtr
from torch import Tensor

from botorch_qsi.models.gp.latent import stable_cholesky

LEAK_SCORE = 3.5  # standard deviations, beyond which a Gaussian has next to no mass
_SCORE_BOUNDS = (-30, 5)  # beyond them, a stand-in's variance would round to 0 or to infinity


@np.errstate(all="ignore")  # contradictory bounds may give NaN, which is for the caller to judge
def propagate(
    prior: Tensor,
    values: Tensor,
    noise: Tensor,
    sides: Tensor,
    rounds: int = 12,
    widths: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Gaussian observations that stand in for one-sided ones, by expectation propagation.

    Args:
        prior: The `n x n` prior covariance, about an unknown constant.
        values: The `n` observed values, or bounds.
        noise: Their noise variances.
        sides: 0 for an exact value, and else the side of the bound on which the output is.
        rounds: Of updating all the stand-ins at once.
        widths: How far each output may be from its bound, on that side. By default, any distance.

    Returns:
        The stand-ins' values and noise variances, and the log-probability of each one-sided
        observation given all the others.
    """
    # In NumPy, whose calls cost less than torch's on arrays this small.
    z, variances, rows = values.numpy().copy(), noise.numpy().copy(), np.flatnonzero(sides.numpy())
    sign, bounds, known_noise = sides.numpy()[rows], z[rows], variances[rows]
    prior_variance = prior.numpy().diagonal()[rows]
    width = np.full(len(rows), np.inf) if widths is None else widths.numpy()[rows]
    # The first sites are vague for a bound, and have a uniform error's moments for an interval.
    z[rows] = bounds + sign * np.minimum(prior_variance**0.5 / 4, width / 2)
    variances[rows] = np.minimum(prior_variance, known_noise + width**2 / 12)
    for _ in range(rounds):
        # The cavity is the leave-one-out prediction.
        precision = contrast_precision(prior, torch.from_numpy(variances)).numpy()
        diagonal = precision.diagonal()[rows].clip(1e-300)
        mean = z[rows] - (precision @ z)[rows] / diagonal
        variance = (1 / diagonal - variances[rows]).clip(1e-12 * prior_variance)
        deviation = np.sqrt(variance + known_noise)
        log_probability, shift, share = _truncate(
            sign * (mean - bounds) / deviation, width / deviation
        )
        target = mean + sign * deviation * shift / share
        # Half a step, as neighbours that all move at once would overshoot together.
        new, old = 0.5 / (deviation**2 / share - variance), 0.5 / variances[rows]
        z[rows], variances[rows] = (new * target + old * z[rows]) / (new + old), 1 / (new + old)
    return torch.from_numpy(z), torch.from_numpy(variances), torch.from_numpy(log_probability)


def _truncate(score: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Truncate a standard normal variable to the interval from `-score` to `width - score`.

    Returns:
        The interval's log-probability, the new mean, and the share of the variance that is removed.
    """
    is_mirrored = score > width / 2  # work from the nearer end, where the tail is accurate
    near = np.where(is_mirrored, width - score, score).clip(*_SCORE_BOUNDS)
    far = np.maximum(near - width, 2 * _SCORE_BOUNDS[0])
    log_probability = log_ndtr(near) + np.log(-np.expm1(log_ndtr(far) - log_ndtr(near)))
    at_near, at_far = np.exp(-np.square([near, far]) / 2 - log_probability) / (2 * np.pi) ** 0.5
    shift = at_near - at_far
    share = (shift**2 + near * at_near - far * at_far).clip(max=1 - 1e-12)
    return log_probability, np.where(is_mirrored, -shift, shift), share


def stand_ins(
    prior: Tensor,
    values: Tensor,
    noise: Tensor,
    sides: Tensor,
    score: float = LEAK_SCORE,
    widths: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Values and noise variances with `propagate`'s posterior mean, and no mass beyond the bounds.

    A Gaussian with a truncated normal law's moments leaks a tenth of its mass, which τ would
    count. So each stand-in's noise is cut until its bound is `score` deviations away. The
    sites of intervals, which have finite `widths`, stay as they are.
    """
    z, noise, _ = propagate(prior, values, noise, sides, widths=widths)
    weights = contrast_precision(prior, noise) @ z
    means = z - noise * weights
    caps = ((sides * (means - values)).relu() / score).square() + 1e-6 * prior.diagonal()
    is_bound = sides != 0 if widths is None else (sides != 0) & widths.isinf()
    tight = noise.minimum(caps).where(is_bound, noise)
    return means + tight * weights, tight


def contrast_precision(prior: Tensor, noise: Tensor) -> Tensor:
    """The inverse covariance of noisy observations, with their unknown constant integrated out."""
    matrix = prior.numpy() + np.diag(noise.numpy())
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        root = stable_cholesky(torch.from_numpy(matrix), prior.diagonal()).numpy()
    inverse_root = lapack.dtrtri(root, lower=True)[0]
    precision = inverse_root.T @ inverse_root
    level = precision.sum(0)
    return torch.from_numpy(precision - np.outer(level, level / level.sum()))
