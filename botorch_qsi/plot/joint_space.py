"""The paper's views of the joint space of (x, s), on two of its inputs and at the last level."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.acquisition import QSISUR, SetAcquisition
from botorch_qsi.campaign.campaign import Campaign
from botorch_qsi.integration.over_uncertain.requirements import integrator_for
from botorch_qsi.plot import axis, subjects
from botorch_qsi.plot.inputs import mask_forbidden
from botorch_qsi.plot.panels import Panel, Panels, Target, default_columns
from botorch_qsi.plot.style import BLACK, ORANGE, STAR, level_words, plain
from botorch_qsi.plot.subjects import Inputs
from botorch_qsi.plot.surface import Surface
from botorch_qsi.plot.truth import true_failures
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.points import in_chunks

_LINES = ("solid", "dotted", "dashdot")  # colours would be lost on the shading
_NUM_SAMPLES = 2**12  # values of S, which place the centre of the failures to the eye


class _JointSlice:
    """Two inputs on the axes, a panel for each other category, and the rest held at a point."""

    def __init__(
        self,
        problem: QSIProblem,
        inputs: Inputs,
        point: Callable[[], Tensor] | None,
        ax: Target,
    ) -> None:
        self._at_last_level, problem = problem.space.at_last_level, problem.without_fidelity
        self.problem, entries = problem, problem.space.inputs
        if problem.dim < 2:
            raise ValueError(f"This picture needs two inputs, but `problem` has {problem.names}.")
        inputs = sorted(default_columns(entries, 2)) if inputs is None else inputs
        self.shown = subjects.columns(inputs, problem.names, 2)
        hidden = [entry for i, entry in enumerate(entries) if i not in self.shown]
        if point is None and any(entry.categories is None for entry in hidden):
            raise ValueError(
                f"This picture needs one x and one s, but `problem` has {problem.names}. For a "
                "slice, give `boundary` two `inputs`, and a point `at` which to hold the others."
            )
        self.point = point() if point and hidden else problem.space.snap(problem.space.box[:1])[0]
        others = problem.initial_design(64, seed=0) if hidden else problem.space.box
        self.panels = Panels(entries, self.shown, ax, lambda: torch.cat([self.point[None], others]))

    def surface(self, panel: Panel, function: Callable[[Tensor], Tensor], size: int) -> Surface:
        inputs = [self.problem.space.inputs[column] for column in self.shown]
        return Surface.of(
            lambda values: function(
                self._at_last_level(panel.through(self.point, self.shown, values))
            ),
            inputs,
            [axis.whole_ticks(entry, size) for entry in inputs],
        )

    def finish(self, mesh: Any, title: str) -> Any:
        for panel in self.panels:
            mask_forbidden(self.problem, panel, self.shown, self.point)
        self.panels.axes[0].figure.colorbar(mesh, ax=self.panels.axes, label=title, aspect=30)
        return self.panels.finish()


def boundary(
    model: Model | Campaign,
    problem: QSIProblem | None = None,
    *,
    truth: Callable[[Tensor], Any] | None = None,
    inputs: Inputs = None,
    at: Any = None,
    ax: Target = None,
) -> Any:
    """The probability that (x, s) fails, and the estimated boundary of f⁻¹(C).

    With a risk for each spec, each requirement has its own boundary.

    Args:
        model: A study, or a fitted model.
        problem: That model's problem.
        truth: A cheap simulator, whose own boundary is drawn dashed.
        inputs: Which two inputs, if there are more.
        at: A point with a value for every input, at which the others are held. For one fixed
            design, it is by default the mean of the failures.
        ax: Where to draw.
    """
    problem = subjects.problem_of(model if problem is None else problem)
    predictive = Predictive.of(model.model if isinstance(model, Campaign) else model, problem)
    point = None if problem.design_dim else partial(_centre_of_failures, predictive)
    view = _JointSlice(problem, inputs, point if at is None else partial(_one, problem, at), ax)
    size = 201 if len(view.panels.axes) == 1 else 101
    for panel in view.panels:
        surface = view.surface(panel, _in_parts(predictive.probability), size)
        mesh = surface.shade(panel.ax, vmin=0, vmax=1)
        if len(problem.requirements) == 1:
            surface.softened().outline(panel.ax, 0.5, "estimated boundary", BLACK)
        else:
            for k, part in enumerate(predictive.by_requirement):
                name = f"boundary for {plain(problem.requirements[k].name)}"
                alone = view.surface(panel, _in_parts(part.probability), size)
                alone.softened().outline(
                    panel.ax, 0.5, name, BLACK, linestyle=_LINES[k % len(_LINES)]
                )
        if truth is not None:
            fails = view.surface(panel, partial(true_failures, truth, problem), 2 * size - 1)
            for values in np.moveaxis(fails.values, -1, 0):
                fails.showing(values).softened().outline(
                    panel.ax, 0.5, "true boundary", ORANGE, linestyle="dashed"
                )
        surface.frame(panel.ax)
    return view.finish(mesh, "probability of failure")


def criterion(acqf: SetAcquisition | Campaign, *, ax: Target = None) -> Any:
    """The surface of an acquisition function over one x and one s, and its best candidate.

    Args:
        acqf: One of our acquisition functions; or a study, for QSI-SUR on its model.
        ax: Where to draw.
    """
    if isinstance(acqf, Campaign):
        acqf = QSISUR(acqf.model, acqf.problem, seed=acqf.seed)
    function, view = acqf, _JointSlice(acqf.problem, None, None, ax)
    size = 61 if len(view.panels.axes) == 1 else 31
    surfaces = [view.surface(panel, lambda X: function(X[:, None]), size) for panel in view.panels]
    # A logarithm's far tail would take up the whole colour scale.
    floor, top = np.quantile([surface.values for surface in surfaces], [0.25, 1])
    choices = acqf.candidates()
    best = choices[acqf(choices[:, None]).argmax(), None]
    fidelity = acqf.problem.fidelity
    name = "next point" + (f", at {level_words(fidelity, best[0, -1].item())}" if fidelity else "")
    for panel, surface in zip(view.panels, surfaces, strict=True):
        mesh = surface.shade(panel.ax, vmin=floor, vmax=top)
        if panel.holds(best):
            panel.ax.scatter(*best[0, view.shown].tolist(), label=plain(name), **STAR)
        surface.frame(panel.ax)
    return view.finish(mesh, plain(type(acqf).__name__))


def _in_parts(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda X: in_chunks(function, X, X.shape[-1] + 256)


def _one(problem: QSIProblem, at: Any) -> Tensor:
    """A point without its level, which may be given or left out."""
    try:
        points = problem.without_fidelity.read_points(at, "at")
    except ValueError:
        if problem.fidelity is None:
            raise
        points = problem.read_points(at, "at")[:, :-1]
    if len(points) != 1:
        raise ValueError(f"`at` must be one point, not {len(points)}.")
    return points[0]


def _centre_of_failures(predictive: Predictive) -> Tensor:
    """For one fixed design, the mean of S given a failure; of a category, the likeliest name."""
    problem, masses, values = predictive.problem.without_fidelity, [], []
    for part in predictive.by_requirement:
        s, weights, _ = integrator_for(part).sample(x := problem.design_points(1), _NUM_SAMPLES)
        values.append(s[0, :, : problem.dim])  # without a run's own scores
        masses.append(weights[0] * (part.probability(part.points(x, s)[0]) + 1e-300))
    s, mass = torch.cat(values), torch.cat(masses)
    centre = mass @ s / mass.sum()
    for i, entry in enumerate(problem.space.inputs):
        if entry.categories:
            centre[i] = torch.bincount(s[:, i].long(), mass).argmax()
    return problem.space.snap(centre[None])[0]
