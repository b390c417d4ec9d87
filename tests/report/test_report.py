import os
import re
import shutil
import subprocess
from importlib import metadata

import pytest
from scipy import stats

from botorch_qsi import QSIProblem, Study, laws
from botorch_qsi.cli import main
from botorch_qsi.report import digits, tables
from tests.helpers import plate, plate_simulator, quick

NAME, REASON = r"$\oops$ <b>", "<script>document.title = 'ran'</script>"


def cells(text):
    return re.findall(r"<td[^>]*>(.*?)</td>", text)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    problem = plate(specs={"stress": (None, 100.0), NAME: (None, 2.0)})
    study = Study(
        problem, seed=0, path=tmp_path_factory.mktemp("report") / "plate.json", acquisition=quick
    )
    study.run(
        lambda **values: {NAME: plate_simulator(**values)["sag"], **plate_simulator(**values)}, 14
    )
    study.tell([[1, 2, 1, 500]], [[float("nan")] * 2], reason=REASON)
    return study


@pytest.fixture(scope="module")
def page(study):
    return study.report(study.path.with_name("page.html"), cost=lambda wall, ribs: wall + ribs)


def test_the_page_states_the_answer_and_needs_no_network(study, page):
    text = page.read_text(encoding="utf-8")
    assert f"{100 * study.estimate().volume():.3g}% of the designs" in text
    best = study.estimate().best_design(lambda wall, ribs: wall + ribs)
    opening = text[: text.index("<h2>")]
    assert f"is wall = {best.values['wall']:.5g} mm, ribs = {best.values['ribs']}." in opening
    _, alpha, mean, interval, beta, _, *ranges = cells(opening)
    assert ranges[1::3] == list(study.estimate().window().describe().values())
    assert "<td>lognormal, mean 500, std 100 (cov 0.2)</td>" in text
    low, high = map(float, interval.split(" to "))
    assert (alpha, float(mean)) == ("0.02", pytest.approx(best.critical_probability, rel=0.05))
    assert low <= best.credible_interval[0] <= best.credible_interval[1] <= high
    assert float(beta) == pytest.approx(stats.norm.isf(best.critical_probability), abs=0.005)
    assert "<dt>Seed</dt><dd>0</dd>" in text
    assert f"torch {metadata.version('torch')}" in text
    assert set(re.findall(r'(?:src|href)="(.{5})', text)) == {"data:"}
    assert "The model: for stress, " in text
    assert "&lt;script&gt;" in text
    assert not re.search("<script|<b>", text)


def test_a_browser_shows_the_users_text_as_text(page, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--no-first-run"]
    flags += ["--disable-component-update", f"--user-data-dir={tmp_path}", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *flags, page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "<title>plate: reliability report</title>" in shown
    assert shown.count("<img") == 7
    assert "&lt;script&gt;document.title" in shown


def test_the_command_writes_a_page_and_leaves_the_study_alone(study):
    before = study.path.read_bytes()
    assert main(["report", str(study.path)]) == 0
    assert "The safest design" in study.path.with_suffix(".html").read_text(encoding="utf-8")
    assert main(["report", str(study.path), "--output", str(study.path)]) == 2
    assert study.path.read_bytes() == before


def test_a_study_without_results_has_a_report(tmp_path):
    assert "too few results" in Study(plate()).report(tmp_path / "a.html").read_text(
        encoding="utf-8"
    )


def fixed_design(alpha):
    """Outputs that pass their limits with probabilities Φ(-2) and Φ(-3)."""
    specs = {"a": (None, 2), "b": (None, 6)}
    problem = QSIProblem.define(uncertain={"s": stats.norm()}, specs=specs, alpha=alpha)
    study, X = Study(problem, seed=0), problem.initial_design(8, seed=0)
    study.tell(X, problem.evaluate(lambda s: {"a": s, "b": 2 * s}, X))
    return study


def test_a_fixed_design_gets_a_verdict_on_each_requirement(tmp_path):
    study = fixed_design({"a": 0.05, "b": 1e-3})
    study.model.remarks.append("It <assumed> this.")
    opening, *_, margins = study.report(tmp_path / "a.html").read_text("utf-8").split("<h2>")[:3]
    assert "The design does not meet every requirement." in opening
    assert "It &lt;assumed&gt; this." in opening
    a, b = cells(opening)[:6], cells(opening)[6:]
    assert (a[5], b[5]) == ("met", "broken; binds")
    assert [float(a[2]), float(b[2])] == pytest.approx(stats.norm.sf([2, 3]), rel=0.1)
    assert [float(a[4]), float(b[4])] == pytest.approx([2, 3], abs=0.05)
    found = [float(word) for word in " to ".join(cells(margins)[2:5]).split(" to ")]
    assert found == pytest.approx([0, -1.645, 1.645, 2], abs=0.06)


def test_the_page_opens_with_its_checks_and_warns_of_one_that_disagrees(tmp_path):
    study = fixed_design({"a": 0.05, "b": 0.01})
    verdict = study.verify(lambda s: {"a": s + 2, "b": 2 * s}, None, runs=16, exact=True)
    opening = study.report(tmp_path / "a.html").read_text("utf-8").split("<h2>")[0]
    assert f'<p class="answer doubt">{verdict}</p>' in opening
    assert opening.index("contradicted the model") < opening.index("<table>")


@pytest.mark.slow
def test_without_a_window_the_page_says_how_near_it_came(tmp_path):
    problem = QSIProblem.define(
        {"x": (0, 1)}, {"s": stats.norm()}, specs={"y": (None, -1)}, alpha=0.1
    )
    study, X = Study(problem, seed=0), problem.initial_design(8, seed=0)
    study.tell(X, X.sum(-1))
    opening = study.report(tmp_path / "a.html").read_text("utf-8").split("<h2>")[0]
    assert re.search("No window is in the set.*The nearest is x = 0", opening)


def test_laws_are_given_as_they_were_stated():
    stated = {
        "Gumbel, mean 3000, std 450 (cov 0.15)": laws.gumbel(3e3, 0.15),
        "Weibull, mean 37, std 4": laws.weibull(37, std=4),
        "normal, mean 0, std 1": stats.norm(),
        "uniform, 2 to 5": stats.uniform(2, 3),
        "lognorm(0.25, scale=2): mean 2.0635, std 0.524": stats.lognorm(0.25, scale=2),
    }
    problem = QSIProblem.define(
        uncertain=dict(zip("abcde", stated.values(), strict=True)), specs={"y": (None, 1)}
    )
    assert [row[2] for row in tables.statement(problem)[1:6]] == list(stated)


def test_without_alpha_the_page_opens_with_the_probability(tmp_path):
    study = fixed_design(None)
    text, tau = (
        study.report(tmp_path / "a.html").read_text("utf-8"),
        study.estimate().critical_probability(),
    )
    assert f"<strong>The probability of failure is {tau:.3f}.</strong>" in text
    assert "Verdict" not in text


def test_rounding_never_changes_a_verdict_or_narrows_an_interval():
    assert digits.probability(0.04321, 1e-4, 0.05) == "0.043"
    assert digits.probability(0.05004, 1e-4, 0.05) == "0.05004"
    assert digits.probability(3e-7, 1e-4, 0.01) == "under 0.0001"
    assert digits.interval(0.01299, 0.0301, 1e-4, 0.05) == "0.012 to 0.031"
    assert digits.interval(0.0503, 0.061, 1e-4, 0.05) == "0.0503 to 0.0610"
    assert digits.within(float("inf"), 1) == ""  # the margin of an output with no limit
    assert digits.interval(0, 0.002, 1e-4) == "0 to 0.0020"
    assert [digits.beta(tau, 1e-4) for tau in (0, 0.5, 1)] == ["over 3.7", "0.00", "under -3.7"]
    pairs = [(1234.567, 250), (1234.567, 0.25), (1.23456e-9, 3e-10), (-0.001, 3), (1e-17, 3)]
    assert [digits.within(*pair) for pair in pairs] == ["1230", "1234.57", "1.23e-09", "0.0", "0.0"]
