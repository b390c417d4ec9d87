import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from botorch_qsi import CriticalRegion, ExternalSimulator, QSIProblem, Study, laws
from tests.study.weak import Cheapest, new_study, queue, queue_simulator


def check_seeds(study):
    """Each result is the simulator's at its own seed, and no two runs share one."""
    frame = study.to_frame()
    again = [queue_simulator(*row)["wait"] for row in frame[["desks", "seed"]].values.tolist()]
    assert frame["wait"].tolist() == pytest.approx(again, rel=1e-12)
    assert frame["seed"].nunique() == len(frame)


def test_repeats_in_parallel_each_keep_their_own_seed():
    study = new_study(queue())
    with ThreadPoolExecutor(4) as pool:
        study.run(queue_simulator, 36, executor=pool)
    assert study.num_initial == 30
    assert study.to_frame()["desks"].value_counts().to_dict() == {1: 16, 2: 10, 3: 10}
    check_seeds(study)


def test_a_run_has_the_same_seed_after_a_kill(tmp_path):
    study, seen = new_study(queue(), path=tmp_path / "a.json"), []

    def killed(desks, seed):
        seen.append(seed)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study.run(killed, 5)
    study = Study.load(study.path)
    study.run(queue_simulator, 5)
    assert study.to_frame()["seed"][0] == seen[0]
    check_seeds(study)


def test_only_a_stochastic_simulator_that_names_a_seed_gets_one():
    assert len(queue().evaluate(queue_simulator, [[1]] * 9).unique()) == 9
    study = new_study(queue())
    study.run(lambda **keywords: len(keywords), 2)
    assert (study.train_Y.tolist(), "seed" in study.to_frame()) == ([[1], [1]], False)
    own = queue(uncertain={"seed": 7})
    assert own.evaluate(lambda desks, seed: seed, [[1]]).item() == 7
    plain = queue(uncertain={"rate": laws.normal(1, 0.1)}, stochastic=False)
    assert plain.evaluate(lambda desks, rate, seed=5: seed, [[1, 1]]).item() == 5
    with pytest.raises(ValueError, match="stochastic=True"):
        plain.evaluate(lambda desks, rate, seed: seed, [[1, 1]])
    tensor = QSIProblem([[0], [1]], [stats.norm()], CriticalRegion(1), 0.1, stochastic=True)
    assert len(tensor.evaluate(lambda X, seed: seed + 0 * X[:, 0], [[0, 0]] * 3).unique()) == 3


def test_a_program_gets_its_seed_as_a_mark():
    command = [sys.executable, "-S", "-c", "print('wait', {{seed:10d}} + 0 * {{desks}})"]
    study, program = new_study(queue()), ExternalSimulator(command, [], {"wait": r"wait (\S+)"})
    study.run(program, 2)
    assert study.to_frame()["seed"].tolist() == study.train_Y[:, 0].tolist()


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_tables_carry_the_seeds(tmp_path, name):
    study, path = new_study(queue()), tmp_path / name
    study.ask_table(3, path)
    table = study.ask_table(4, path)
    table["wait"] = [queue_simulator(*row)["wait"] for row in table[["desks", "seed"]].values]
    table[:5].to_csv(tmp_path / "filled.csv", sep=";", decimal=",", index=False)
    assert study.tell_table(tmp_path / "filled.csv") == 5
    assert study.tell_table(table[["run", "wait"]]) == 2
    check_seeds(study)


def test_old_data_with_equal_results_are_all_kept_but_no_table_counts_twice():
    def table(*waits, **columns):
        return pd.DataFrame({"desks": 1, "wait": waits, **columns})

    study = new_study(queue())
    assert study.tell_table(table(0, 0, 0, 3)) == 4
    assert study.tell_table(table(0, 0, 1.234567)) == 3  # another day's
    assert study.tell_table(table(0, 0, 0, 3)) == 0
    assert study.tell_table(table(0, 0, 1.234567, 0)) == 1  # it has grown
    assert study.tell_table(table(1.234567)) == 0
    seeded = new_study(queue())
    assert seeded.tell_table(table(0, 0, seed=[1, 2])) == 2
    assert seeded.tell_table(table(0, 0, 0, seed=[2, 3, 4])) == 2
    assert seeded.to_frame()["seed"].tolist() == [1, 2, 3, 4]


def test_one_fit_serves_a_twentieth_more_runs():
    sizes = []

    def counted(model, problem, seed):
        sizes.append(study.num_evaluations)
        return Cheapest(model, problem, seed)

    study = new_study(queue(), counted)
    study.tell([[1], [2], [3]] * 20, np.random.default_rng(0).random(60))
    study.run(queue_simulator, 65)
    study.run(queue_simulator, 67, batch_size=1)
    assert sizes == [60, 63, 65, 66]


def test_random_crashes_bar_no_point():
    study, rng = new_study(queue()), np.random.default_rng(0)
    study.tell([[1], [2], [3]] * 20, np.where(np.arange(60) % 5 < 2, np.nan, rng.random(60)))
    assert study.ask(2).tolist() == [[1], [1]]


def test_scatter_cannot_be_noise_too(tmp_path):
    for options in ({"noisy": True}, {"noise_variance": 0.1}):
        with pytest.raises(ValueError, match=f"stochastic=True.*{next(iter(options))}"):
            Study(queue(), **options)
    with pytest.raises(ValueError, match="Yvar"):
        Study(queue()).tell([[1]], [0.5], [0.1])
    rate = {"uncertain": {"rate": laws.normal(1, 0.1)}}
    old = Study(queue(**rate, stochastic=False), noisy=True, path=tmp_path / "a.json")
    old.tell([[1, 1]], [0.5], [0.1])
    new = Study.open(shutil.copy(old.path, tmp_path / "b.json"), queue(**rate), revise=True)
    assert (new.num_initial, Study.load(new.path).train_Yvar.item()) == (30, 0.1)
