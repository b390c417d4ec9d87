import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest
from scipy import stats

from botorch_qsi import ExternalSimulator, QSIProblem, Study

PROBLEM = QSIProblem.define(
    {"a": (0, 1)}, {"b": stats.uniform()}, specs={"y": (None, 1)}, alpha=0.3
)
SUM = "print('y = 0.0'); print('y =', f'{ {{a}} + {{ b }}:.17E}'.replace('E', 'D'))"


def simulator(folder, code, **options):
    (folder / "model.py").write_text(code)
    command, outputs = [sys.executable, "-S", "model.py"], {"y": r"y = (\S+)"}
    return ExternalSimulator(
        command, [folder / "model.py"], outputs, workdir=folder / "runs", **options
    )


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor, "dask"])
def test_values_go_in_and_come_out_in_full_in_any_pool(request, tmp_path, pool):
    study = Study(PROBLEM, seed=0)
    executor = request.getfixturevalue("dask_client") if pool == "dask" else pool(2)
    study.run(simulator(tmp_path, SUM), 4, executor=executor)
    if pool != "dask":
        executor.shutdown()
    assert len(study.train_X) == 4
    assert study.train_Y[:, 0].tolist() == study.train_X.sum(-1).tolist()
    assert not list((tmp_path / "runs").iterdir())


@pytest.mark.parametrize(
    ("code", "words"),
    [("raise SystemExit('no mesh')", "code 1.*\nno mesh"), ("print('done')", "no value.*\ndone")],
)
def test_a_failed_run_keeps_its_folder_and_quotes_its_log(tmp_path, code, words):
    with pytest.raises(RuntimeError, match=words):
        simulator(tmp_path, code)(a=1, b=2)
    assert len(list((tmp_path / "runs").glob("*/model.py"))) == 1


def test_a_timeout_ends_even_a_detached_grandchild(tmp_path):
    code = """
import subprocess, sys, time
child = subprocess.Popen(["sleep", "99"], start_new_session=True)
print(child.pid, flush=True)
time.sleep(99)
"""
    with pytest.raises(RuntimeError, match="timed out") as caught:
        simulator(tmp_path, code, timeout=2)(a=1, b=2)
    pid = int(str(caught.value).split()[-1])
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_an_unknown_mark_or_program_is_refused_before_any_run(tmp_path):
    study = Study(PROBLEM)
    with pytest.raises(ValueError, match="Did you mean 'a'"):
        study.run(simulator(tmp_path, "{{A}}"), 3)
    assert (study.num_evaluations, len(study.pending_X)) == (0, 0)
    with pytest.raises(FileNotFoundError, match="no-such-solver"):
        ExternalSimulator(["no-such-solver"], [], {"y": "(.*)"})
