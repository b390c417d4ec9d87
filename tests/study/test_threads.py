import copy
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from botorch_qsi import Study
from botorch_qsi.campaign.checkpoint import StudyConflictError
from tests.study.weak import Cheapest, new_study, rod, rod_simulator


def plain(**changes):
    return rod(fidelity=None, **changes)


def stress(X):
    return X[:, 1] / X[:, 0]


def test_a_result_that_is_told_during_an_ask_is_kept(tmp_path):
    asking = threading.Event()

    def slow(model, problem, seed):
        asking.set()
        time.sleep(0.2)
        return Cheapest(model, problem, seed)

    study = new_study(plain(), slow, num_initial=6, path=tmp_path / "a.json")
    X = study.ask(6)
    study.tell(X[:5], stress(X[:5]))
    with ThreadPoolExecutor(1) as pool:
        asked = pool.submit(study.ask)
        assert asking.wait(60)
        study.tell(X[5:], stress(X[5:]))
    for each in (study, Study.load(study.path)):
        assert torch.equal(each.train_X, X)
        assert torch.equal(each.pending_X, asked.result())


def test_many_threads_ask_and_tell(tmp_path):
    study = new_study(plain(), num_initial=24, path=tmp_path / "a.json")

    def job(_):
        X = study.ask()
        study.tell(X, stress(X))

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(job, range(24)))
    assert len(Study.load(study.path).train_X.unique(dim=0)) == 24


def test_two_loops_share_one_budget_and_repeat_no_point():
    study, calls = new_study(plain(), num_initial=12), []

    def simulator(area, load):
        calls.append((area, load))
        time.sleep(0.01)
        return load / area

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda budget: study.run(simulator, budget), [10, 10]))
    assert len(set(calls)) == len(calls) == study.num_evaluations == 10


def test_results_that_are_told_during_a_check_do_not_cut_it_short():
    study = new_study(plain(), num_initial=12)
    study.run(rod_simulator, 12)

    def simulator(area, load):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(study.tell, [[1.5, load]], [load / 1.5]).result(60)
        return load / area

    assert study.verify(simulator, {"area": 3.0}, 4, exact=True).num_runs == 4
    assert study.num_evaluations == 20


def too_wide(area):
    return area - 3


def test_a_copy_goes_on_alike_and_never_spoils_the_file(tmp_path):
    study = new_study(plain(constraint=too_wide), num_initial=6, path=tmp_path / "a.json")
    study.run(rod_simulator, 6, constraint=lambda area: 1.2 - area)
    study.summary()
    text, twin, sent = study.path.read_text(), copy.deepcopy(study), pickle.dumps(study)
    X = twin.ask()
    assert (twin.path, study.path.read_text()) == (None, text)
    received = pickle.loads(sent)
    assert torch.equal(received.ask(), X)
    assert received.problem.space.constraint(X.new_tensor([[3.5]])).item() == 0.5
    with pytest.raises(StudyConflictError):
        study.ask(2)
    assert torch.equal(Study.load(study.path).pending_X, X)
