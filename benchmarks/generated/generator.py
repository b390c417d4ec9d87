"""From a seed to a problem. The seed's last digit gives the family: 0 to 4 are public functions.

Recorded studies depend on every draw made here, so a change to them is a new suite.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from benchmarks.generated import families
from benchmarks.generated.families import FAMILIES, Response
from benchmarks.generated.functions import CATALOGUE, Entry
from benchmarks.generated.inputs import Inputs, draw_inputs, draw_sub_box

PUBLIC = "public"
_PILOT_DESIGNS, _PILOT_DRAWS = 64, 2048
_MAX_ATTEMPTS = 200


@dataclass(frozen=True)
class Draw:
    """A generated problem. A run fails if `response` exceeds `limit`.

    Attributes:
        sign: The simulator returns `sign * response`, so -1 gives a lower limit.
        in_mode: Which points lie in the family's failure mode.
        cost_slope: The gradient of a linear cost, which falls towards unsafe designs.
    """

    family: str
    name: str
    inputs: Inputs
    response: Response
    in_mode: Response
    alpha: float
    sign: int
    limit: float = np.nan
    cost_slope: np.ndarray | None = None

    def outputs(self, x: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The `len(x) x len(s)` responses."""
        points = np.hstack([np.repeat(x, len(s), axis=0), np.tile(s, (len(x), 1))])
        return self.response(points).reshape(len(x), len(s))


def generate(seed: int) -> Draw:
    """The first draw for this seed that is a sound problem. No model takes part in the choice."""
    rng, (decade, digit) = np.random.default_rng([seed, 0]), divmod(seed, 10)
    for _ in range(_MAX_ATTEMPTS):
        if digit < 5:
            draw = _draw_public(rng, _entry(5 * decade + digit))
        else:
            draw = _draw_family(rng, digit - 5)
        if (complete := _with_limit_and_cost(rng, draw)) is not None:
            return _as_count(rng, complete) if draw.family == "count" else complete
    raise ValueError(f"Seed {seed} gave no sound problem in {_MAX_ATTEMPTS} attempts.")


def _entry(index: int) -> Entry:
    """Consecutive seeds go through the whole catalogue, in a new order each time."""
    lap, place = divmod(index, len(CATALOGUE))
    return CATALOGUE[np.random.default_rng([lap, 1]).permutation(len(CATALOGUE))[place]]


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.2g}")


def _draw_public(rng: Generator, entry: Entry) -> Draw:
    function, box = entry.load(int(rng.choice(entry.dims))) if entry.dims else entry.load()
    # Several functions are singular on a face of their box.
    box = box + np.array([[0.02], [-0.02]]) * (box[1] - box[0])
    box = draw_sub_box(rng, box, entry.side)
    order = rng.permutation(box.shape[1])
    column = rng.integers(function(box.mean(0, keepdims=True)).shape[1])
    sign = int(rng.choice([-1, 1]))

    def response(points: np.ndarray) -> np.ndarray:
        return sign * function(points[:, np.argsort(order)].clip(*box))[:, column]

    inputs, alpha = draw_inputs(rng, box[:, order]), _log_uniform(rng, 0.005, 0.1)
    name = f"{entry.name}[{column}]"
    return Draw(PUBLIC, name, inputs, response, families.everywhere, alpha, sign)


def _draw_family(rng: Generator, index: int) -> Draw:
    family = FAMILIES[index]
    min_uncertain = 1 if family is families.count else 2
    dim = rng.integers(min_uncertain + 1, 6)
    scale = 10.0 ** rng.integers(-1, 4, dim)
    inputs = draw_inputs(rng, np.array([scale, scale * rng.uniform(2, 4, dim)]), min_uncertain)
    probability = _log_uniform(rng, 0.04, 0.15)
    alpha = _log_uniform(rng, probability / 6, probability / 2.5)
    output = family(rng, inputs, probability, alpha)
    sign = 1 if family in (families.count, families.mostly_zero) else int(rng.choice([-1, 1]))
    return Draw(family.__name__, family.__name__, inputs, *output, alpha, sign)


def _with_limit_and_cost(rng: Generator, draw: Draw) -> Draw | None:
    """Set the limit and the cost from a pilot sample. `None` if the problem is degenerate."""
    inputs, alpha = draw.inputs, draw.alpha
    x, s = inputs.designs(_PILOT_DESIGNS, seed=1), inputs.draws(_PILOT_DRAWS, seed=2)
    Y = draw.outputs(x, s)
    quantiles = np.quantile(Y, 1 - alpha, axis=1)
    limit = float(f"{np.quantile(quantiles, rng.uniform(0.2, 0.7)):.6g}")
    tau = (limit < Y).mean(1)
    is_sound = (
        np.isfinite(Y).all()
        and 0.15 <= np.mean(tau <= alpha) <= 0.75
        and np.mean(tau > 2 * alpha) >= 0.1  # the design matters
        and np.mean((tau > 0) & (tau < 0.5)) >= 0.1  # and so do the uncertain inputs
    )
    if not is_sound:
        return None
    low, high = inputs.design_box
    regressors = np.column_stack([(x - low) / (high - low), np.ones(len(x))])
    towards_failure = np.linalg.lstsq(regressors, (tau > alpha).astype(float))[0][:-1]
    slope = -towards_failure * rng.uniform(0.5, 1.5, len(low)) / (high - low)
    cheapest = np.where(slope > 0, low, high)
    if draw.family != PUBLIC and np.mean(draw.outputs(cheapest[None], s) > limit) <= 2 * alpha:
        return None
    return replace(draw, limit=limit, cost_slope=slope)


def _as_count(rng: Generator, draw: Draw) -> Draw:
    """The same failures, stated as a limit such as 4, 4.5 or 4.99 on a whole number."""
    most = int(rng.integers(2, 9))
    scale = (most + 1) / draw.limit
    return replace(
        draw,
        response=lambda points: np.floor(scale * draw.response(points)),
        limit=most + float(rng.choice([0, 0.5, 0.99])),
    )
