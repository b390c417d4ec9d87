import re
from pathlib import Path

import pytest

import botorch_qsi

ROOT = Path(__file__).parents[1]
SNIPPETS = {
    page.name: code
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (code := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", SNIPPETS)
def test_the_snippets_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in SNIPPETS[page]:
        exec(compile(code, page, "exec"), names)
    assert "problem" in names or names["study"].num_evaluations > 20


def test_the_readme_finds_its_closed_form_answer():
    exec(SNIPPETS["README.md"][0], names := {})
    # sin(x) <= 0.8 - 0.3 * 1.645 outside (0.3115, 2.8301).
    assert names["estimate"].volume() == pytest.approx(1 - 2.5186 / 6, abs=0.002)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"\.(\w+)\n", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
    modules = (botorch_qsi, botorch_qsi.ax, botorch_qsi.plot, botorch_qsi.test_functions)
    assert {name for module in modules for name in module.__all__} <= set(listed)
