import json
import multiprocessing
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_qsi import CriticalRegion, QSIProblem, Ranjan, Study, StudyConflictError, laws
from tests.helpers import plate, plate_simulator, quick, ramp, unit_problem, waves
from tests.study.beam import beam, beam_simulator
from tests.study.weak import rod, scattering_rod_simulator

FIXTURE = Path(__file__).parents[1] / "fixtures" / "study_v1.json"


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(FIXTURE, tmp_path / "study.json"))


def test_version_1_opens_whole_and_goes_on(path):
    saved, study = json.loads(path.read_text()), Study.load(path)
    assert study.train_X.tolist() == saved["X"]
    assert study.train_Y.tolist() == saved["Y"]
    assert study.pending_X.tolist() == saved["pending"]
    assert [failure.reason for failure in study.failures] == ["mesh collapsed"]
    assert (study.seed, study.problem.names, study.problem.alpha) == (7, ["width", "load"], 0.3)
    study.run(ramp, 14)
    assert study.train_X[10].tolist() == saved["pending"][0]
    assert Study.load(path).num_evaluations == 14
    assert study.estimate().volume() == pytest.approx(1 - stats.beta(2, 3).ppf(0.7), abs=0.01)


def test_a_loaded_study_asks_what_the_first_would_have(tmp_path):
    study = Study(unit_problem(), path=tmp_path / "a.json", num_initial=8, acquisition=Ranjan)
    study.run(lambda X: waves(X)[:, 0], 10)
    twin = Study.load(shutil.copy(study.path, tmp_path / "b.json"))
    assert torch.equal(twin.ask(), study.ask())


@pytest.mark.parametrize(
    "uncertain",
    [
        [stats.lognorm(0.3, scale=2)],
        [stats.Normal(mu=1, sigma=2)],
        [torch.distributions.Gamma(2.0, 3.0)],
        np.random.default_rng(0).random((50, 2)),
    ],
)
def test_the_file_holds_the_law(tmp_path, uncertain):
    problem = QSIProblem([[0], [1]], uncertain, CriticalRegion.outside([0, None], [1, 2]), 0.1)
    loaded = Study.load(Study(problem, path=tmp_path / "study.json").path).problem
    assert loaded.differences(problem) == []
    torch.testing.assert_close(loaded.uncertain_points(32), problem.uncertain_points(32))


def test_a_users_acquisition_function_must_be_given_again(tmp_path):
    study = Study(unit_problem(), path=tmp_path / "study.json", num_initial=4, acquisition=quick)
    study.run(ramp, 4)
    with pytest.raises(ValueError, match="quick"):
        Study.load(study.path).ask()
    assert Study.load(study.path, acquisition=quick).ask().shape == (1, 2)


def test_a_new_study_does_not_overwrite_unasked(path):
    with pytest.raises(FileExistsError, match=r"Study\.load"):
        Study(unit_problem(), path=path)
    assert path.read_bytes() == FIXTURE.read_bytes()
    Study(unit_problem(), path=path, overwrite=True)
    assert Study.load(path).num_evaluations == 0


def test_two_writers_cannot_overwrite_each_other(path):
    first, second = Study.load(path), Study.load(path)
    first.tell([[0.1, 0.2]], [0.3])
    with pytest.raises(StudyConflictError):
        second.tell([[0.4, 0.5]], [0.9])
    second.save(path.with_name("other.json"))
    assert [Study.load(s.path).train_Y[-1].item() for s in (first, second)] == [0.3, 0.9]


@pytest.mark.parametrize("call", ["fsync", "replace"])
def test_a_failing_write_loses_neither_the_file_nor_the_result(path, monkeypatch, call):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    study = Study.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(os, call, full)
        with pytest.raises(OSError, match="No space"):
            study.tell([[0.1, 0.2]], [0.3])
    assert path.read_bytes() == FIXTURE.read_bytes()
    study.tell([[0.1, 0.2]], [0.3])
    assert len(Study.load(path).train_X) == 11
    assert not list(path.parent.glob("*.tmp"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "[1, 2]", "not a botorch-qsi study"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer format"),
        (lambda text: text.replace('"Y":', '"Z":'), "lacks 'Y'"),
        (lambda text: text.replace('"beta"', '"__import__"'), "damaged"),
    ],
)
def test_a_bad_file_gets_a_clear_error(path, change, words):
    path.write_text(change(path.read_text()))
    with pytest.raises(ValueError, match=words):
        Study.load(path)


def test_a_different_problem_is_refused(path):
    with pytest.raises(ValueError, match=r"different problem.*uncertain"):
        Study.load(path, unit_problem())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_an_editor_reads_like_a_clean_one(path, encoding):
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    study = Study.load(path)
    study.tell([[0.1, 0.2]], [0.3])
    assert torch.equal(Study.load(path).train_X[:-1], Study.load(FIXTURE).train_X)


def run_until_killed(path, log, started):
    def simulator(X):
        with open(log, "a") as file:
            file.write(f"{X[0].tolist()}\n")
        started.set()
        return ramp(X)

    Study.load(path).run(simulator, 1000)


def test_killing_the_process_at_any_moment_loses_no_finished_evaluation(tmp_path):
    path, log = tmp_path / "study.json", tmp_path / "log"
    # A long start keeps the process reading and writing its file, where a kill does most harm.
    Study(unit_problem(), path=path, seed=0, num_initial=1000)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["botorch_qsi.study"])
    for delay in np.random.default_rng(0).uniform(0, 0.03, 15):
        process = context.Process(
            target=run_until_killed, args=(path, log, flag := context.Event())
        )
        process.start()
        assert flag.wait(120)
        time.sleep(delay)
        process.kill()
        process.join()
        begun = list(dict.fromkeys(log.read_text().splitlines()))
        study = Study.load(path)
        held = list(map(str, study.train_X.tolist()))
        assert held == begun or (
            held == begun[:-1] and str(study.pending_X[0].tolist()) == begun[-1]
        )
    assert len(held) > 0


def test_a_version_1_study_keeps_its_start_in_the_whole_box(path):
    record = json.loads(path.read_text())
    path.write_text(
        json.dumps(record | {key: [] for key in ("X", "Y", "Yvar", "pending", "failed")})
    )
    asked = Study.load(path).ask(3).tolist()
    np.testing.assert_allclose(asked, record["X"][:3], rtol=1e-12)


def holds(new, old):
    """Whether a record has all that an older one has. It may have more keys."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items() if key != "warm_start")
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_version_2_opens_whole_and_goes_on(tmp_path):
    path = shutil.copy(FIXTURE.with_name("study_v2.json"), tmp_path)
    study = Study.open(path, plate(correlation={("load", "wall_factor"): 0.2}), seed=3)
    saved, frame = json.loads(Path(path).read_text()), study.to_frame()
    assert study.train_X.tolist() == [run["x"] for run in saved["runs"][:10]]
    assert study.train_Y.tolist() == [run["y"] for run in saved["runs"][:10]]
    study.save()
    assert holds(json.loads(Path(path).read_text()), saved | {"version": 4})
    assert frame["status"].tolist()[-2:] == ["crashed", "pending"]
    assert frame["ribs_seen"][:10].tolist() == frame["ribs"][:10].tolist()
    assert study.run(plate_simulator, 13).num_evaluations == 13


def test_version_3_opens_whole_and_goes_on(tmp_path):
    path = Path(shutil.copy(FIXTURE.with_name("study_v3.json"), tmp_path))
    saved, study = json.loads(path.read_text()), Study.open(path, beam(), seed=3, clipping=False)
    torch.testing.assert_close(study.train_Y, study.problem.evaluate(beam_simulator, study.train_X))
    study.save()
    assert holds(json.loads(path.read_text()), saved | {"version": 4})
    assert study.to_frame()["status"].tolist()[-2:] == ["crashed", "pending"]
    assert study.run(beam_simulator, 13).num_evaluations == 13


def test_version_4_opens_whole_and_goes_on(tmp_path):
    path = Path(shutil.copy(FIXTURE.with_name("study_v4.json"), tmp_path))
    saved, study = json.loads(path.read_text()), Study.open(path, rod(stochastic=True), seed=3)
    study.save()
    assert holds(json.loads(path.read_text()), saved)
    assert study.spent == pytest.approx(8.8 + 0.3 + 4 + 2)
    study.verify(scattering_rod_simulator, {"area": 3.0}, 4)
    assert [result.values for result in study.verifications] == [{"area": 2.5}, {"area": 3.0}]
    seeds = [run["extras"]["seed"] for run in saved["runs"][-4:-2]]  # of the pending ones
    assert study.to_frame()["seed"].tolist()[-2:] == seeds


def test_the_same_script_goes_on_and_a_changed_one_says_what_changed(tmp_path):
    for budget in (3, 5):
        Study.open(tmp_path / "a.json", plate(), seed=0).run(plate_simulator, budget)
    assert Study.load(tmp_path / "a.json").to_frame()["run"].tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(ValueError, match="'T' was constant 293, and is constant 300"):
        Study.open(
            tmp_path / "a.json", plate(uncertain={"load": laws.lognormal(500, 0.2), "T": 300})
        )
    with pytest.raises(ValueError, match="seed=0"):
        Study.open(tmp_path / "a.json", plate(), seed=1)


def test_a_save_keeps_the_files_mode_and_group(path):
    group = 4321 if os.geteuid() == 0 else os.getgroups()[-1]
    os.chown(path, -1, group)
    path.chmod(0o640)
    Study.load(path).tell([[0.1, 0.2]], [0.3])
    assert (path.stat().st_gid, path.stat().st_mode & 0o777) == (group, 0o640)


def test_a_save_survives_a_refused_chmod_and_a_file_held_open(path, monkeypatch):
    replace, tries = os.replace, []

    def refuse(*arguments):
        raise PermissionError

    def held(*arguments):
        tries.append(1)
        return refuse() if len(tries) < 3 else replace(*arguments)

    monkeypatch.setattr(os, "chmod", refuse)
    monkeypatch.setattr(os, "replace", held)
    Study.load(path).tell([[0.1, 0.2]], [0.3])
    assert len(Study.load(path).train_X) == 11
