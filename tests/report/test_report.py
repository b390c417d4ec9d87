import os
import re
import shutil
import subprocess

import pytest

from botorch_qsi import Study
from botorch_qsi.cli import main
from tests.helpers import plate, plate_simulator, quick

NAME, REASON = r"$\oops$ <b>", "<script>document.title = 'ran'</script>"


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
    assert repr(study.estimate().best_design(lambda wall, ribs: wall + ribs)) in text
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
