"""Notice training data that is not in the problem's units.

BoTorch users often normalise the inputs and standardise the outputs before they fit a model. The
problem's bounds and limits then no longer apply to it, and every answer is wrong. The evidence is
only statistical, so it leads to a warning and not to an error.
"""

from __future__ import annotations

from itertools import compress

import torch
from torch import Tensor

from botorch_qsi.problem.protocols import Problem
from botorch_qsi.utils.points import sobol

_MIN_RUNS = 5  # fewer can match any of these patterns by chance
_TOLERANCE = 1e-5  # allows for data that was scaled in float32
_NUM_TYPICAL = 255
# Runs that keep to the unit cube are suspect if it holds less than this share of typical points,
# or if more than the second share of them is out of bounds.
_MIN_SHARE_IN_CUBE, _MAX_SHARE_OUT_OF_BOUNDS = 0.55, 0.25
_MIN_SPAN = 0.25  # of the unit interval. Normalised runs cover at least this much of it

_INPUT_REMEDY = (
    "Fit the model on inputs in the problem's own units and order. A BoTorch model can scale them "
    "itself, with `input_transform=Normalize(d, bounds=problem.bounds)`."
)
_OUTPUT_REMEDY = (
    "The problem's limits are not rescaled with them. Fit the model on outputs in the problem's "
    "own units. A BoTorch model can scale them itself, with `outcome_transform=Standardize(m)`. "
    "In Ax, use `qsi_generation_step` or `QSIGenerationNode`."
)


def rescaled_inputs(problem: Problem, X: Tensor) -> str | None:
    """Say if the `n x d` training inputs seem to be in other units than the problem's."""
    if len(X) < _MIN_RUNS:
        return None
    space = problem.space
    # A column that holds only listed values, such as categories, is evidently in the right units.
    is_listed = torch.tensor(
        [
            entry.levels is not None and entry.nearest(column).allclose(column)
            for entry, column in zip(space.inputs, X.T, strict=True)
        ]
    )
    is_disjoint = (X.amax(0) < space.bounds[0]) | (X.amin(0) > space.bounds[1])
    findings = {
        "look normalised to [0, 1]": _fills_cube(problem, X, 0.0, ~is_listed),
        "look standardised": torch.tensor([_has_unit_variance(column) for column in X.T]),
        "look normalised to [-1, 1]": _fills_cube(problem, X, -1.0, ~is_listed)
        & (X.abs() <= 1 + _TOLERANCE).all(),
        "all lie outside the problem's bounds": is_disjoint,
    }
    for finding, columns in findings.items():
        if names := [repr(entry.name) for entry in compress(space.inputs, columns)]:
            return f"The model's training values of {', '.join(names)} {finding}. {_INPUT_REMEDY}"
    return None


def rescaled_output(problem: Problem, index: int, y: Tensor) -> str | None:
    """Say if the `n` training values of one output seem to be in other units than its limits."""
    region = problem.critical_region
    limits = torch.stack([region.lower[index], region.upper[index]])
    limits = limits[limits.isfinite()]
    if len(y) < _MIN_RUNS or not len(limits):
        return None
    # Scaling by the range leaves one value at 1, and perhaps one at -1. A simulator can return
    # that too, so it counts only if a limit is then out of reach.
    num_at_ends = int(((y.abs() - 1).abs() < 1e-12).sum())
    fills_range = y.abs().max() < 1 + 1e-12 and 1 <= num_at_ends <= 1 + (y.min() == -y.max())
    if _has_unit_variance(y):
        finding = "look standardised: their standard deviation is exactly 1"
    elif fills_range and (limits.abs() > 1).any():
        finding = "look normalised: their largest magnitude is exactly 1"
    else:
        return None
    name = problem.output_names[index]
    return f"The model's training values of {name!r} {finding}. {_OUTPUT_REMEDY}"


def _has_unit_variance(values: Tensor) -> bool:
    """With or without Bessel's correction. Rounded numbers can have it by chance."""
    if (100 * values - (100 * values).round()).abs().max() < _TOLERANCE:
        return False
    return any(abs(values.std(correction=k) - 1) < _TOLERANCE for k in (0, 1))


def _fills_cube(problem: Problem, X: Tensor, low: float, among: Tensor) -> Tensor:
    """Which columns keep to [low, 1], if runs in the problem's units would not."""
    space = problem.space

    def is_inside(points: Tensor) -> Tensor:
        return (points >= low - _TOLERANCE) & (points <= 1 + _TOLERANCE)

    columns = among & is_inside(X).all(0) & (X.amax(0) - X.amin(0) > _MIN_SPAN * (1 - low))
    if not columns.any():
        return columns
    unit = sobol(_NUM_TYPICAL, len(space.inputs))
    designs = space.designs_at(unit)
    if space.allowed is not None and not space.lacks_constraint:
        designs = space.allowed.sample(_NUM_TYPICAL)
    s = space.law.points(_NUM_TYPICAL, None) if space.law.dim else unit[:, :0]
    typical = torch.cat([designs, s[torch.arange(_NUM_TYPICAL) % len(s)]], dim=-1)
    typical_is_inside = is_inside(space.at_last_level(typical)) | ~columns
    if typical_is_inside.all(-1).double().mean() < _MIN_SHARE_IN_CUBE:
        return ~typical_is_inside.all(0)
    is_out = ((space.bounds[0] - _TOLERANCE > X) | (space.bounds[1] + _TOLERANCE < X)).double()
    return columns & (is_out.mean(0) > _MAX_SHARE_OUT_OF_BOUNDS)
