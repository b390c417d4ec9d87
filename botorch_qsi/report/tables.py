"""The report's tables, as rows of text under a heading."""

from __future__ import annotations

import math
import platform
from importlib import metadata

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.campaign.campaign import Campaign
from botorch_qsi.estimate import ChosenDesign, Window
from botorch_qsi.models.gp.latent import Latent
from botorch_qsi.plot.mixture import mixture_quantiles, normal_scores
from botorch_qsi.plot.subjects import faintest
from botorch_qsi.problem import QSIProblem, wording
from botorch_qsi.report import digits

Table = list[tuple[str, ...]]

_NUM_VALUES = 4096  # of S, which give a 5% quantile to about a hundredth of the spread
_MAX_COLUMNS = 10  # of numbers, across a sheet of A4
_PACKAGES = ("botorch-qsi", "botorch", "gpytorch", "torch", "numpy", "scipy")


def statement(problem: QSIProblem) -> Table:
    """The problem, with each law as the user stated it."""
    return [wording.HEADING, *wording.problem_rows(problem)]


def margins(study: Campaign, chosen: ChosenDesign | None) -> Table:
    """Each output's predicted spread at the design, beside its limits."""
    problem, estimate, region = study.problem, study.estimate(), study.problem.critical_region
    x = problem.design_points(1) if chosen is None else chosen.x[None]
    points = problem.space.rows(x, problem.uncertain_points(_NUM_VALUES))[0]
    points = points.repeat(math.ceil(_NUM_VALUES / len(points)), 1)  # of a few scenarios
    rng, normals = np.random.default_rng(0), normal_scores(len(points))
    scores, own = (normals[rng.permutation(len(points))] for _ in range(2))

    def outcomes(latent: Latent) -> Tensor:
        if latent.takes_score:
            mean, variance = latent.marginals(torch.cat([points, own[:, None]], dim=-1))
        else:
            mean, variance = latent.marginals(points)
            variance = variance + (latent.noise(points) if problem.stochastic else latent.scatter)
        return mean + variance.sqrt() * scores

    laws, chances = estimate.tau_posterior.by_output, {}
    for name, chance in estimate.breakdown(chosen).items():
        alpha = laws[name].alphas.min().item() if name in laws and problem.alpha else None
        chances[name] = digits.probability(chance, faintest(problem, alpha), alpha) * (name in laws)
    rows: Table = [
        ("Output", "Limits", "Median", "5% to 95%", "Median's margin", "Probability of failure")
    ]
    for j, (name, low, high) in enumerate(
        zip(problem.output_names, *region.limits().values(), strict=True)
    ):
        least, median, most = mixture_quantiles(
            study.model, j, outcomes, [0.05, 0.5, 0.95]
        ).tolist()
        room = min(
            math.inf if low is None else median - low, math.inf if high is None else high - median
        )
        values = median, least, most, room if region.is_complement else -room
        middle, first, last, margin = (digits.within(value, most - least) for value in values)
        if study.model.outputs[j].latent.takes_score:
            # Past the results its scale is made up: a count that is mostly 0 would be negative.
            seen = [end.item() for end in study.train_Y[:, j].aminmax()]
            middle, first, last = (
                text if seen[0] <= value <= seen[1] else digits.beyond(value, *seen)
                for text, value in zip((middle, first, last), values, strict=False)
            )
            margin *= seen[0] <= median <= seen[1]
        words = "fails if " * (not region.is_complement) + wording.limit_words(low, high)
        rows.append(
            (
                name,
                words,
                middle,
                first if first == last else f"{first} to {last}",
                margin,
                chances.pop(name),
            )
        )
    return rows + [(name, "", "", "", "", chance) for name, chance in chances.items()]


def sensitivities(study: Campaign, chosen: ChosenDesign | None) -> Table:
    indices = sorted(study.estimate().sensitivity(chosen).items(), key=lambda item: -item[1])
    return [("Input", "Total index"), *((name, f"{index:.2f}") for name, index in indices)]


def ranges(study: Campaign, window: Window) -> Table:
    words, inputs = window.describe(), study.problem.space.design_inputs
    rows = [(e.name, words[e.name], f"{e.describe()} {e.unit}".strip()) for e in inputs]
    return [("Design input", "In the window", "Studied"), *rows]


def spending(study: Campaign) -> Table:
    """What the runs of each level cost, in the user's units; empty without a fidelity."""
    if (fidelity := study.problem.fidelity) is None:
        return []
    levels = [study.train_X[:, -1], study.train_X.new_tensor([run.x[-1] for run in study.failures])]
    results, crashes = (fidelity.index(v).bincount(minlength=len(fidelity.values)) for v in levels)
    spent = (results + crashes).numpy() * list(fidelity.stated.values())
    rows: Table = [(fidelity.name, "Cost of a run", "Results", "Crashed", "Spent", "Share")]
    for k, (level, cost) in enumerate(fidelity.stated.items()):
        counts, share = (f"{results[k]}", f"{crashes[k]}"), spent[k] / (spent.sum() or 1)
        rows.append((str(level), f"{cost:g}", *counts, f"{spent[k]:g}", f"{share:.0%}"))
    return rows


def runs(study: Campaign) -> list[Table]:
    """Every run, in as many tables as fit a page's width. Each starts with the run's number."""
    frame = study.to_frame().astype(object)
    number, *columns = ([str(name), *map(digits.cell, frame[name])] for name in frame)
    columns = [column for column in columns if any(column[1:])]
    count = math.ceil(len(columns) / _MAX_COLUMNS)
    return (
        [
            list(zip(number, *(columns[i] for i in part), strict=True))
            for part in np.array_split(range(len(columns)), count)
        ]
        if count
        else []
    )


def provenance(study: Campaign) -> Table:
    """What it takes to get the same page again."""
    versions = [f"{name} {_version(name)}" for name in _PACKAGES]
    rows: Table = [("Seed", str(study.seed)), ("Space-filling start", f"{study.num_initial} runs")]
    if study.path is not None:
        rows.append(("Study file", study.path.name))
    return [*rows, ("Written with", ", ".join([*versions, f"Python {platform.python_version()}"]))]


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # it runs from a folder
        return "(not installed)"
