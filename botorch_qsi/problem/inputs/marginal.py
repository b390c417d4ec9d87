"""The law of one uncertain input, seen through its quantiles F⁻¹(Φ(z)) at normal scores z."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, special, stats

from botorch_qsi.problem.inputs import distributions as adapters
from botorch_qsi.problem.inputs.categories import read_categories
from botorch_qsi.problem.inputs.misstatements import check_parameters
from botorch_qsi.problem.inputs.quantile_function import (
    QUANTILE_METHODS,
    QuantileFunction,
    quantile_method,
)
from botorch_qsi.problem.inputs.stated_law import as_stated
from botorch_qsi.utils.checks import as_number

SCORES = np.linspace(-7.5, 7.5, 3001)  # farther out, Φ(z) is too near 1 for double precision
_SCORE_STEP = 0.005
_NUM_SCORES_V1 = 2401  # the tables in study files of version 1 end at ±6
_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
_ROUNDING = 1e-15  # of a sum of probabilities
_MAX_LISTED = 8  # values of a discrete law that fit on a line
# Two laws are the same if their quantiles agree up to rounding, which varies with SciPy's release.
_PROBE_LEVELS = special.ndtr(np.linspace(-5, 5, 21))
_SAME_VALUE, _SAME_SPREAD = 1e-12, 1e-6
_SAME_MASS = 2e-3  # the most that lies in one step of a table, by which version 1 stored masses
_SUM_TO_ONE = 1e-6  # probabilities that were typed with six digits sum to 1 this closely
_MAX_WHOLE = 2**53  # past this every float is whole, whatever it measures


class Marginal:
    """A continuous law. `read_marginal` makes one from whatever the user gave.

    Attributes:
        atoms: For a discrete law, its values and their probabilities.
        categories: The names that the values 0, 1, ... stand for, if it is a law of names.
    """

    atoms: tuple[np.ndarray, np.ndarray] | None = None
    categories: tuple[str, ...] | None = None

    def __init__(self, law: Any) -> None:
        self.law = law

    @cached_property
    def table(self) -> np.ndarray:
        """The quantiles at `SCORES`."""
        return adapters.tabulate(self.law, SCORES)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        if adapters.has_slow_quantiles(self.law):
            return self.at_scores(special.ndtri(levels))
        return adapters.quantile(self.law, levels)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles at normal scores, from the table."""
        return np.interp(scores, SCORES, self.table)

    def scores_of(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `at_scores`; on a flat stretch of the table, its middle."""
        ahead = np.interp(values, self.table, SCORES)
        return (ahead - np.interp(-values, -self.table[::-1], SCORES)) / 2

    def support(self) -> np.ndarray:
        """The two ends of the law's range, which may be infinite."""
        return np.asarray(adapters.support(self.law), dtype=float)

    def is_like(self, other: Marginal) -> bool:
        """Whether the two are the same law, however each was stated or stored."""
        mine, theirs = self.quantile(_PROBE_LEVELS), other.quantile(_PROBE_LEVELS)
        return np.allclose(mine, theirs, _SAME_VALUE, _SAME_SPREAD * np.ptp(mine[2:-2]))

    def describe(self) -> str:
        """The law, with its mean and its standard deviation."""
        if stated := as_stated(self.law):
            return stated
        weights = stats.norm.pdf(SCORES)
        mean = np.average(self.table, weights=weights)
        std = np.average((self.table - mean) ** 2, weights=weights) ** 0.5
        mean = mean if abs(mean) > _SAME_SPREAD * std else 0.0
        return f"{self}: mean {mean:.5g}, std {float(f'{std:.3g}'):g}"

    def to_record(self) -> dict[str, Any]:
        """Plain data: a SciPy family with its parameters, or else values or quantiles."""
        family = getattr(self.law, "dist", None)
        name = getattr(family, "name", "")
        if name and type(getattr(stats, name, None)) is type(family):
            with suppress(ValueError, TypeError):
                record = {
                    "scipy": name,
                    "args": [_plain(value) for value in self.law.args],
                    "kwds": {key: _plain(value) for key, value in self.law.kwds.items()},
                }
                if law_from_record(record).median() == self.law.median():
                    return record
        return self._tabulated()

    def _tabulated(self) -> dict[str, Any]:
        return {"quantiles": self.table.tolist(), "support": list(map(_plain, self.support()))}

    def __repr__(self) -> str:
        if not hasattr(self.law, "dist"):
            return str(self.law)
        arguments = [*map(_short, self.law.args)]
        arguments += [f"{key}={_short(value)}" for key, value in self.law.kwds.items()]
        return f"{self.law.dist.name}({', '.join(arguments)})"


class DiscreteMarginal(Marginal):
    """A law that takes only the values in `atoms`."""

    atoms: tuple[np.ndarray, np.ndarray]

    def __init__(self, law: Any, atoms: tuple[np.ndarray, np.ndarray]) -> None:
        self.law, self.atoms = law, atoms

    @cached_property
    def table(self) -> np.ndarray:
        return self.at_scores(SCORES)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        values, masses = self.atoms
        return values[np.searchsorted(masses.cumsum()[:-1] + _ROUNDING, levels)]

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        return self.quantile(special.ndtr(scores))

    def is_like(self, other: Marginal) -> bool:
        masses = self.atoms[1]
        if other.atoms is None or len(other.atoms[1]) != len(masses):
            return super().is_like(other)
        return super().is_like(other) and np.allclose(masses, other.atoms[1], 0, _SAME_MASS)

    def describe(self) -> str:
        return repr(self)

    def _tabulated(self) -> dict[str, Any]:
        return {"values": self.atoms[0].tolist(), "probabilities": self.atoms[1].tolist()}

    def __repr__(self) -> str:
        if not hasattr(getattr(self.law, "dist", self.law), "xk"):  # a family with a name
            return super().__repr__()
        values = self.categories or [f"{value:g}" for value in self.atoms[0]]
        pairs = [f"{value}: {mass:.3g}" for value, mass in zip(values, self.atoms[1], strict=True)]
        more = ", ..." if len(pairs) > _MAX_LISTED else ""
        kind = "categorical" if self.categories else "discrete"
        return f"{kind}({', '.join(pairs[:_MAX_LISTED])}{more})"


class Categorical(DiscreteMarginal):
    """A law of names, whose values are their indices."""

    categories: tuple[str, ...]

    def __init__(self, names: Sequence[str], probabilities: Iterable[float]) -> None:
        self.categories = read_categories(names, "categorical")
        masses = np.array(
            [as_number(p, name) for name, p in zip(names, probabilities, strict=True)]
        )
        if masses.min() <= 0:
            raise ValueError(
                f"The probability of {names[int(masses.argmin())]!r} must be positive."
            )
        if abs(masses.sum() - 1) > _SUM_TO_ONE:
            raise ValueError(f"The probabilities of {list(names)} sum to {masses.sum():g}, not 1.")
        atoms = np.arange(len(masses), dtype=float), masses / masses.sum()
        super().__init__(stats.rv_discrete(values=atoms), atoms)

    def is_like(self, other: Marginal) -> bool:
        return (
            isinstance(other, Categorical)
            and self.categories == other.categories
            and np.allclose(self.atoms[1], other.atoms[1], _SAME_VALUE, 0)
        )

    def to_record(self) -> dict[str, Any]:
        return {"categories": list(self.categories), "probabilities": self.atoms[1].tolist()}


def is_law(value: Any) -> bool:
    return quantile_method(value) is not None or isinstance(value, Categorical)


def are_whole(values: np.ndarray) -> bool:
    """Whether all are whole numbers. The first settles most long columns that are not."""
    return bool(
        values[0] % 1 == 0 and ((values == values.round()) & (abs(values) < _MAX_WHOLE)).all()
    )


def read_marginal(given: Any, name: str) -> Marginal:
    """A user's distribution, which must be that of one input that varies."""
    if isinstance(given, Categorical):
        return given
    constant = ValueError(
        f"`{name}` is constant: it does not vary. Set it in the simulator, or give it to "
        "`QSIProblem.define` as a plain number in `uncertain`."
    )
    if isinstance(given, numbers.Number):
        raise constant
    try:
        is_known = adapters.is_scipy_or_torch(given) or isinstance(given, QuantileTable)
        law = adapters.as_scipy(given) if is_known else QuantileFunction(given)
        with np.errstate(all="ignore"):
            median = adapters.quantile(law, np.array([0.5]))
        if not is_known and median.shape == (1,) and np.isfinite(median).all():
            law = _read_quantile_function(law)
    except Exception as error:  # another library's code may raise anything
        raise ValueError(
            f"`{name}` must be a one-dimensional distribution with its parameters set and a "
            f"quantile function ({', '.join(QUANTILE_METHODS)}), not {given!r}: {error}. Pass "
            "samples of any other distribution as an array of scenarios."
        ) from error
    if median.shape != (1,):
        raise ValueError(f"`{name}` holds several laws; give one law per uncertain input.")
    if not np.isfinite(median).all():
        raise ValueError(
            f"`{name}` has no finite median: check its parameters. With a spread of 0 it is "
            "constant, and belongs in the simulator."
        )
    check_parameters(law, name)
    if (atoms := adapters.atoms(law, special.ndtr(SCORES))) is None:
        return Marginal(law)
    if len(atoms[0]) < 2:
        raise constant
    return DiscreteMarginal(law, atoms)


def _read_quantile_function(function: QuantileFunction) -> Any:
    """A copy as plain numbers, which can be stored and needs the other library no more."""
    probes = function.ppf(_PROBE_LEVELS)
    if not np.isfinite(probes).all() or np.diff(probes).min() < -_SAME_SPREAD * np.ptp(probes):
        raise ValueError("its quantiles must be finite and increase with the probability")
    if (atoms := function.atoms(SCORES[-1])) is not None and np.isfinite(atoms[0]).all():
        return stats.rv_discrete(values=atoms)
    table = adapters.tabulate(function, SCORES)
    return SmoothQuantileTable(table, function.support(), str(function))


def law_from_record(record: dict[str, Any]) -> Any:
    """The inverse of `Marginal.to_record`."""
    if "categories" in record:
        return Categorical(record["categories"], record["probabilities"])
    if "values" in record:
        return stats.rv_discrete(values=(record["values"], record["probabilities"]))
    if "quantiles" in record:
        table = QuantileTable(np.array(record["quantiles"], dtype=float), record.get("support"))
        values, first = np.unique(table.quantiles, return_index=True)
        if "support" in record or len(values) > len(table.quantiles) / 10:
            return table
        # Version 1 stored a discrete law as a staircase, most of whose quantiles repeat.
        edges = special.ndtr(table.scores[first[1:]] - _SCORE_STEP / 2)
        return stats.rv_discrete(values=(values, np.diff(edges, prepend=0, append=1)))
    family = getattr(stats, record["scipy"], None)
    if not isinstance(family, _FAMILIES):
        raise ValueError(f"{record['scipy']!r} is not a SciPy distribution")
    return family(*map(float, record["args"]), **{k: float(v) for k, v in record["kwds"].items()})


class QuantileTable:
    """A law given by its quantiles at normal scores 0.005 apart, centred on 0."""

    def __init__(self, quantiles: np.ndarray, support: Any = None) -> None:
        if quantiles.shape not in ((_NUM_SCORES_V1,), SCORES.shape):
            raise ValueError(f"a quantile table has {_NUM_SCORES_V1} or {len(SCORES)} values")
        self.quantiles = quantiles
        self.scores = _SCORE_STEP * (np.arange(len(quantiles)) - len(quantiles) // 2)
        self.ends = quantiles[[0, -1]] if support is None else np.array(support, dtype=float)

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        return np.interp(special.ndtri(levels), self.scores, self.quantiles)

    def support(self) -> np.ndarray:
        return self.ends

    def __str__(self) -> str:
        return "tabulated law"


class SmoothQuantileTable(QuantileTable):
    """The table of a user's quantile function. Cubic interpolation keeps the bounds exact."""

    def __init__(self, quantiles: np.ndarray, support: np.ndarray, name: str) -> None:
        super().__init__(quantiles, support)
        self._name = name

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        scores = special.ndtri(levels).clip(*self.scores[[0, -1]])
        return interpolate.PchipInterpolator(self.scores, self.quantiles)(scores)

    def __str__(self) -> str:
        return self._name


def _plain(value: Any) -> float | str:
    """A parameter for JSON, which has no infinity: that becomes the text that `float` reads."""
    number = float(np.asarray(value).item())
    return number if np.isfinite(number) else str(number)


def _short(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, numbers.Real) else str(value)
