"""The runner on a `Case`: its stages, its failures, its replays, and the repository's suites."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.fidelity import problems as fidelity
from benchmarks.hard import problems as hard
from benchmarks.hard.summary import summarise
from benchmarks.stochastic import problems as stochastic
from botorch_qsi.cli import main

RESULTS = Path(__file__).parents[2] / "benchmarks" / "results"
RUN = ["benchmark", "--problems", "plane.py:Plane", "--methods", "random", "--quiet"]
PLANE = """
from pathlib import Path

import torch
from scipy import stats

from botorch_qsi import CriticalRegion, QSIProblem
from botorch_qsi.benchmark.case import Case


class Plane(Case):
    problem = QSIProblem([[0], [1]], [stats.uniform()], CriticalRegion(lower=1.2), 0.3)
    budget, num_nearest, calls_expected_error = 16, 8, False

    @classmethod
    def for_seed(cls, seed):
        if seed == 2 and Path("broken").exists():
            raise RuntimeError("no licence")
        return cls()

    def simulate(self, X, rng):
        assert not Path("no simulator").exists()
        return X.sum(-1, keepdim=True)

    def truth(self):
        x = torch.linspace(0.05, 0.95, 10, dtype=torch.double)
        return x[:, None], (x - 0.2).clamp_min(0)
"""


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("QSI_PAPER_DATA", raising=False)
    Path("plane.py").write_text(PLANE)


def test_a_failed_study_is_recorded_stops_no_other_and_is_run_again(capsys):
    Path("broken").touch()
    assert main([*RUN, "--seeds", "2-3", "--output", "out"]) == 2
    assert "Plane with seed 2 failed: RuntimeError: no licence" in capsys.readouterr().out
    rows = pd.read_csv("out/results.csv")
    assert rows.run.tolist() == [3, 3, 3]
    assert rows.total.tolist() == [rows.num_initial[0], 8, 16]
    Path("broken").unlink()
    assert main([*RUN, "--seeds", "2", "--output", "out"]) == 0
    assert pd.read_csv("out/results.csv").run.tolist() == [2, 2, 2, 3, 3, 3]


def test_a_replay_scores_the_stored_results_without_the_simulator(capsys):
    assert main([*RUN, "--seeds", "1", "3", "--output", "old"]) == 0
    assert pd.read_csv("old/results.csv").query("stage == 'all'").error.tolist() == [0, 0]
    Path("no simulator").touch()
    (path,) = Path("old/runs").glob("*_3.json")
    record = json.loads(path.read_text())
    record["Y"] = [[y - 0.2] for (y,) in record["Y"]]  # two more designs now look safe
    path.write_text(json.dumps(record))
    replay = ["benchmark", "--replay", "old", "--quiet", "--stages", "all"]
    assert main([*replay, "--seeds", "3", "--output", "new"]) == 0
    assert pd.read_csv("new/results.csv")[["run", "total", "error"]].values.tolist() == [
        [3, 16, 0.2]
    ]
    assert main(["benchmark", "--compare", "old/results.csv", "new"]) == 0
    assert "| 2.000 " in capsys.readouterr().out
    assert main([*replay, "--output", "old"]) == 2
    assert "need an --output each" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--seeds", "5-3"], "'5-3'"),
        (["--steps", "5"], "own budget"),
        (["--stages", "all"], "--replay"),
        (["--replay", "nowhere"], "nowhere holds no"),
    ],
)
def test_bad_options_are_named(arguments, cause, capsys):
    assert main([*RUN, *arguments]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("kind", [hard.Pile, fidelity.FootingFine, stochastic.Trawler])
def test_a_stored_truth_is_refused_for_another_problem(kind):
    x, tau = kind().truth()
    assert len(x) == len(tau) == kind.num_designs
    changed = kind()
    changed.alpha *= 2
    with pytest.raises(ValueError, match="python -m benchmarks truth"):
        changed.truth()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [hard.Pile, fidelity.Footing])
def test_a_stored_truth_can_be_computed_again(kind):
    tau, stored = kind().compute_truth()[0], kind().truth()[1].numpy()
    assert np.mean(np.isclose(tau, stored, rtol=1e-3, atol=1e-9)) > 0.9
    assert np.array_equal(tau <= kind.alpha, stored <= kind.alpha)


def test_the_hard_suites_summary_takes_medians_over_seeds():
    rows = pd.read_csv(RESULTS / "hard.csv")
    errors = sorted(rows.query("problem == 'Shaft' and stage == 'all'").fine_error)
    assert summarise(rows).error_all["Shaft"] == np.median(errors)
