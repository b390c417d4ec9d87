import csv
import json

import pytest
import torch

from botorch_qsi import QuantileSetEstimate
from botorch_qsi.benchmark import function_case
from botorch_qsi.benchmark.scoring import score
from botorch_qsi.cli import main

SMALL = ["benchmark", "--methods", "random", "--steps", "2", "--family", "paper", "--quiet"]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("QSI_PAPER_DATA", raising=False)


@pytest.fixture
def few_designs(monkeypatch):
    """Scores on an eighth of the designs, for tests of what is done with the scores."""
    monkeypatch.setattr(function_case, "NUM_DESIGNS", 512)
    function_case.case_of.cache_clear()
    yield
    function_case.case_of.cache_clear()


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_the_score_equals_the_papers_sum_over_the_whole_grid(f1, f1_model):
    problem, wrong = f1.problem, 0
    s = problem.uncertain_points(1024)[:, 0]
    for x in problem.design_points(4096)[:, 0].split(256):
        points = torch.cartesian_prod(x, s)
        latent, warp, _ = f1_model.outputs[0]
        mean, variance = warp.moments(*latent.marginals(points))
        tau = torch.special.ndtr((7.5 - mean) / variance.sqrt()).view(-1, 1024).mean(-1)
        true_tau = (f1(points) <= 7.5).view(-1, 1024).double().mean(-1)
        wrong += ((tau <= 0.05) != (true_tau <= 0.05)).sum().item()
    assert 0 < score(QuantileSetEstimate(f1_model, problem), f1) == wrong / 4096


@pytest.mark.usefixtures("few_designs")
def test_a_benchmark_resumes_and_reports_all_its_runs(tmp_path, capsys):
    assert main([*SMALL, "--runs", "1"]) == 0
    (first,) = (tmp_path / "qsi-benchmark" / "runs").iterdir()
    written = first.stat().st_mtime_ns
    assert main([*SMALL, "--runs", "2"]) == 0
    assert first.stat().st_mtime_ns == written
    rows = table("qsi-benchmark/results.csv")
    assert [(row["run"], row["step"]) for row in rows] == [(r, s) for r in "12" for s in "012"]
    median = (float(rows[2]["error"]) + float(rows[5]["error"])) / 2
    assert f"{median:.2%}" in capsys.readouterr().out
    assert (tmp_path / "qsi-benchmark" / "f1.png").exists()


@pytest.mark.usefixtures("few_designs")
def test_the_expected_error_is_set_against_the_true_one(capsys):
    assert main([*SMALL, "--runs", "1", "--stride", "2", "--expected-error"]) == 0
    last = table("qsi-benchmark/results.csv")[-1]
    assert f"| {float(last['cover_90']):.2%} " in capsys.readouterr().out.split("Calibration")[1]


@pytest.mark.usefixtures("few_designs")
@pytest.mark.slow
def test_shares_count_every_run_from_the_studys_own_start():
    assert (
        main([*SMALL, "--runs", "1", "--shares", "0.5", "1", "--budget", "24", "--family", "auto"])
        == 0
    )
    assert [row["total"] for row in table("qsi-benchmark/results.csv")] == ["8", "12", "24"]


@pytest.mark.slow
def test_parallel_runs_equal_serial_ones(dask_client):
    ways = [["--workers", "2"], ["--scheduler", dask_client.scheduler.address], []]
    errors = []
    for index, way in enumerate(ways):
        assert main([*SMALL, "--runs", "1", "--stride", "2", *way, "--output", str(index)]) == 0
        errors.append([row["error"] for row in table(f"{index}/results.csv")])
    assert errors[0] == errors[1] == errors[2]


@pytest.mark.usefixtures("few_designs")
@pytest.mark.slow
def test_the_authors_designs_and_curves_are_used(paper_data, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("QSI_PAPER_DATA", str(paper_data))
    assert main([*SMALL, "--runs", "1"]) == 0
    (run,) = (tmp_path / "qsi-benchmark" / "runs").iterdir()
    line = (paper_data / "data/doe_init/doe_init_branin_mod_1_init.csv").read_text().split()[0]
    assert json.loads(run.read_text())["X"][0] == list(map(float, line.split(",")))
    assert float(table("qsi-benchmark/summary.csv")[-1]["published_median"]) > 0
    monkeypatch.delenv("QSI_PAPER_DATA")
    assert main([*SMALL, "--runs", "1"]) == 2
    assert "cannot be mixed" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [["--problems", "f9"], ["--runs", "0"], ["--steps", "99999"]])
def test_bad_options_are_named(arguments, capsys):
    assert main([*SMALL, *arguments]) == 2
    assert arguments[-1] in capsys.readouterr().err


@pytest.mark.slow
def test_the_demo_prints_its_answer_and_saves_a_picture(tmp_path, capsys):
    assert main(["demo", "--budget", "22"]) == 0
    assert "22" in capsys.readouterr().out
    assert (tmp_path / "qsi-demo.png").exists()
    assert "The safest design" in (tmp_path / "qsi-demo.html").read_text(encoding="utf-8")
