import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from botorch_qsi import ExternalSimulator, Study
from botorch_qsi.campaign import batch, runner
from tests.study.weak import Cheapest, Dearest, new_study, rod, rod_simulator


def counts(study):
    return study.to_frame()["mesh"].value_counts().to_dict()


def points(study, level):
    frame = study.to_frame()
    return set(map(tuple, frame[frame["mesh"] == level][["area", "load"]].values.tolist()))


def old_runs(size=30, mesh="coarse"):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": rng.uniform(1, 4, size), "load": rng.normal(4, 0.4, size)})
    return table.assign(mesh=mesh, stress=0.9 * table["load"] / table["area"])


def test_a_small_budget_gets_fine_runs_first_and_its_last_goes_to_coarse_ones(capsys):
    study = new_study(rod())
    assert study.run(rod_simulator, 3.3, progress=True).reason == "budget"
    assert (counts(study), study.spent) == ({"fine": 3, "coarse": 3}, pytest.approx(3.3))
    assert points(study, "fine") == points(study, "coarse")
    assert "3.3/3.3" in capsys.readouterr().err


def test_the_budget_is_never_passed_on_an_executor():
    study = new_study(rod({8: 1, 16: 3, 64: 10}), Dearest)
    with ThreadPoolExecutor(3) as pool:
        study.run(rod_simulator, 11.5, executor=pool)
    assert sum({8: 1, 16: 3, 64: 10}[level] * n for level, n in counts(study).items()) == 115
    assert not len(study.pending_X)


def test_pending_runs_have_a_claim_on_the_budget():
    study = new_study(rod())
    study.ask(2)
    study.run(rod_simulator, 1.5)
    assert (study.spent, len(study.pending_X)) == (1, 1)


def test_one_fit_serves_coarse_runs_that_cost_one_fine_run():
    spent = []

    def counted(model, problem, seed):
        spent.append(study.spent)
        return Cheapest(model, problem, seed)

    study = new_study(rod(), counted, num_initial=10)
    study.tell(X := study.ask(10), rod().evaluate(rod_simulator, X))
    study.run(rod_simulator, (start := study.spent) + 2.5)
    assert np.subtract([*spent, study.spent], start) == pytest.approx([0, 1, 2, 2.5])


def test_the_limit_on_results_ends_a_run(monkeypatch):
    for module in (batch, runner):
        monkeypatch.setattr(module, "MAX_OBSERVATIONS", 12)
    study = new_study(rod())
    assert study.run(rod_simulator, 50).reason == "limit"
    assert (len(study.train_X), len(study.pending_X)) == (12, 0)


def test_old_coarse_runs_give_no_answer_and_get_fine_ones_at_their_points():
    study = new_study(rod())
    with pytest.raises(ValueError, match="no column 'mesh'"):
        study.tell_table(old_runs().drop(columns="mesh"))
    assert study.tell_table(old_runs()) == 30
    assert "no answer yet" in study.summary()
    with pytest.raises(ValueError, match="2 results at the last level"):
        study.estimate()
    study.ask(7)
    assert len(points(study, "fine") & points(study, "coarse")) == 7


def test_a_numbered_level_in_a_table_must_be_one():
    study = new_study(rod({1 / 3: 1, 0.01: 10}))
    with pytest.raises(ValueError, match=r"'mesh': 0.2 is not one of"):
        study.tell_table(old_runs(2, 0.2))
    study.tell_table(old_runs(2, 0.333))
    assert study.train_X[:, -1].tolist() == [1 / 3] * 2


def test_a_result_answers_no_pending_run_of_a_near_level():
    study = new_study(rod({1.0: 1, 1e-4: 5, 1e-5: 10}))
    (point,) = study.ask().tolist()
    study.tell([[*point[:2], 1e-4]], [1.0])
    assert study.pending_X.tolist() == [point]


def test_a_coarse_crash_neither_fails_the_design_nor_bars_fine_runs():
    study, table = new_study(rod(crash_fails=True), Dearest), old_runs()
    study.tell_table(table.assign(stress=table["stress"].where(table["area"] > 2, np.inf)))
    study.tell_table(old_runs(5, "fine"))
    assert len(study.failures) > 5
    assert study.model.crash is None
    assert study.ask()[0, [0, 2]].tolist() == pytest.approx([1, 1], abs=0.3)
    study.run(rod_simulator, study.spent + 1.1)
    assert study.to_frame().iloc[-1][["area"]].item() > 1.8


def test_a_revision_adds_levels_and_changes_costs(tmp_path):
    path = tmp_path / "a.json"
    new_study(rod(fidelity=None), path=path, num_initial=6).run(rod_simulator, 6)
    study = Study.open(path, rod(), revise=True)
    study.run(rod_simulator, 6.6)
    assert counts(study) == {"fine": 6, "coarse": 6}
    assert points(study, "fine") == points(study, "coarse")
    assert Study.open(path, rod({"coarse": 1, "fine": 2}), revise=True).spent == 9
    for levels in ({"rough": 1, "fine": 2}, {8: 1, 64: 2}):
        with pytest.raises(ValueError, match=r"'mesh' was '(coarse|fine)'"):
            Study.open(path, rod(levels), revise=True)


def test_a_program_gets_the_level_as_a_mark():
    command = [sys.executable, "-S", "-c", "print('stress', {{mesh:2d}}, {{area}}, {{load}})"]
    study = new_study(rod({8: 1, 64: 10}))
    study.run(ExternalSimulator(command, [], {"stress": r"stress (\S+)"}), 1.1)
    assert study.train_Y.tolist() == [[64], [8]]
