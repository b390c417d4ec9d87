"""A law in the words that the user stated it in, which SciPy's frozen laws do not keep."""

from __future__ import annotations

import math
from typing import Any

# SciPy's names of the laws that `laws` states by their mean and spread.
_FAMILIES = {
    "norm": "normal", "lognorm": "lognormal", "gumbel_r": "Gumbel", "weibull_min": "Weibull",
    "uniform": "uniform",
}  # fmt: skip


def as_stated(law: Any) -> str | None:
    """By its mean and spread, if those are the round numbers and its parameters came from them."""
    if (family := _FAMILIES.get(getattr(getattr(law, "dist", None), "name", ""))) is None:
        return None
    mean, std = float(law.mean()), float(law.std())
    is_derived = not all(map(_is_round, [*law.args, *law.kwds.values()]))
    if family == "uniform" and not is_derived:
        return "uniform, {:g} to {:g}".format(*law.support())
    is_shifted = family in ("lognormal", "Weibull") and law.support()[0] != 0
    if family != "normal" and (is_shifted or not is_derived or not _is_round(mean)):
        return None
    cov = f" (cov {std / abs(mean):g})" if abs(mean) > std and _is_round(std / mean) else ""
    return f"{family}, mean {mean if abs(mean) > 1e-9 * std else 0:g}, std {std:g}{cov}"


def _is_round(value: Any) -> bool:
    """Whether a person may have typed it."""
    return math.isclose(value := float(value), float(f"{value:.5g}"), rel_tol=1e-9, abs_tol=1e-12)
