import enum
import multiprocessing
import random
import signal
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_qsi import QSIProblem, Ranjan, Study, laws
from tests.study.weak import new_study, queue, rod

SHARED = np.random.default_rng(0)


def plain(**changes):
    return rod(fidelity=None, **changes)


def draws(desks):
    others = {"python": random.random(), "torch": torch.rand(1).item(), "own": SHARED.random()}
    time.sleep(0.02)
    return {"wait": np.random.rand(), **others}


def test_forked_workers_draw_independently_and_leave_our_generators_alone():
    study, before = new_study(queue()), (random.getstate(), torch.get_rng_state().tolist())
    with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as pool:
        study.run(draws, 12, executor=pool)
    values = study.to_frame()[["wait", "python", "torch", "own"]].to_numpy(float)
    assert len(np.unique(values.round(6))) == 48
    assert (random.getstate(), torch.get_rng_state().tolist()) == before


@pytest.mark.parametrize(
    "simulator",
    [lambda **inputs: inputs["seed"], lambda desks, **rest: rest.get("seed", 0)],
)
def test_a_simulator_that_looks_its_seed_up_gets_it(simulator):
    assert len(queue().evaluate(simulator, [[1]] * 5).unique()) == 5


def test_a_simulator_that_passes_its_keywords_on_gets_no_seed():
    def model(desks, seed):
        return seed

    assert queue().evaluate(lambda **inputs: model(**inputs, seed=3), [[1]]).item() == 3


@pytest.mark.parametrize("changes", [{}, {"design": {"desks": (1, 3)}}])
def test_a_fixed_seed_gets_a_warning(changes):
    study = new_study(queue(**changes))
    with pytest.warns(UserWarning, match="fixed seed"):
        study.run(lambda desks: np.random.default_rng(1).exponential(2 / desks), 30)
    assert "fixed seed" in study.summary()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("changes", [{}, {"design": {"desks": (1, 3)}}])
@pytest.mark.parametrize(
    "draw",
    [lambda rng, x: 1 / x + 0.003 * rng.normal(), lambda rng, x: rng.poisson(0.01 * x)],
)
def test_slight_or_rare_randomness_gets_none(changes, draw):
    study = new_study(queue(**changes))
    report = study.run(lambda desks, seed: draw(np.random.default_rng(seed), desks), 30)
    assert report.num_evaluations == 30


@pytest.mark.parametrize(
    "result", ["diverged", {"stress": "Did not converge"}, {"status": "timed out"}, ["ERROR 3"]]
)
def test_a_word_for_a_crash_is_a_crash(result):
    study = new_study(plain(), num_initial=4)
    with pytest.warns(UserWarning, match="2 evaluation"):
        study.run(lambda area, load: result if area < 2.5 else load / area, 4)
    assert "returned '" in study.failures[0].reason


def test_other_text_is_quoted_and_is_no_crash():
    study = new_study(plain())
    with pytest.raises(ValueError, match="12 MPa"):
        study.run(lambda area, load: {"stress": "12 MPa"}, 4)
    study.run(lambda area, load: {"stress": 1.0, "note": "error estimate is small"}, 1)
    assert (len(study.train_X), study.failures) == (1, [])
    study.tell([[2, 4], [3, 4]], pd.DataFrame({"stress": ["diverged", 1.5]}))
    assert (study.train_Y[-1].item(), study.failures[0].x) == (1.5, [2, 4])


def test_sys_exit_is_a_crash_where_signals_include_console_events(monkeypatch):
    members = {"CTRL_C_EVENT": 0} | {kind.name: kind.value for kind in signal.Signals}
    monkeypatch.setattr(signal, "Signals", enum.IntEnum("Signals", members))
    study = new_study(plain(), num_initial=4)
    with pytest.warns(UserWarning, match="2 evaluation"):
        study.run(lambda area, load: sys.exit(1) if area < 2.5 else load / area, 4)


class KilledWorker(Exception):
    """Dask's error, which is known by its name."""


class OneWorker:
    """Two threads of one worker. A run with a small area takes down all that is under way."""

    _max_workers = 2

    def __init__(self):
        self.tasks, self.lock = [], threading.Lock()

    def submit(self, function, call, *arguments):
        with self.lock:
            self.tasks.append((Future(), call, partial(function, call, *arguments)))
            threading.Timer(0.2, self.finish).start()
            return self.tasks[-1][0]

    def finish(self):
        with self.lock:
            tasks, self.tasks = self.tasks, []
        dies = any(call.keywords["area"] < 2.5 for _, call, _ in tasks)
        for future, _, task in tasks:
            future.set_exception(KilledWorker()) if dies else future.set_result(task())


def test_only_the_run_that_kills_a_worker_has_crashed():
    study = new_study(plain(), num_initial=2)
    with pytest.warns(UserWarning, match="1 evaluation"):
        study.run(lambda area, load: load / area, 2, executor=OneWorker())
    assert study.failures[0].x[0] < 2.5 < study.train_X[0, 0]


def test_a_partial_criterion_keeps_to_a_constraint_and_refuses_a_cost():
    study = new_study(plain(), partial(Ranjan, kappa=1), num_initial=6)
    study.run(lambda area, load: load / area, 7, constraint=lambda area: area - 3)
    assert study.train_X[:, 0].max() <= 3
    with pytest.raises(ValueError, match="needs the acquisition"):
        study.ask(cost=lambda area: area)


@pytest.mark.parametrize("word", ["seed", "self", "simulator", "name", "tensor", "func", "cost"])
@pytest.mark.parametrize("role", range(3))
def test_our_keywords_may_name_an_input_or_an_output(word, role):
    names = ["a", "b", "c"]
    names[role] = word
    design, uncertain, output = names
    problem = QSIProblem.define(
        {design: (1, 2)},
        {uncertain: laws.normal(4, 0.1)},
        specs={output: (None, 7)},
        alpha=0.1,
        stochastic=True,
    )
    study = new_study(problem)
    study.run(
        lambda **inputs: {output: inputs[design] * inputs[uncertain]},
        2,
        cost=lambda **inputs: inputs[design],
    )
    assert torch.allclose(study.train_Y[:, 0], study.train_X.prod(-1))


@pytest.mark.parametrize("options", [{"noisy": True}, {"noise_variance": 0.15**2}])
def test_a_check_does_not_count_measurement_noise_as_failure(options):
    rng = np.random.default_rng(0)

    def measured(area, load):
        return load / area + rng.normal(0, 0.15)

    study = Study(plain(uncertain={"load": laws.normal(4, 0.01)}), seed=0, **options)
    study.tell(X := study.problem.initial_design(30, 0), study.problem.evaluate(measured, X))
    # At this area τ is 3e-7, yet a quarter of the readings are above the limit.
    safe = study.verify(measured, {"area": 2.1}, 60, exact=True)
    assert (safe.interval[0], safe.agrees) == (0, True)
    assert "measurement noise" in str(safe)
    # τ is 0.997 and 1 at these, though few readings fail by more than their noise.
    assert study.verify(measured, {"area": 1.945}, 100, exact=True).interval[1] > 0.997
    assert study.verify(measured, {"area": 1.85}, 60, exact=True).interval[0] > 0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "changes",
    [
        {"fidelity": {"mesh": {"coarse": 1, "fine": 10}}},
        {"design": None, "uncertain": {"load": laws.normal(4, 0.1), "area": 2.0}},
        {"specs": {"stress": (None, 2), "force": (0, 9)}, "alpha": {"stress": 0.05, "force": 0.1}},
    ],
)
def test_noise_is_allowed_for_in_any_kind_of_problem(changes):
    def simulator(area, load, mesh="fine"):
        return {"stress": load / area, "force": load}

    study = Study(rod(**{"fidelity": None} | changes), seed=0)
    study.tell(X := study.problem.initial_design(24, 0), study.problem.evaluate(simulator, X))
    design = {"area": 2.0} if study.problem.design_dim else None
    check = study.estimate().verification(design, 40, exact=True, seed=0)
    Y = study.problem.evaluate(simulator, check.X)
    noise = torch.from_numpy(np.random.default_rng(0).normal(0, 0.1, Y.shape))
    exact, noisy = (
        pd.Series(result.critical_probability).iloc[0]
        for result in (check.conclude(Y), check.conclude(Y + noise, 0.01))
    )
    assert noisy == pytest.approx(exact, abs=0.15)
