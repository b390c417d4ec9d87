"""Warn of a SciPy distribution whose parameters cannot mean what SciPy takes them for."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from botorch_qsi.utils.checks import warn

# The shares of the normal distribution that a deliberate truncation keeps.
_MOST, _LEAST_BETWEEN_ENDS, _LEAST_IN_A_TAIL = 2 / 3, 1 / 3, 1e-4
_USUAL_CUTS = (2, 10)  # where a half-normal distribution is truncated, in standard deviations
_MAX_LOG_STD = 10  # beyond this, one standard deviation is a factor of over 20,000


def check_parameters(distribution: Any, name: str) -> None:
    """Warn if a shape parameter was evidently given in the input's own units."""
    family = getattr(getattr(distribution, "dist", None), "name", None)
    if family == "truncnorm":
        a, b, loc, scale = _parameters(distribution, "a", "b")
        in_units = special.ndtr((b - loc) / scale) - special.ndtr((a - loc) / scale)
        if in_units > _MOST and not _are_usual_ends(a, b):
            warn(
                f"`{name}` ranges from {loc + a * scale:g} to {loc + b * scale:g}, because SciPy's "
                "truncnorm takes its ends in standard deviations from `loc`. For a range of "
                f"{a:g} to {b:g}, give each end as (end - loc) / scale."
            )
    elif family == "lognorm" and (s := _parameters(distribution, "s")[0]) > _MAX_LOG_STD:
        warn(
            f"`{name}` has a logarithm whose standard deviation is {s:g}, because that is the "
            "first argument of SciPy's lognorm. To give the input's own mean and standard "
            "deviation, use laws.lognormal(mean, std=...)."
        )


def _parameters(distribution: Any, *shapes: str) -> list[float]:
    """The values of the shape parameters, then of `loc` and `scale`."""
    names = (*shapes, "loc", "scale")
    given = dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    return [np.asarray(({"loc": 0, "scale": 1} | given)[name]).item() for name in names]


def _are_usual_ends(a: float, b: float) -> bool:
    """Whether someone might truncate a normal distribution at these standard deviations."""
    kept, farthest = special.ndtr(b) - special.ndtr(a), max(-a, b)
    if math.isinf(farthest):
        return kept > _LEAST_IN_A_TAIL
    is_usual_cut = _USUAL_CUTS[0] <= farthest <= _USUAL_CUTS[1]
    return kept > _LEAST_BETWEEN_ENDS and (a < 0 < b or is_usual_cut)
