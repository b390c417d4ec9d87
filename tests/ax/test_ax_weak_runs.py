import pytest
from ax.api.client import Client
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular import utils

from botorch_qsi import RandomSampling
from botorch_qsi.ax import client_for, estimate_from_client, qsi_generation_step
from tests.ax.test_ax import FIXTURES, saved_and_loaded
from tests.ax.test_ax_problems import run
from tests.study.weak import queue, queue_simulator, rod, rod_simulator

QUICK = {"seed": 0, "acquisition": RandomSampling, "family": "paper"}


def wait(**point):
    return {"wait": queue().evaluate(queue_simulator, point).item()}


@pytest.mark.parametrize("levels", [{"rough": 1, "fine": 10}, {64: 1, 8: 10}, {0.5: 1, 0.125: 10}])
def test_the_level_is_a_fidelity_parameter(tmp_path, levels):
    coarse, fine = levels
    client = saved_and_loaded(client_for(rod(levels), num_initial=6, **QUICK), tmp_path)
    parameter = client._experiment.search_space["mesh"]
    assert (parameter.is_fidelity, parameter.target_value) == (True, fine)
    points = run(client, 6, rod_simulator)
    assert [point["mesh"] for point in points] == [fine] * 3 + [coarse] * 3
    assert run(client, 1, rod_simulator, fixed_parameters={"mesh": coarse})[0]["mesh"] == coarse


def test_a_repeated_arm_gives_a_result_each_time():
    client = client_for(queue(), num_initial=9, **QUICK)
    assert sorted(point["desks"] for point in run(client, 9, wait)) == [1, 1, 1, 2, 2, 2, 3, 3, 3]
    run(client, 4, wait)
    node, experiment = client._generation_strategy.nodes_by_name["QSI"], client._experiment
    assert len(node.read(experiment, experiment.lookup_data()).outputs().unique()) == 13
    client.complete_trial(client.attach_trial({"desks": 1}), {"wait": (1.0, 0.2)})
    with pytest.raises(ValueError, match="standard error of trial 13"):
        estimate_from_client(client, queue())


def test_a_version_4_snapshot_opens_whole_and_goes_on():
    client = Client.load_from_json_file(str(FIXTURES / "ax_node_v4.json"))
    node, experiment = client._generation_strategy.nodes_by_name["QSI"], client._experiment
    assert not node.planner.problem.differences(rod({8: 1, 64: 10}, stochastic=True))
    state = node.read(experiment, experiment.lookup_data())
    assert state.points(state.results)[:, -1].tolist() == [64] * 3 + [8] * 4
    assert run(client, 1, rod_simulator)[0]["mesh"] in (8, 64)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "simulator"),
    [(queue(), wait), (rod(), rod_simulator), (rod({8: 1, 64: 10}), rod_simulator)],
)
def test_the_step_serves_them_too(monkeypatch, problem, simulator):
    monkeypatch.setattr(utils, "fit_gpytorch_mll", lambda mll, **options: mll.eval())
    step = qsi_generation_step(problem, seed=0, num_x=8, num_s=32, num_paths=32, num_screened=64)
    run(client := client_for(problem, num_initial=8, **QUICK), 8, simulator)
    client.set_generation_strategy(GenerationStrategy(nodes=[step]))
    run(client, 4, simulator)
