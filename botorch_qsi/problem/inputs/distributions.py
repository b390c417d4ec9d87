"""The quantiles, range and possible values of a law from SciPy, old or new, or from torch."""

from __future__ import annotations

from typing import Any, TypeGuard

import numpy as np
import torch
from scipy import special, stats
from scipy.optimize import elementwise
from torch import distributions

from botorch_qsi.problem.inputs.double_precision import in_double_precision

_MAX_ATOMS = 2**16  # a discrete law with more values is thinned to its quantiles
_NEGLIGIBLE = 1e-13  # the mass in each tail of a discrete law whose values are not listed
_PAST_STEP = 1e-6  # so that rounding cannot put a value before its own step of the cdf
# A slow law is asked for few quantiles. Its fast cdf then gives the scores of values between them.
_KNOT_SCORES, _NUM_BETWEEN = np.linspace(-6, 6, 25), 2401
_LEVEL_MARGIN = 1e-15  # keeps the normal scores of 0 and 1 finite


def is_scipy_or_torch(distribution: Any) -> bool:
    return isinstance(distribution, distributions.Distribution) or any(
        kind.__module__.startswith("scipy.stats._") and hasattr(kind, "support")
        for kind in type(distribution).__mro__
    )


def as_scipy(law: Any) -> Any:
    """Swap a law for its frozen SciPy twin, where that is exact, savable and has quantiles."""
    if isinstance(law, distributions.Distribution) and law.batch_shape.numel() > 1:
        return stats.norm(np.zeros((2, 1)))  # refused by the caller as several laws
    match law := in_double_precision(law):
        case stats.Normal():
            return stats.norm(law.mu, law.sigma)
        case stats.Uniform():
            return stats.uniform(law.a, law.b - law.a)
        case distributions.Normal():
            return stats.norm(law.loc.item(), law.scale.item())
        case distributions.HalfNormal():
            return stats.halfnorm(scale=law.scale.item())
        case distributions.HalfCauchy():
            return stats.halfcauchy(scale=law.scale.item())
        case distributions.Uniform():
            return stats.uniform(law.low.item(), law.high.item() - law.low.item())
        case distributions.Gumbel():
            return stats.gumbel_r(law.loc.item(), law.scale.item())
        case distributions.FisherSnedecor():
            return stats.f(law.df1.item(), law.df2.item())
        case distributions.Beta():
            return stats.beta(law.concentration1.item(), law.concentration0.item())
        case distributions.Gamma():
            return stats.gamma(law.concentration.item(), scale=1 / law.rate.item())
        case distributions.StudentT():
            return stats.t(law.df.item(), law.loc.item(), law.scale.item())
        case distributions.Poisson():
            return stats.poisson(law.rate.item())
        case distributions.NegativeBinomial():
            return stats.nbinom(law.total_count.item(), 1 - law.probs.item())
        case distributions.Geometric():
            return stats.geom(law.probs.item(), loc=-1)
        case distributions.Distribution(has_enumerate_support=True, event_shape=()):
            values = law.enumerate_support()
            masses = law.log_prob(values).flatten().softmax(0)
            return stats.rv_discrete(values=(values.flatten().numpy(), masses.numpy()))
    return law


def atoms(law: Any, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The values of a discrete law and their probabilities; `None` for any other law."""
    family = getattr(law, "dist", law)
    kinds = {kind.__name__ for kind in type(family).__mro__}
    if not kinds & {"rv_discrete", "DiscreteDistribution"}:
        return None
    if hasattr(family, "xk"):
        values, masses = family.xk + (law.support()[0] - family.xk[0]), family.pk
    else:
        low, high = quantile(law, np.array([_NEGLIGIBLE, 1 - _NEGLIGIBLE]))
        is_few = high - low < _MAX_ATOMS
        values = np.arange(low, high + 0.5) if is_few else np.unique(quantile(law, levels))
        masses = np.diff(law.cdf(values + _PAST_STEP), prepend=0)
    return np.asarray(values, float)[masses > 0], masses[masses > 0] / masses.sum()


def has_slow_quantiles(law: Any) -> bool:
    """Whether SciPy finds each quantile by a search of its law."""
    return getattr(type(getattr(law, "dist", law)), "_ppf", None) is stats.rv_continuous._ppf


def tabulate(law: Any, scores: np.ndarray) -> np.ndarray:
    """The quantiles at evenly spaced normal scores, finite and in order."""
    with np.errstate(all="ignore"):
        if has_slow_quantiles(law):
            knots, places = quantile(law, special.ndtr(_KNOT_SCORES)), np.arange(len(_KNOT_SCORES))
            values = np.interp(np.linspace(0, places[-1], _NUM_BETWEEN), places, knots)
            levels = law.cdf(values).clip(_LEVEL_MARGIN, 1 - _LEVEL_MARGIN)
            return np.interp(scores, special.ndtri(levels), values)
        table = quantile(law, special.ndtr(scores))
    is_good = np.isfinite(table)
    return np.maximum.accumulate(np.interp(scores, scores[is_good], table[is_good]))


def quantile(law: Any, levels: np.ndarray) -> np.ndarray:
    if not isinstance(law, distributions.Distribution):
        return np.asarray(law.ppf(levels) if hasattr(law, "ppf") else law.icdf(levels), float)
    if law.event_shape:
        raise NotImplementedError
    if _is_plain_transform(law):
        chain = distributions.ComposeTransform(law.transforms)
        base = quantile(as_scipy(law.base_dist), levels if chain.sign > 0 else 1 - levels)
        return chain(torch.as_tensor(base)).detach().numpy()
    try:
        return law.icdf(torch.tensor(levels)).detach().double().numpy()
    except NotImplementedError:
        return _invert_cdf(law, levels)


def support(law: Any) -> Any:
    """The two ends of the law's range, which may be infinite."""
    if not isinstance(law, distributions.Distribution):
        return law.support()
    if _is_plain_transform(law):
        ends = torch.tensor(support(as_scipy(law.base_dist)), dtype=torch.double)
        return sorted(distributions.ComposeTransform(law.transforms)(ends).tolist())
    constraint = getattr(law.support, "base_constraint", law.support)
    return (
        torch.as_tensor(getattr(constraint, "lower_bound", -np.inf)).min().item(),
        torch.as_tensor(getattr(constraint, "upper_bound", np.inf)).max().item(),
    )


def _is_plain_transform(law: Any) -> TypeGuard[distributions.TransformedDistribution]:
    """Whether a torch law is a monotone image of another, and has no quantiles of its law."""
    return type(law).icdf is distributions.TransformedDistribution.icdf


def _invert_cdf(law: distributions.Distribution, levels: np.ndarray) -> np.ndarray:
    def excess(value: np.ndarray, level: np.ndarray) -> np.ndarray:
        return law.cdf(torch.tensor(value)).detach().numpy() - level

    lower, upper = support(law)
    start = law.mean.item()
    bracket = elementwise.bracket_root(
        excess, start, min(start + 1, (start + upper) / 2), xmin=lower, xmax=upper, args=(levels,)
    )
    return elementwise.find_root(excess, bracket.bracket, args=(levels,)).x
