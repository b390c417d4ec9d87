"""Fit the surrogate to a simulator's results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from botorch_qsi.models.averaging.selection import FAMILIES, Selection
from botorch_qsi.models.surrogate import Surrogate, recipe_kind, surrogate_from
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.diagnostics import check_units, rescaled_data, widths_outside
from botorch_qsi.utils.checks import as_count, as_variances, check_choice, check_type, warn
from botorch_qsi.utils.inference import outside_inference_mode
from botorch_qsi.utils.labels import as_named_rows, by_name, check_same_rows
from botorch_qsi.utils.limits import MAX_OBSERVATIONS

_FARTHEST = 10  # widths of the box; a run beyond that would only mislead the trend


@outside_inference_mode
def fit_surrogate(
    train_X: Any,
    train_Y: Any,
    problem: QSIProblem,
    *,
    train_Yvar: Any = None,
    noisy: bool = False,
    family: str = "auto",
    warm_start: Surrogate | Sequence[Selection] | None = None,
    crashed_X: Any = None,
    clipping: bool | None = None,
) -> Surrogate:
    """Fit ordinary kriging models to each output by restricted maximum likelihood.

    Args:
        train_X: `n x d` points `[x..., s...]`. Any that lie ten widths or more outside
            `problem.bounds` say nothing about it, and are left out unless it has tolerances.
        train_Y: Their `n` or `n x m` outputs.
        problem: Gives the box and the critical region. If it is `stochastic`, the model is of the
            whole law of a run. With a `fidelity`, one model covers all the levels.
        train_Yvar: Known noise variances: one for each value of `train_Y`, or one for all.
        noisy: Estimate a noise variance for each output, on top of any `train_Yvar`. It is
            also estimated when results at a repeated point disagree.
        family: `"auto"` averages over structures: the inputs' scales, the kernel, ridges, modes,
            jumps, a warp, fine scatter and outliers. Tempered evidence weighs them.
            `"paper"` is the paper's model: one Matérn kernel, of which the smoothness is chosen.
        warm_start: The previous step's model. The fit starts from its parameters, and searches
            afresh only once the data have grown by a tenth.
        crashed_X: Points where the simulator gave no result. If the problem has `crash_fails`,
            the model learns where that happens, and τ counts it.
        clipping: Whether results that tie at an extreme, and penalties, only bound the output. If
            not, each is taken as it is. By default they do, but not under `family="paper"`.

    Returns:
        A BoTorch model, in the user's units.
    """
    check_type(problem, "problem", QSIProblem)
    check_choice(family, "family", FAMILIES)
    X = problem.read_points(train_X, "train_X")
    as_count(len(X), "the number of rows in train_X", MAX_OBSERVATIONS, least=2)
    names = problem.output_names
    Y = as_named_rows(train_Y, "train_Y", names)
    if len(X) != len(Y):
        raise ValueError(f"`train_X` has {len(X)} rows but `train_Y` has {len(Y)}.")
    check_same_rows("`train_X`, `train_Y` and `train_Yvar`", train_X, train_Y, train_Yvar)
    Yvar = 0.0 if train_Yvar is None else by_name(train_Yvar, names, "train_Yvar")
    Yvar = as_variances(Yvar, "train_Yvar", Y)
    crashed = problem.read_points([] if crashed_X is None else crashed_X, "crashed_X")
    if isinstance(warm_start, Surrogate):
        warm_start = warm_start.selections
    if not isinstance(warm_start, list | tuple | None):
        raise ValueError("`warm_start` must be a model that `fit_surrogate` returned.")
    data_warnings = rescaled_data(problem, X, Y)
    for message in data_warnings:
        warn(message)
    check_units(problem, X, "train_X")
    is_near = (widths_outside(X, problem.bounds) < _FARTHEST).all(-1)
    if not problem.space.tolerances and is_near.sum() > 1:
        X, Y, Yvar = X[is_near], Y[is_near], Yvar[is_near]

    if (count := int(problem.space.is_last_level(X).sum())) < 2:
        raise ValueError(
            f"{count} runs are of the last level of `fidelity`, which all answers are about. "
            "A model needs 2 at least, and 4 or more to see how the levels differ."
        )
    clipping = FAMILIES[family].is_rich if clipping is None else bool(clipping)
    if problem.stochastic and (noisy or Yvar.any()):
        raise ValueError(
            "With `stochastic=True` all scatter is risk, so none can be an error of measurement: "
            "leave out `noisy` and `train_Yvar`."
        )
    noisy = bool(noisy) or problem.stochastic
    recipe = recipe_kind(problem, family)(problem, X, Y, Yvar, crashed, noisy, family, clipping)
    model = surrogate_from(recipe, recipe.select(warm_start or ()))
    model._take(model._parts._replace(doubts=[*data_warnings, *model.doubts]), model._state)
    return model
