import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import botorch_qsi
from botorch_qsi import Study, laws
from botorch_qsi.ax import estimate_from_client

ROOT = Path(__file__).parents[1]
SNIPPETS = {
    page.name: code
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (code := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


ROD = 1 - (4e4 * (1 + 0.1 * stats.norm.isf(0.01)) / 250 - 100) / 300
LOAD = laws.gumbel(5000, 0.2).isf(0.01)
ONE_ROD = laws.lognormal(230, 0.03).expect(
    lambda area: stats.norm.sf(250 * area, 4e4, 4e3), lb=180, ub=290
)
# For each page, what its code must have found, and the independent answer.
CHECKS = {
    "README.md": (lambda n: n["estimate"].volume(), ROD),
    "index.md": (lambda n: n["best"].cost, pytest.approx(LOAD / 40, rel=0.03)),
    "problem.md": (lambda n: n["problem"].names[4:], ["R_factor", "gap_offset", "load", "E"]),
    "simulators.md": (lambda n: n["study"].estimate().volume(), ROD),
    "answers.md": (
        lambda n: [n["best"].cost, n["risk"].item()],
        [pytest.approx(400 - 300 * ROD, rel=0.003), pytest.approx(ONE_ROD, rel=0.1)],
    ),
    "tables.md": (
        lambda n: (n["study"].to_frame()["remarks"][2], n["measured"].uncertain_bounds.tolist()),
        ("rig B", [[39471.6, -18.25], [40502.9, 2.81]]),
    ),
    "campaigns.md": (lambda n: Study.load("study.json").num_evaluations, 18),
    "pictures.md": (lambda n: sum(len(own.get_offsets()) for own in n["ax"].collections[-2:]), 12),
    "method.md": (lambda n: len(n["X"].unique(dim=0)), 25),
    "surrogates.md": (lambda n: n["acqf"].model is n["own"], True),
    "ax.md": (
        lambda n: estimate_from_client(n["client"], n["problem"]).volume(),
        pytest.approx(
            np.log(400 / (328.7 / np.array([1, 2, 4])).clip(100)).mean() / np.log(4), abs=0.005
        ),
    ),
}


@pytest.mark.parametrize("page", SNIPPETS)
def test_the_snippets_of_a_page_run_in_order_and_are_right(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, (found, expected) = {}, CHECKS[page]
    for code in SNIPPETS[page]:
        exec(compile(code, page, "exec"), names)
    assert found(names) == (pytest.approx(ROD, abs=0.003) if expected is ROD else expected)


def test_the_reference_lists_every_public_name():
    rows = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.M
    )
    listed = re.findall(r"(\w+)`", " ".join(rows))
    modules = (botorch_qsi, laws, botorch_qsi.ax, botorch_qsi.plot, botorch_qsi.test_functions)
    assert {name for module in modules for name in module.__all__} - {"laws"} <= set(listed)
