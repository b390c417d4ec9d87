"""Read an Ax experiment's trials as a study's state. The node and the step both read here."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ax.core import Data, Experiment
from ax.core.base_trial import BaseTrial

from botorch_qsi.ax.parameters import as_point, check_search_space, metric_names
from botorch_qsi.campaign.planner import SCATTER_IS_RISK
from botorch_qsi.campaign.state import Run, State
from botorch_qsi.problem import QSIProblem

# A metric's mean and standard error, by trial, arm and metric.
Readings = dict[tuple[int, str, str], tuple[float, float]]

_FETCH_ERROR = "Failed to fetch "  # Ax's reason for abandoning a trial, before the metric's name
_SAVED_DECIMALS = 10  # of a metric, in Ax's snapshots
_MAX_LOSS = 1e-9  # the share of a value that a snapshot may round away


def read_state(
    experiment: Experiment,
    data: Data,
    problem: QSIProblem,
    metrics: Sequence[str] | None,
    exact: Readings | None = None,
) -> State:
    """Results, crashes and pending points. A run's `extras` name its trial and its arm.

    A trial that ran to its end and lacks a finite value of any output has crashed.
    A trial that never ran, or was stopped from outside, says nothing about the simulator. Its
    point is only kept from being proposed again. `exact` restores what a snapshot rounded.
    """
    check_search_space(experiment.search_space, problem)
    names = metric_names(experiment, problem, metrics)
    readings = _readings(data, exact or {})
    if readings and (absent := [name for name in names if name not in experiment.metrics]):
        raise ValueError(f"`metrics` names {absent}, but Ax has {list(experiment.metrics)}.")
    runs, dropped = [], []
    for index, trial in experiment.trials.items():
        for arm in trial.arms:
            run = Run(0, as_point(arm.parameters, problem.space.inputs))
            keys, status = [(index, arm.name, name) for name in names], trial.status
            unfetched = _unfetched_metric(trial)
            if arm in trial.abandoned_arms and unfetched is None:
                dropped.append(run)
            elif not status.is_terminal:
                runs.append(run)
            elif status.is_failed and trial.time_run_started is not None:
                runs.append(run.finished([math.nan], [], "the trial failed"))
            elif not status.is_completed and unfetched is None:
                dropped.append(run)
            elif unfetched in names or not all(key in readings for key in keys):
                runs.append(run.finished([math.nan], [], "the trial left no result"))
            else:
                y, errors = zip(*(readings[key] for key in keys), strict=True)
                noise = [error**2 if math.isfinite(error) else 0.0 for error in errors]
                if problem.stochastic and any(noise):
                    raise ValueError(SCATTER_IS_RISK.format(f"the standard error of trial {index}"))
                source = {"trial": index, "arm": arm.name}
                runs.append(run.finished(list(y), noise, "the result is not finite", source))
    return State(problem, dropped=tuple(dropped)).with_runs(runs)


def _unfetched_metric(trial: BaseTrial) -> str | None:
    """The metric's name, if Ax abandoned the trial because it could not fetch that metric."""
    reason = trial.status_reason or ""
    if trial.status.is_abandoned and reason.startswith(_FETCH_ERROR):
        return reason.removeprefix(_FETCH_ERROR)
    return None


def possible_crashes(experiment: Experiment, problem: QSIProblem) -> list[str]:
    """A warning, if crashes count as failures and abandoned trials may hide some.

    Ax abandons a trial whose status it cannot poll, just as a user does who cancels one.
    """
    indices = [
        index
        for index, trial in experiment.trials.items()
        if trial.status.is_abandoned
        and trial.time_run_started is not None
        and _unfetched_metric(trial) is None
    ]
    if not (problem.crash_fails and indices):
        return []
    return [
        f"The trials {indices} were abandoned while running, and do not count as crashes. If the "
        "simulator crashed in them, the risk is understated: mark such trials as failed."
    ]


def small_readings(data: Data, exact: Readings) -> Readings:
    """The readings, such as a capacitance in farads, whose digits a snapshot would round away."""
    return {
        key: reading
        for key, reading in _readings(data, exact).items()
        if not all(map(_survives_saving, reading))
    }


def _readings(data: Data, exact: Readings) -> Readings:
    keys = zip(*(data.df[name] for name in ("trial_index", "arm_name", "metric_name")), strict=True)
    readings = {}
    for (index, arm, metric), mean, error in zip(
        keys, data.df["mean"], data.df["sem"], strict=True
    ):
        key, reading = (int(index), arm, metric), (float(mean), float(error))
        # Data that were attached again since the snapshot stay as they are.
        is_rounded = key in exact and all(map(_is_rounding_of, reading, exact[key]))
        readings[key] = exact[key] if is_rounded else reading
    return readings


def _survives_saving(value: float) -> bool:
    rounded = round(value, _SAVED_DECIMALS)
    return math.isnan(value) or math.isclose(rounded, value, rel_tol=_MAX_LOSS)


def _is_rounding_of(value: float, exact: float) -> bool:
    if math.isnan(value) or math.isnan(exact):
        return math.isnan(value) and math.isnan(exact)
    return _survives_saving(value) and math.isclose(value, exact, abs_tol=10**-_SAVED_DECIMALS)
