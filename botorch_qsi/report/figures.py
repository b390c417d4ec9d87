"""The report's pictures, as images that a page can hold."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch

from botorch_qsi import plot
from botorch_qsi.campaign.campaign import Campaign
from botorch_qsi.estimate import ChosenDesign, Window
from botorch_qsi.plot import windows
from botorch_qsi.plot.panels import default_columns
from botorch_qsi.plot.style import Figure, FigureCanvasAgg

_SIZE, _DPI = (5.0, 3.8), 120  # inches; two to a row of A4 then print at over 160 dots an inch
_PAGE_WIDTH = 10.0  # inches of a picture that fill a row


class Picture(NamedTuple):
    """An image, its caption, and its width as a percentage of the page."""

    source: str
    caption: str
    width: int


def _picture(draw: Callable[..., Any], caption: str, has_panels: bool = True) -> Picture:
    figure, content = Figure(figsize=_SIZE, dpi=_DPI, layout="constrained"), io.BytesIO()
    draw(ax=figure if has_panels else figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the tables show such names in full
        warnings.filterwarnings("ignore", "constrained_layout not applied")  # for very long names
        FigureCanvasAgg(figure).print_png(content)  # `savefig` would draw it twice
    source = "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
    width = figure.get_figwidth()
    return Picture(
        source, caption, 49 if width == _SIZE[0] else min(round(110 * width / _PAGE_WIDTH), 100)
    )


def _weightiest(study: Campaign, chosen: ChosenDesign, columns: list[int]) -> list[int]:
    """The two of these design inputs that move the margin most. A catalogue draws less well."""
    space, tau = study.problem.space, study.estimate().tau_posterior
    changes = []
    for column in columns:
        levels = space.levels_of(chosen.x[None]).repeat(2, 1)
        levels[:, column] += levels.new_tensor([-0.2, 0.2])
        change = tau.margins(space.designs_at(levels.clamp(0, 1))).excess().diff().abs()
        changes.append(change / (1 if space.inputs[column].levels is None else 4))
    return sorted(columns[i] for i in torch.cat(changes).topk(2)[1].tolist())


def of_the_set(study: Campaign, chosen: ChosenDesign, window: Window | None) -> Iterator[Picture]:
    problem = study.problem
    ordered = [i for i, entry in enumerate(problem.space.design_inputs) if not entry.categories]
    if len(ordered) < 2:
        resolution = 121 if problem.design_dim == 1 else 41
        draw = partial(
            plot.critical_probability, study, at=chosen, window=window, resolution=resolution
        )
        yield _picture(draw, "The probability of failure of each design, with its 95% interval.")
        return
    where: dict[str, Any] = {
        "inputs": _weightiest(study, chosen, ordered),
        "at": chosen,
        "window": window,
        "resolution": 41,
    }
    held = " The other ranges are held at the chosen design." * (len(ordered) > 2)
    caption = "How sure it is that a design meets the target."
    named = [i for i in range(problem.design_dim) if i not in ordered]
    if window is None or windows.is_crossed(window, chosen.x, where["inputs"] + named):
        yield _picture(partial(plot.membership, study, **where), caption + held)
    else:
        caption += " The other ranges are held at the middle of the window."
        unplaced = {name: value for name, value in where.items() if name != "at"}
        yield _picture(partial(plot.membership, study, **unplaced), caption)
    caption = "The share of runs that pass."
    yield _picture(partial(plot.yield_contours, study, **where), caption + held)
    if len(problem.output_names) > 1 and problem.critical_region.is_complement:
        caption = "The spec that limits each design. Where it is white, none comes near its α."
        yield _picture(partial(plot.limiting_spec, study, **where), caption + held)


def of_a_fixed_design(study: Campaign) -> Iterator[Picture]:
    problem, indices = study.problem.without_fidelity, study.estimate().sensitivity()
    if problem.dim < 2:
        return
    entries = sorted(problem.space.inputs, key=lambda e: (bool(e.categories), -indices[e.name]))
    inputs = [entry.name for entry in entries[:2]]
    is_slice = any(not entry.categories for entry in entries[2:])
    held = " The other inputs are held at the mean of the failures." * is_slice

    def draw(ax: Figure) -> None:
        axes = plot.boundary(study, inputs=inputs, ax=ax)
        if not is_slice:  # or else runs would seem to lie on the wrong side
            plot.design(study, inputs=inputs, ax=axes)

    yield _picture(draw, "Where the design fails." + held)


def of_the_model(study: Campaign) -> Iterator[Picture]:
    draw = partial(plot.progress, study, num_points=3)
    subject = "The set's size and the expected error" if study.problem.design_dim else "The answer"
    yield _picture(draw, f"{subject}, as results came in.", has_panels=False)
    where = "" if study.problem.fidelity is None else " at the last level"
    for name in study.problem.output_names:
        caption = f"Each result for {name}{where} against its prediction from the others."
        if study.model.outputs[0].latent.takes_score:
            caption = (
                f"Where each result for {name}{where} fell in the model's law for its point. The "
                "law was fitted to these runs, so a bend tells more than a straight line does."
            )
        yield _picture(partial(plot.predictions, study, name), caption, has_panels=False)


def of_the_levels(study: Campaign) -> Iterator[Picture]:
    if not study.problem.space.is_last_level(study.train_X).all():
        for name in study.problem.output_names:
            caption = f"Coarse against fine results for {name}. On the grey line they agree."
            yield _picture(partial(plot.fidelities, study, name), caption, has_panels=False)


def of_the_runs(study: Campaign) -> Iterator[Picture]:
    if len(entries := study.problem.without_fidelity.space.inputs) > 1:
        inputs = default_columns(entries, 2)
        yield _picture(partial(plot.design, study, inputs=inputs), "Where the runs were made.")
