"""Maps over two design inputs: of π, of the yield, and of the spec that limits each design.

τ is drawn as its normal score Φ⁻¹(E[τ]), which is smooth enough to interpolate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_qsi.estimate import QuantileSetEstimate, Window
from botorch_qsi.estimate.chosen_design import FAINTEST
from botorch_qsi.estimate.membership import Membership
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.plot import axis
from botorch_qsi.plot.panels import Panel, Target
from botorch_qsi.plot.slices import Slice
from botorch_qsi.plot.style import BLACK, GREY, IN_THE_SET, ORANGE, STAR, plain, spec_colour
from botorch_qsi.plot.subjects import Inputs, Subject, faintest
from botorch_qsi.plot.surface import MASK_RESOLUTION, Surface
from botorch_qsi.plot.truth import true_tau

_LEAST_TAU = 1e-12  # keeps the scores finite, far below any alpha
_OUTRIGHT = 0.5  # a spec that most runs break fails outright, and two such cannot be ranked
_PI_STEPS = (0.01, 0.5, 0.99)  # between the first and the last, π is computed at every point
_NUM_PATHS = 128  # behind each shade of π, which they give to about 0.02
_SMOOTHING = 0.025  # of a side, over which the noise of a rough τ is averaged out
_NOISE = 0.1  # of such a τ's score
_MAX_KEPT = 64  # surfaces: those of a few pictures
# An estimate's latest surfaces, as several pictures of one slice often follow one another.
_SCORES: WeakKeyDictionary[QuantileSetEstimate, dict[Any, Surface]] = WeakKeyDictionary()


def membership(
    estimate: Subject,
    *,
    truth: Callable[..., Any] | None = None,
    resolution: int = 61,
    inputs: Inputs = None,
    at: Any = None,
    window: Window | None = None,
    ax: Target = None,
) -> Any:
    """A map of π, the probability of being in Γ, over two design inputs.

    With a risk for each spec, that is the probability of meeting all at once.

    Args:
        estimate: A study or an estimate.
        truth: A cheap simulator, whose own Γ is outlined dashed.
        resolution: The number of designs along each side.
        inputs: Which two design inputs, if there are more.
        at: A design to mark, at which the others are held; by default, the safest.
        window: A window to outline, where the slice crosses it. Without `at`, the slice passes
            through its middle.
        ax: Where to draw.
    """
    view = Slice(estimate, 2, inputs, at, ax, window)
    law = view.estimate.tau_posterior
    law = law if view.is_table else replace(law.coarse(2), num_paths=_NUM_PATHS)
    alphas = law.alphas.numpy()

    def steps(values: np.ndarray) -> np.ndarray:
        return values[..., None] > _PI_STEPS

    for panel in view.panels:
        pi = view.surface(panel, lambda x: Membership(law, x).probability(), resolution, steps)
        is_allowed = view.surface(panel, view.problem.space.constraint, resolution).values <= 0
        if not view.is_table:
            pi = pi.showing(np.where(is_allowed, pi.values, np.nan)).continued()
        mesh = pi.shade(panel.ax, vmin=0, vmax=1)
        _outline_set(view, panel, resolution)
        if truth is not None:
            true = partial(true_tau, truth, view.problem)
            tau = view.surface(panel, true, resolution, lambda values: values > alphas)
            excess = tau.showing((_score(tau.values) - _score(alphas)).max(-1))
            excess.outline(panel.ax, 0, "true set", ORANGE, linestyle="dashed")
    title = "probability of being in the set"
    panel.ax.figure.colorbar(mesh, ax=view.panels.axes, label=title, aspect=30)
    return _finish(view, resolution)


def yield_contours(
    estimate: Subject,
    *,
    resolution: int = 61,
    inputs: Inputs = None,
    at: Any = None,
    window: Window | None = None,
    ax: Target = None,
) -> Any:
    """Contours of the yield, 1 - τ, over two design inputs. Keywords as in `membership`.

    With a risk for each spec, each requirement has one, at its own alpha. Where both inputs take
    listed values, each design's yield is written in its cell.
    """
    view = Slice(estimate, 2, inputs, at, ax, window)
    requirements = view.problem.requirements
    for panel in view.panels:
        scores, excess = _outline_set(view, panel, resolution)
        excess.showing(-excess.values).fill(panel.ax, "_in the set", **IN_THE_SET)
        for k, requirement in enumerate(requirements):
            surface, alpha = scores.showing(scores.values[..., k]), requirement.alpha or 0
            colour, of = spec_colour(k), f" for {plain(requirement.name)}"
            if view.is_table:
                _write_yields(view, panel, surface, k)
                panel.ax.plot(
                    [], [], "s", color=colour, label="yield" + of * (len(requirements) > 1)
                )
            elif len(requirements) > 1:
                name = f"{_percent(alpha)} yield{of}"
                surface.outline(
                    panel.ax, special.ndtri(alpha), name, colour, True, linestyle="dashed"
                )
            else:
                surface = _denoised(surface)
                for risk in sorted({alpha / 10, min(10 * alpha, 0.5), 0.5, 0.9}):
                    level = special.ndtri(risk)
                    if line := surface.outline(panel.ax, level, "yield", colour, True, linewidth=1):
                        line.clabel(fmt={level: _percent(risk)}, fontsize="small", zorder=2.2)
    return _finish(view, resolution)


def _percent(risk: float) -> str:
    return f"{100 * (1 - risk):.9g}%"


def _write_yields(view: Slice, panel: Panel, scores: Surface, k: int) -> None:
    requirements = view.problem.requirements
    floor = faintest(view.problem, requirements[k].alpha)
    offset = (0, 10 * ((len(requirements) - 1) / 2 - k))  # points: a line for each requirement
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small", "zorder": 2.2}
    for (i, j), tau in np.ndenumerate(special.ndtr(scores.values)):
        words = f">{_percent(floor)}" if tau < floor else _percent(float(f"{tau:.2g}"))
        place = scores.ticks[0][j].item(), scores.ticks[1][i].item()
        panel.ax.annotate(
            words, place, offset, textcoords="offset points", color=spec_colour(k), **style
        )


def limiting_spec(
    estimate: Subject,
    *,
    resolution: int = 61,
    inputs: Inputs = None,
    at: Any = None,
    window: Window | None = None,
    ax: Target = None,
) -> Any:
    """Which output is likeliest to break its limits, over two design inputs.

    With a risk for each spec, it is the requirement that binds: the one whose reliability index
    is least, beside that of its alpha. None is named where several fail outright, or where each τ
    is under a hundredth of its alpha. Keywords as in `membership`.
    """
    view = Slice(estimate, 2, inputs, at, ax, window)
    tau, names = view.estimate.tau_posterior, [part.name for part in view.problem.requirements]
    laws = [tau]
    if len(names) == 1 and len(tau.by_output) > 1:
        names, laws = list(tau.by_output), list(tau.by_output.values())
    alphas = torch.cat([law.alphas for law in laws]).numpy()
    for panel in view.panels:
        scores = _denoised(_scores(view, panel, laws, resolution))
        *regions, outright = np.moveaxis(_limiting_regions(scores.values, alphas), -1, 0)
        for k, (name, region) in enumerate(zip(names, regions, strict=True)):
            style: dict[str, Any] = {"facecolor": spec_colour(k), "alpha": 0.3, "linewidth": 0}
            scores.showing(region).fill(panel.ax, f"limited by {plain(name)}", **style)
        style = {"facecolor": GREY, "alpha": 0.6, "linewidth": 0}
        scores.showing(outright).fill(panel.ax, "several fail outright", **style)
        _outline_set(view, panel, resolution)
    return _finish(view, resolution)


def _limiting_regions(scores: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    """From `... x k` scores, k + 1 values: positive where each limits, or several fail outright."""
    # Not τ over alpha, which would rank a strict spec's rare failure above another's sure one.
    shortfalls, nearness = scores - _score(alphas), (scores - _score(FAINTEST * alphas)).max(-1)
    broken = scores - _score(alphas.clip(min=_OUTRIGHT))
    outright = np.sort(broken)[..., -2] if len(alphas) > 1 else np.full(scores.shape[:-1], -1.0)
    regions = []
    for k in range(len(alphas)):
        lead = shortfalls[..., k] - np.delete(shortfalls, k, axis=-1).max(-1, initial=-np.inf)
        regions.append(np.min([lead, nearness, -outright], axis=0))
    return np.stack([*regions, outright], axis=-1)


def _denoised(scores: Surface) -> Surface:
    """Blurred, but by no more than their noise, so that a steep slope stays where it is."""
    blurred = scores.softened(_SMOOTHING * max(scores.values.shape[:2])).values
    return scores.showing(blurred.clip(scores.values - _NOISE, scores.values + _NOISE))


def _score(tau: np.ndarray) -> np.ndarray:
    return special.ndtri(tau.clip(_LEAST_TAU, 1 - _LEAST_TAU))


def _scores(view: Slice, panel: Panel, laws: Sequence[TauPosterior], resolution: int) -> Surface:
    """The scores of these laws' τ. But in a table, they are rough away from alpha."""
    alphas = torch.cat([law.alphas for law in laws]).numpy()
    # A rough τ moves a line by a pixel, but may put a whole cell on the wrong side.
    used = laws if view.is_table else [law.coarse(2) for law in laws]

    def score(x: Tensor) -> Tensor:
        means = torch.cat([law.mean(x, is_precise=view.is_table) for law in used], dim=-1)
        return torch.from_numpy(_score(means.numpy()))

    def classify(scores: np.ndarray) -> np.ndarray:
        return np.dstack([scores > _score(alphas), _limiting_regions(scores, alphas) > 0])

    known = _SCORES.setdefault(view.estimate, {})
    origin = view.designs(panel, torch.zeros(1, 2, dtype=torch.double))[0].tolist()
    key = len(laws), resolution, *view.shown, *origin
    if key not in known:
        if len(known) >= _MAX_KEPT:
            known.clear()
        known[key] = view.surface(panel, score, resolution, classify)
    return known[key]


def _outline_set(view: Slice, panel: Panel, resolution: int) -> tuple[Surface, Surface]:
    """Outline where every τ is at most its alpha. Returns the scores, and their greatest excess."""
    tau = view.estimate.tau_posterior
    scores = _scores(view, panel, [tau], resolution)
    excess = scores.showing((scores.values - _score(tau.alphas.numpy())).max(-1))
    excess.outline(panel.ax, 0, "estimated set", BLACK)
    return scores, excess


def _finish(view: Slice, resolution: int) -> Any:
    space = view.problem.space
    for panel in view.panels:
        if space.allowed is not None:
            view.surface(panel, space.constraint, MASK_RESOLUTION).mask(panel.ax)
        view.draw_window(panel)
        if mark := view.mark(panel):
            panel.ax.scatter(mark[0], mark[1], label="chosen design", **STAR)
        x, y = map(axis.span, view.inputs, view.ticks(resolution))
        panel.ax.set(xlim=x, ylim=y)
    return view.panels.finish()
