import math

import pytest
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner, TrialStatus
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular import utils
from scipy import stats

from botorch_qsi import Design, QSIProblem
from botorch_qsi.ax import client_for, estimate_from_client, qsi_generation_step
from botorch_qsi.ax.experiment import possible_crashes, read_state
from tests.ax.test_ax import saved_and_loaded
from tests.ax.test_ax_weak_runs import QUICK

PROBLEM = QSIProblem.define(
    {"size": (1, 2)},
    {"load": stats.uniform()},
    specs={"stress": (None, 2), "sag": (None, 9)},
    alpha=0.3,
    crash_fails=True,
)


def counts(client):
    """The numbers of results, of crashes and of trials that say nothing."""
    state = read_state(client._experiment, client._experiment.lookup_data(), PROBLEM, None)
    return len(state.results), len(state.failures), len(state.dropped)


class Runner(IRunner):
    def run_trial(self, trial_index, parameterization):
        return dict(parameterization)

    def poll_trial(self, trial_index, trial_metadata):
        return TrialStatus.COMPLETED


class Output(IMetric):
    """Trial 0 leaves no stress, which is Ax's objective, and trial 1 no sag, which is tracked."""

    def fetch(self, trial_index, trial_metadata):
        if (trial_index, self.name) in [(0, "stress"), (1, "sag")]:
            raise FileNotFoundError("no result")
        return 0, trial_metadata["size"] + trial_metadata["load"]


def test_a_metric_that_cannot_be_fetched_is_a_crash():
    client = client_for(PROBLEM, **QUICK)
    client.configure_runner(Runner())
    client.configure_metrics([Output("stress"), Output("sag")])
    client.run_trials(4, initial_seconds_between_polls=0, tolerated_trial_failure_rate=0.9)
    assert counts(client) == (2, 2, 0)
    assert possible_crashes(client._experiment, PROBLEM) == []


@pytest.mark.parametrize(("metric", "expected"), [("sag", (0, 1, 0)), ("mass", (1, 0, 0))])
def test_only_the_fetch_errors_of_outputs_count(tmp_path, metric, expected):
    client = client_for(PROBLEM, **QUICK)
    (index,) = client.get_next_trials(1)
    client.attach_data(index, {"stress": 1.0, "sag": 1.0}, progression=1)
    client._experiment.trials[index].mark_abandoned(f"Failed to fetch {metric}")
    assert counts(saved_and_loaded(client, tmp_path)) == expected


@pytest.mark.parametrize("data", [None, {"stress": 1.0}, {"stress": 1.0, "sag": math.nan}])
def test_a_missing_value_is_a_crash_until_it_is_attached(data):
    client = client_for(PROBLEM, **QUICK)
    (index,) = client.get_next_trials(1)
    client.complete_trial(index, data)
    assert counts(client) == (0, 1, 0)
    client.attach_data(index, {"stress": 1.0, "sag": 1.0})
    assert counts(client) == (1, 0, 0)


def test_an_abandoned_trial_is_no_crash_but_is_reported_where_crashes_fail():
    client = client_for(PROBLEM, **QUICK)
    for index, point in client.get_next_trials(8).items():
        if index == 3:
            client.mark_trial_abandoned(index)
        else:
            client.complete_trial(index, dict.fromkeys(["stress", "sag"], sum(point.values())))
    assert counts(client) == (7, 0, 1)
    assert "trials [3] were abandoned" in " ".join(estimate_from_client(client, PROBLEM).doubts)
    lenient = QSIProblem.from_record(PROBLEM.to_record() | {"crash_fails": False})
    assert possible_crashes(client._experiment, lenient) == []


@pytest.mark.parametrize("kind", ["node", "step"])
@pytest.mark.parametrize(
    "names",
    [
        ("trial", "arm", "self", "step"),
        ("trial_index", "arm_name", "mean", "sem"),
        ("names", "categories", "status", "metric_name"),
        ("metadata", "step", "seed", "trial_index"),
        ("wall [mm]", "a - b", "lambda", "mean"),
    ],
)
def test_names_that_ax_or_the_plugin_use_change_nothing(monkeypatch, tmp_path, kind, names):
    monkeypatch.setattr(utils, "fit_gpytorch_mll", lambda mll, **options: mll.eval())
    size, alloy, load, stress = names
    problem = QSIProblem.define(
        {size: (1, 2), alloy: Design(values=["soft", "hard"])},
        {load: stats.uniform()},
        specs={stress: (None, 2)},
        alpha=0.3,
    )
    client = client_for(problem, num_initial=8, **QUICK)
    for index, point in client.get_next_trials(8).items():
        client.complete_trial(index, {stress: point[size] + point[load]})
    if kind == "step" and "metadata" in names:
        with pytest.raises(ValueError, match="reserve the name 'metadata'"):
            qsi_generation_step(problem)
        return
    if kind == "step":
        step = qsi_generation_step(problem, seed=0, num_x=8, num_s=16, num_paths=16)
        client.set_generation_strategy(GenerationStrategy(nodes=[step]))
    client = saved_and_loaded(client, tmp_path)
    (point,) = client.get_next_trials(1, fixed_parameters={size: 1.5}).values()
    assert (set(point), point[size]) == ({size, alloy, load}, 1.5)
    if kind == "node":
        estimate = estimate_from_client(client, problem)
        tau = estimate.critical_probability({size: 1.4, alloy: "soft"})
        assert tau.item() == pytest.approx(0.4, abs=0.03)
