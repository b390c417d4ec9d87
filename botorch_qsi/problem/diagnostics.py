"""Notice points that cannot be meant, and runs that cannot support an answer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import compress

import torch
from torch import Tensor

from botorch_qsi.problem.inputs.space import Space
from botorch_qsi.problem.protocols import Problem
from botorch_qsi.problem.training_data import rescaled_inputs, rescaled_output
from botorch_qsi.utils.checks import warn
from botorch_qsi.utils.points import sobol, to_unit

_MAX_RATIO = 1e5  # of a design's bounds, past which a linear scale hides whole decades
# Metres given for millimetres lie near the box, but far below it as a ratio: this many times below
# its lower end, where that end is itself no less than a hundredth of the upper one.
_FAR_BELOW, _MAX_SPAN = 30, 100
FEWEST_PAIRS = 4  # fine runs that can fit a factor and an offset, and still show their error
_MIN_RUNS = 5  # fewer may lie close together by chance
_FLAT = 0.1  # runs hardly vary an input within this share of its typical ranks and spread
# Runs lie on a plane if their correlation has an eigenvalue below the first of these. That matters
# if typical points have a variance above the second across it. An input with a part above the
# third in its normal is named.
_ON_PLANE, _OFF_PLANE, _INVOLVED = 1e-4, 0.05, 0.1
_ARE_UNITS_CHECKED = ContextVar("are_units_checked", default=False)


def check_decades(space: Space) -> None:
    for entry in space.design_inputs:
        is_uniform = entry.axis_scale == "linear" and entry.levels is None
        if is_uniform and 0 < _MAX_RATIO * entry.low <= entry.high:
            warn(
                f"The bounds of {entry.name!r}, {entry.low:g} to {entry.high:g}, span many "
                "decades, but runs and volumes are uniform between them, so the lower decades get "
                "next to none. State it as Design(low, high, log=True) in `QSIProblem.define`."
            )


def widths_outside(X: Tensor, box: Tensor) -> Tensor:
    """How far each value is beyond its bounds, in widths of the box."""
    return ((to_unit(X, box) - 0.5).abs() - 0.5).relu()


@contextmanager
def units_checked() -> Iterator[None]:
    """Within this, units are not checked: the runs were checked as they came in."""
    token = _ARE_UNITS_CHECKED.set(True)
    try:
        yield
    finally:
        _ARE_UNITS_CHECKED.reset(token)


def check_units(problem: Problem, X: Tensor, name: str) -> None:
    """Warn of `n x d` points, or `n x d_x` designs, that are far outside the problem's box."""
    space = problem.space
    box, reach = space.bounds[:, : X.shape[-1]], space.box[:, : X.shape[-1]]
    is_small = (reach[0] > reach[1] / _MAX_SPAN) & (X.abs() < reach[0] / _FAR_BELOW)
    is_small[:, space.split :] &= X[:, space.split :] != 0  # no load at all is a likely run
    is_far = (widths_outside(X, box) > 1) | is_small
    if _ARE_UNITS_CHECKED.get() or not is_far.any():
        return
    row, column = is_far.nonzero()[0].tolist()
    pairs = space.bounds[:, : space.split].T
    is_swapped = pairs.shape == (2, 2) and bool((pairs[0] < pairs[1]).all())
    is_swapped = is_swapped and not widths_outside(X[:, :2], pairs).any()
    message = (
        f"`{name}` has {space.inputs[column].name!r} = {X[row, column]:g}, far outside its range "
        f"of {reach[0, column]:g} to {reach[1, column]:g}. Check its units and the order of the "
        "columns."
    )
    hint = (
        " Were `design_bounds` given as a pair for each input? They are read as the lower bounds, "
        "then the upper ones."
    )
    warn(message + hint if is_swapped else message)


def rescaled_data(problem: Problem, X: Tensor, Y: Tensor) -> list[str]:
    """Any signs that `n x d` points or their `n x m` results are not in the problem's units."""
    if _ARE_UNITS_CHECKED.get():
        return []
    messages = [rescaled_output(problem, j, y) for j, y in enumerate(Y.T)]
    return list(filter(None, [rescaled_inputs(problem, X), *messages]))


def unsupported_inputs(problem: Problem, X: Tensor) -> str | None:
    """Say which inputs the runs X hardly vary, or vary only together."""
    if len(X) < _MIN_RUNS:
        return None
    space = problem.space
    typical, built = space.typical, space.built(X)
    if space.allowed is not None and not space.lacks_constraint:
        typical = space.built(space.by_mass(sobol(len(typical), len(space.inputs))))
    if space.fidelity is not None:  # runs may well keep to one level
        typical, built = typical[:, :-1], built[:, :-1]
    names = [repr(entry.name) for entry in space.built_inputs]
    # Ranks among typical values serve any scale, and any law however skewed.
    ordered, values = typical.T.sort().values.contiguous(), built.T.contiguous()
    ranks = torch.searchsorted(ordered, values).double() / len(typical)
    is_flat = (ranks.amax(1) - ranks.amin(1) < _FLAT) & (built.std(0) < _FLAT * typical.std(0))
    if flat := list(compress(names, is_flat)):
        return f"The runs hardly vary {', '.join(flat)}, so they say nothing of its effect."
    if len(X) > 2 * built.shape[1] > 2 and (built.std(0) > 0).all():
        values, vectors = torch.linalg.eigh(torch.corrcoef(built.T))
        along = vectors[:, 0] / built.std(0)
        if values[0] < _ON_PLANE and (typical @ along).var() > _OFF_PLANE:
            tied = compress(names, vectors[:, 0].abs() > _INVOLVED)
            return f"The runs vary {' and '.join(tied)} only together, so their effects are mixed."
    return None


def too_few_at_last_level(problem: Problem, X: Tensor) -> str | None:
    """Say if the runs X cannot show how the levels of a fidelity differ."""
    count = int(problem.space.is_last_level(X).sum())
    if problem.space.fidelity is None or not len(X) or count >= FEWEST_PAIRS:
        return None
    how_many = f"Only {count} of the runs are" if count else "No run is"
    return f"{how_many} of the last level, so nothing shows how far the others can be trusted."
