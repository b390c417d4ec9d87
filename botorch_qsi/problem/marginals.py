"""One uncertain input, from SciPy or torch, seen through its quantile function."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import special, stats
from scipy.optimize import elementwise
from torch import distributions

_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
_TABLE_SCORES = np.linspace(-6.0, 6.0, 2401)
_TABLE_LEVELS = special.ndtr(_TABLE_SCORES)
PROBE_LEVELS = _TABLE_LEVELS[200:-200:100]


class Marginal:
    """The law of one uncertain input."""

    def __init__(self, law: Any, name: str) -> None:
        self.law = _as_scipy(law)
        try:
            median = self.quantile(np.array([0.5]))
        except (AttributeError, TypeError, NotImplementedError, RuntimeError) as error:
            raise ValueError(
                f"`{name}` must be a one-dimensional SciPy or torch distribution with its "
                f"parameters set, not {law!r}. Pass samples of any other law as an array of "
                "scenarios."
            ) from error
        if median.shape != (1,):
            raise ValueError(f"`{name}` holds several laws; give one law per uncertain input.")
        if not np.isfinite(median).all():
            raise ValueError(f"`{name}` has no finite median: check its parameters.")

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return np.asarray(_quantile(self.law, levels), dtype=float)

    def support(self) -> np.ndarray:
        """The two ends of the law's range, which may be infinite."""
        return np.asarray(_support(self.law), dtype=float)

    def to_record(self) -> dict[str, Any]:
        """Plain data: a SciPy family with its parameters, or else a table of quantiles."""
        family = getattr(self.law, "dist", None)
        name = getattr(family, "name", "")
        if name and type(getattr(stats, name, None)) is type(family):
            return {
                "scipy": name,
                "args": [_plain(value) for value in self.law.args],
                "kwds": {key: _plain(value) for key, value in self.law.kwds.items()},
            }
        return {"quantiles": self.quantile(_TABLE_LEVELS).tolist()}

    def __repr__(self) -> str:
        if not hasattr(self.law, "dist"):
            return str(self.law)
        arguments = [*map(str, self.law.args), *(f"{k}={v}" for k, v in self.law.kwds.items())]
        return f"{self.law.dist.name}({', '.join(arguments)})"


def law_from_record(record: dict[str, Any]) -> Any:
    """The inverse of `Marginal.to_record`."""
    if "quantiles" in record:
        return _QuantileTable(np.array(record["quantiles"], dtype=float))
    family = getattr(stats, record["scipy"], None)
    if not isinstance(family, _FAMILIES):
        raise ValueError(f"{record['scipy']!r} is not a SciPy distribution")
    return family(*map(float, record["args"]), **{k: float(v) for k, v in record["kwds"].items()})


class _QuantileTable:
    def __init__(self, quantiles: np.ndarray) -> None:
        if quantiles.shape != _TABLE_SCORES.shape:
            raise ValueError(f"a quantile table has {len(_TABLE_SCORES)} values")
        self.quantiles = quantiles

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        return np.interp(special.ndtri(levels), _TABLE_SCORES, self.quantiles)

    def support(self) -> np.ndarray:
        return self.quantiles[[0, -1]]

    def __str__(self) -> str:
        return "tabulated law"


def _plain(value: Any) -> float | str:
    """A parameter for JSON, which has no infinity: that becomes the text that `float` reads."""
    number = float(np.asarray(value).item())
    return number if np.isfinite(number) else str(number)


def _as_scipy(law: Any) -> Any:
    """Swap a law for its frozen SciPy twin, where that is exact, savable and has quantiles."""
    if isinstance(law, distributions.Distribution) and law.batch_shape.numel() > 1:
        return stats.norm(np.zeros((2, 1)))  # refused by the caller as several laws
    match law:
        case stats.Normal():
            return stats.norm(law.mu, law.sigma)
        case stats.Uniform():
            return stats.uniform(law.a, law.b - law.a)
        case distributions.Normal():
            return stats.norm(law.loc.item(), law.scale.item())
        case distributions.Uniform():
            return stats.uniform(law.low.item(), law.high.item() - law.low.item())
        case distributions.Beta():
            return stats.beta(law.concentration1.item(), law.concentration0.item())
        case distributions.Gamma():
            return stats.gamma(law.concentration.item(), scale=1 / law.rate.item())
        case distributions.StudentT():
            return stats.t(law.df.item(), law.loc.item(), law.scale.item())
    return law


def _quantile(law: Any, levels: np.ndarray) -> Any:
    if not isinstance(law, distributions.Distribution):
        return law.ppf(levels) if hasattr(law, "ppf") else law.icdf(levels)
    if law.event_shape:
        raise NotImplementedError
    if isinstance(law, distributions.TransformedDistribution):
        chain = distributions.ComposeTransform(law.transforms)
        base = _quantile(_as_scipy(law.base_dist), levels if chain.sign > 0 else 1 - levels)
        return chain(torch.as_tensor(base)).detach().numpy()
    try:
        return law.icdf(torch.tensor(levels)).detach().numpy()
    except NotImplementedError:
        return _invert_cdf(law, levels)


def _invert_cdf(law: distributions.Distribution, levels: np.ndarray) -> np.ndarray:
    def excess(value: np.ndarray, level: np.ndarray) -> np.ndarray:
        return law.cdf(torch.tensor(value)).detach().numpy() - level

    lower, upper = _support(law)
    start = law.mean.item()
    bracket = elementwise.bracket_root(
        excess, start, min(start + 1, (start + upper) / 2), xmin=lower, xmax=upper, args=(levels,)
    )
    return elementwise.find_root(excess, bracket.bracket, args=(levels,)).x


def _support(law: Any) -> Any:
    if not isinstance(law, distributions.Distribution):
        return law.support()
    if isinstance(law, distributions.TransformedDistribution):
        ends = torch.tensor(_support(_as_scipy(law.base_dist)), dtype=torch.double)
        return sorted(distributions.ComposeTransform(law.transforms)(ends).tolist())
    support = getattr(law.support, "base_constraint", law.support)
    return (
        torch.as_tensor(getattr(support, "lower_bound", -np.inf)).min().item(),
        torch.as_tensor(getattr(support, "upper_bound", np.inf)).max().item(),
    )
