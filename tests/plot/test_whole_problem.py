"""Pictures of a risk for each spec, categories, a constraint and one fixed design.

The simulator is linear and its noise is normal, so each τ has a closed form.
"""

import io
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

from botorch_qsi import Design, QSIProblem, Study, laws, plot
from botorch_qsi.estimate import Window
from botorch_qsi.models.outputs.warp import Warp
from botorch_qsi.plot.mixture import mixture_quantiles, normal_scores

pytestmark = pytest.mark.filterwarnings("error")

SHIFTS, SD = {"steel": 0.0, r"$\oops$": 0.2}, 0.1
ALLOYS, ALPHA = list(SHIFTS), {"a": 1e-3, "b": 0.05}
EDGE_A, EDGE_B = 0.8 - SD * stats.norm.isf(1e-3), 0.7 - SD * stats.norm.isf(0.05)


def simulator(s, x=0.4, y=0.5, alloy="steel", grade="0", t=0.0):
    return {"a": x + 0.2 * (alloy != "steel") + 0.02 * int(grade) + s, "b": y + s + t}


def solved(design, uncertain=None, size=20, **changes):
    arguments = {"specs": {"a": (None, 0.8), "b": (None, 0.7)}, "alpha": ALPHA} | changes
    problem = QSIProblem.define(design, {"s": stats.norm(0, SD), **(uncertain or {})}, **arguments)
    study, X = Study(problem, seed=0), problem.initial_design(size, seed=0)
    study.tell(X, problem.evaluate(simulator, X))
    return study


def drawn(ax, name):
    (part,) = [part for part in ax.collections if part.get_gid() == name]
    return part.get_paths()[0]


def names_at(ax, point):
    """The names of the filled regions that cover a point."""
    parts = [part for part in ax.collections if getattr(part, "filled", False)]
    return {part.get_gid() for part in parts if part.get_paths()[0].contains_point(point)}


def line(ax, start):
    (found,) = [line for line in ax.lines if line.get_label().startswith(start)]
    return np.array(found.get_data())


@pytest.fixture(scope="module")
def study():
    design = {"alloy": Design(values=ALLOYS), "x": (0, 1), "y": (0, 1)}
    return solved(design, constraint=lambda x, y: 0.2 - x - y)


@pytest.fixture(scope="module")
def fixed():
    return solved(None, {"alloy": laws.categorical({"steel": 0.75, ALLOYS[1]: 0.25})}, size=12)


def test_each_category_has_a_panel_with_the_joint_set(study):
    at = {"alloy": ALLOYS[1], "x": 0.2, "y": 0.3}
    axes = plot.membership(study, at=at, resolution=21, ax=Figure())
    assert [ax.get_title() for ax in axes] == ["alloy = steel", r"alloy = \$\oops\$"]
    for ax, shift in zip(axes, SHIFTS.values(), strict=True):
        x, y = drawn(ax, "estimated set").vertices.T
        np.testing.assert_allclose(np.maximum(x - EDGE_A + shift, y - EDGE_B), 0, atol=0.015)
        assert names_at(ax, (0.09, 0.09)) == {"not allowed"}
        assert not names_at(ax, (0.11, 0.11))
    assert ["chosen design" in ax.get_legend_handles_labels()[1] for ax in axes] == [False, True]
    grid = torch.cartesian_prod(torch.ones(1), *[torch.linspace(0.2, 1, 17)] * 2).double()
    shades = axes[1].collections[0].get_array()[4:, 4:].T.ravel()
    np.testing.assert_allclose(shades, study.estimate().membership_probability(grid), atol=0.02)
    axes[0].figure.savefig(io.BytesIO())


def test_runs_are_laid_over_the_panel_of_their_category(study):
    axes = plot.design(
        study, inputs=["x", "y"], ax=plot.yield_contours(study, resolution=21, ax=Figure())
    )
    for index, ax in enumerate(axes):
        marks = [c.get_offsets() for c in ax.collections if c.get_label() in ("passed", "failed")]
        runs = study.train_X[study.train_X[:, 0] == index, 1:3]
        assert sorted(np.concatenate(marks).tolist()) == sorted(runs.tolist())
    np.testing.assert_allclose(
        drawn(axes[0], "99.9% yield for a").vertices[:, 0], EDGE_A, atol=0.01
    )
    np.testing.assert_allclose(drawn(axes[0], "95% yield for b").vertices[:, 1], EDGE_B, atol=0.01)


def test_the_requirement_that_binds_is_named_unless_several_fail_or_none_comes_near(study):
    ax = plot.limiting_spec(study, resolution=21, ax=Figure())[0]
    assert names_at(ax, (EDGE_A, 0.3)) == {"limited by a"}
    assert names_at(ax, (0.3, EDGE_B)) == {"limited by b"}
    assert names_at(ax, (0.63, 0.95)) == {"limited by b"}  # though a has the greater τ over alpha
    assert not names_at(ax, (0.2, 0.2))
    for point in np.random.default_rng(0).uniform([0.82, 0.72], 0.99, (50, 2)):
        assert names_at(ax, point) == {"several fail outright"}


def test_each_tau_is_drawn_against_its_own_alpha_where_allowed(study):
    at = {"alloy": ALLOYS[1], "x": 0.3, "y": 0.05}
    options = {"inputs": "x", "at": at, "resolution": 6}
    ax = plot.critical_probability(study, **options, truth=simulator, ax=Figure().subplots())
    x, tau = line(ax, "τ for a")
    exact = np.where(x < 0.15, np.nan, stats.norm.sf(0.6 - x, scale=SD))
    np.testing.assert_allclose(tau, exact, rtol=0.15)
    truth = next(line for line in ax.lines if line.get_label() == "truth")
    np.testing.assert_allclose(truth.get_ydata(), exact, atol=1e-3)
    assert [line(ax, f"α = {alpha:g} for {name}")[1, 0] for name, alpha in ALPHA.items()] == [
        1e-3,
        0.05,
    ]
    spans = {c.get_label(): c.get_paths()[0].get_extents().intervalx for c in ax.collections}
    np.testing.assert_allclose(spans["estimated set"], [0.1, 0.3])
    assert spans["not allowed"][1] == pytest.approx(0.1)


def test_a_window_is_outlined_only_where_a_slice_crosses_it(study):
    ranges = {"alloy": ["steel"], "x": (0.2, 0.4), "y": (0.1, 0.5)}
    window = Window(ranges, 0.04, 0.9, 0.9, study.problem)

    def outlines(ax):
        return [part.get_bbox().extents for part in ax.patches if part.get_gid() == "window"]

    steel, other = plot.yield_contours(study, window=window, resolution=21, ax=Figure())
    np.testing.assert_allclose(outlines(steel), [[0.2, 0.1, 0.4, 0.5]])
    assert not outlines(other)
    options = {"inputs": "x", "window": window, "resolution": 2}
    through = plot.critical_probability(study, **options, ax=Figure().subplots())
    np.testing.assert_allclose(outlines(through), [[0.2, 0, 0.4, 1]])
    at = {"alloy": "steel", "x": 0.3, "y": 0.6}
    assert not outlines(plot.critical_probability(study, **options, at=at, ax=Figure().subplots()))
    axes = plot.pairwise(study, window=window, num_designs=16, axes=Figure().subplots(3, 3))
    np.testing.assert_allclose(outlines(axes[1, 0]), [[-0.5, 0.2, 0.5, 0.4]])


def test_a_forbidden_design_is_never_marked(study):
    with pytest.raises(ValueError, match="`constraint` does not allow"):
        plot.membership(study, at={"alloy": "steel", "x": 0, "y": 0}, ax=Figure())


def test_pairwise_shares_are_of_the_allowed_designs(study):
    axes = plot.pairwise(study, num_designs=1024, axes=Figure().subplots(3, 3))
    exact = [((EDGE_A - shift) * EDGE_B - 0.02) / 0.98 for shift in SHIFTS.values()]
    np.testing.assert_allclose(axes[0, 0].patches[0].get_data()[0], exact, atol=0.02)
    shares, mask = axes[2, 1].collections
    assert shares.get_array()[1, 1] == 1  # a bin that the constraint cuts
    assert all(path.vertices.sum(-1).max() < 0.22 for path in mask.get_paths())


def test_categories_alone_get_points_in_so_many_panels():
    grades = [str(grade) for grade in range(13)]
    design = {"alloy": Design(values=ALLOYS), "grade": Design(values=grades)}
    study = solved(design, size=39, specs={"a": (None, 0.8)}, alpha=0.04)
    axes = plot.critical_probability(study, at={"alloy": "steel", "grade": "12"}, ax=Figure())
    assert len(axes) == 12
    assert axes[0].figure.get_supxlabel().startswith("12 of 13")
    assert axes[-1].get_title() == "grade = 12"
    assert axes[-1].get_xticklabels()[0].get_text() == "steel"
    rows = {"alloy": ALLOYS, "grade": ["12"] * 2}
    np.testing.assert_allclose(
        line(axes[-1], "estimate")[1], study.estimate().critical_probability(rows)
    )


def test_a_fixed_design_shows_tau_and_beta_over_the_runs(fixed):
    ax = plot.progress(fixed, num_points=2, ax=Figure().subplots())
    exact = stats.norm.sf([4, 2]) @ [0.75, 0.25]
    assert line(ax, "τ for a")[:, -1] == pytest.approx([12, exact], rel=0.05)
    low, high = fixed.estimate().credible_interval(level=0.9)
    band = ax.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 12, 1]) == {low[0].item(), high[0].item()}
    (right,) = ax.child_axes
    betas = [float(text.get_text()) for text in right.get_yticklabels()]
    assert len(betas) > 2
    np.testing.assert_allclose(stats.norm.isf(right.get_yticks()), betas)


def test_an_uncertain_category_is_drawn_by_name(fixed):
    ax = plot.law(fixed, "alloy", ax=Figure().subplots())
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([0.75, 0.25], abs=1e-3)
    ax = plot.boundary(fixed, truth=simulator, ax=Figure())
    assert ax.get_yticklabels()[0].get_text() == "steel"
    s, alloy = drawn(ax, "boundary for a").vertices.T
    np.testing.assert_allclose(s[alloy < 0], 0.4, atol=0.01)
    np.testing.assert_allclose(s[alloy > 1], 0.2, atol=0.01)


def test_a_slice_of_a_fixed_design_passes_through_its_failures():
    uncertain = {"y": stats.norm(0, SD), "t": stats.norm(0, SD)}
    study = solved(None, uncertain, size=12, specs={"b": (None, 0.7)}, alpha=None)
    s, y = drawn(plot.boundary(study, ax=Figure()), "estimated boundary").vertices.T
    mean = stats.norm.expect(scale=SD * 3**0.5, lb=0.7, conditional=True)  # of s + y + t
    np.testing.assert_allclose(s + y, 0.7 - mean / 3, atol=0.02)


def test_bars_show_the_breakdown_and_the_sensitivities(fixed):
    estimate = fixed.estimate()
    bars = plot.breakdown(fixed, ax=Figure().subplots()).patches
    ends = [bar.get_x() + bar.get_width() for bar in bars]
    assert ends == pytest.approx(list(estimate.breakdown().values()))
    ax = plot.sensitivity(fixed, ax=Figure().subplots())
    names = [text.get_text() for text in ax.get_yticklabels()]
    assert {
        n: bar.get_width() for n, bar in zip(names, ax.patches, strict=True)
    } == estimate.sensitivity()


@pytest.mark.parametrize(
    "name", ["critical_probability", "membership", "yield_contours", "limiting_spec", "pairwise"]
)
def test_pictures_of_designs_refuse_one_fixed_design(fixed, name):
    with pytest.raises(ValueError, match=r"one fixed design\. Draw `progress`"):
        getattr(plot, name)(fixed)


def test_quantiles_are_those_of_the_whole_mixture():
    warp, levels = Warp(0.0, 1.0), [0.05, 0.5, 0.95]
    members = [[SimpleNamespace(latent=0.0, warp=w)] for w in (warp, replace(warp, origin=5.0))]
    model = SimpleNamespace(members=members, weights=torch.tensor([0.7, 0.3]).double())
    found = mixture_quantiles(model, 0, lambda latent: normal_scores(1000), levels).numpy()
    np.testing.assert_allclose(
        0.7 * stats.norm.cdf(found) + 0.3 * stats.norm.cdf(found - 5), levels, atol=1e-3
    )
