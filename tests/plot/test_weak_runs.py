"""Pictures and reports of a stochastic simulator, and of one with a coarse level."""

import re

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

from botorch_qsi import QSIProblem, Study, plot

pytestmark = pytest.mark.filterwarnings("error")


def marks(ax):
    return {part.get_label(): np.array(part.get_offsets()) for part in ax.collections}


def cells(text):
    return re.findall(r"<td[^>]*>(.*?)</td>", text)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def levels():
    """The fine result is x + s and the coarse one half that. Four of six fine runs have twins."""
    options = {"specs": {"y": (None, 1)}, "alpha": 0.05, "fidelity": {"mesh": {10: 1, 40: 8}}}
    problem = QSIProblem.define({"x": (0, 1)}, {"s": stats.norm(0, 0.2)}, **options)
    study, points = Study(problem, seed=0), problem.without_fidelity.initial_design(14, seed=0)
    for rows, mesh, factor in ((points[:12], 10, 0.5), (points[8:], 40, 1.0)):
        study.tell(torch.cat([rows, 0 * rows[:, :1] + mesh], -1), factor * rows.sum(-1))
    return study


@pytest.fixture(scope="module")
def counts():
    """A Poisson count of mean 4x, and no uncertain input."""
    problem = QSIProblem.define({"x": (0, 1)}, specs={"y": (None, 3)}, alpha=0.1, stochastic=True)
    study, x = Study(problem, seed=0), np.linspace(0, 1, 80)
    study.tell(x[:, None], np.random.default_rng(0).poisson(4 * x))
    return study


def test_coarse_results_stand_against_fine_ones(levels, ax):
    found = marks(plot.fidelities(levels, ax=ax))
    assert {name: len(pairs) for name, pairs in found.items()} == {
        "mesh = 10": 4,
        "mesh = 10, predicted": 2,
    }
    fine, coarse = np.concatenate([*found.values()]).T
    np.testing.assert_allclose(coarse, fine / 2, atol=0.01)


def test_a_coarse_run_is_never_shown_as_a_fine_one(levels, ax):
    found = marks(plot.design(levels, ax=ax))
    assert ax.get_ylabel() == "s"
    assert len(found.pop("mesh = 10")) == 12
    assert sum(map(len, found.values())) == 6
    observed = marks(plot.predictions(levels, ax=Figure().subplots()))["a run, left out"][:, 0]
    np.testing.assert_allclose(observed, levels.train_Y[12:, 0], atol=1e-6)


def test_the_boundary_is_the_last_levels_and_progress_counts_cost(levels, ax):
    (line,) = [c for c in plot.boundary(levels, ax=ax).collections if c.get_gid()]
    np.testing.assert_allclose(line.get_paths()[0].vertices.sum(-1), 1, atol=0.03)
    costs = plot.progress(levels, num_points=2, ax=Figure().subplots()).lines[0].get_xdata()
    assert costs.tolist() == [12 / 8 + 2, 12 / 8 + 6]  # from the second fine result on


def test_a_stochastic_study_with_no_uncertain_input(counts, ax):
    expected, scores = marks(plot.predictions(counts, ax=ax))["a run"].T
    assert stats.kstest(scores, "norm").pvalue > 0.01
    assert np.abs(expected - scores).mean() < 0.25
    names = plot.sensitivity(counts, at=[0.5], ax=Figure().subplots()).get_yticklabels()
    assert [name.get_text() for name in names] == ["own randomness"]
    assert sum(map(len, marks(plot.design(counts, ax=Figure().subplots())).values())) == 80
    with pytest.raises(ValueError, match="has none"):
        plot.law(counts)
    with pytest.raises(ValueError, match="no `fidelity`"):
        plot.fidelities(counts)


@pytest.mark.slow
def test_reports_give_each_levels_cost_and_no_negative_count(levels, counts, tmp_path):
    text = levels.report(tmp_path / "a.html").read_text("utf-8")
    spent = cells(text.split("<h2>The levels")[1].split("<h2>")[0])
    assert spent == ["10", "1", "12", "0", "12", "20%", "40", "8", "6", "0", "48", "80%"]
    assert "18 results, 6 of them at the last level" in text
    text = counts.report(tmp_path / "b.html").read_text("utf-8")
    assert "-" not in "".join(cells(text.split("<h3>Margins")[1])[2:4])


def test_coarse_runs_alone_give_a_page_with_no_answer(levels, tmp_path):
    study = Study(levels.problem, seed=0)
    study.tell(levels.train_X[:12], levels.train_Y[:12])
    assert "too few results at the last level" in study.report(tmp_path / "a.html").read_text(
        "utf-8"
    )
