"""Checks of a study's model against its runs, and of its coarse runs against its fine ones."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_qsi.campaign.campaign import Campaign
from botorch_qsi.campaign.state import SAME_POINT
from botorch_qsi.models.scatter.latent import QuantileLatent
from botorch_qsi.plot import subjects
from botorch_qsi.plot.mixture import mixture_quantiles, normal_scores
from botorch_qsi.plot.style import (
    BLACK,
    BLUE,
    MARKERS,
    SKY,
    Axes,
    axes_or_new,
    label,
    legend,
    level_words,
    plain,
    spec_colour,
)

_NUM_SCORES = 200  # values from each member, which give a quantile to a few per cent of a deviation
_INEXACT = 1e3  # times the least noise: such a result is a bound, a crash or an outlier


def predictions(study: Campaign, output: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """Each result of the last level against what the others predict for it, with 95% intervals.

    No one run of a stochastic simulator can be predicted. So there it is each result's normal score
    under the model's law for its point, in order, against what a right model would give.

    Args:
        study: A study with at least two results.
        output: Which output, by name or position.
        ax: Where to draw.
    """
    problem, model = study.problem, study.model
    (index,) = subjects.columns(output, problem.output_names, 1)
    name, lead, ax = problem.output_names[index], model.outputs[index].latent, axes_or_new(ax)
    is_fine = problem.space.is_last_level(lead.train_X)
    if isinstance(lead, QuantileLatent):
        _draw_scores(lead.run_scores[is_fine].sort().values.numpy(), name, ax)
        return ax

    def left_out(latent: Any) -> Tensor:
        mean, variance = (moment[is_fine, None] for moment in latent.leave_one_out())
        return mean + variance.sqrt() * normal_scores(_NUM_SCORES)

    # A result that any member holds to be exact is shown, as that member has its true value.
    values = torch.full((int(is_fine.sum()),), torch.nan, dtype=torch.double)
    for member in model.members:
        latent: Any = member[index].latent
        noise = latent.train_noise[is_fine]
        is_exact = noise <= _INEXACT * noise.min().clamp_min(latent.new_noise)
        values = member[index].warp.from_latent(latent.train_y[is_fine]).where(is_exact, values)
    quantiles = mixture_quantiles(model, index, left_out, [0.5, 0.025, 0.975])
    table = torch.cat([values[None], quantiles])[:, values.isfinite()]
    observed, predicted, low, high = table.numpy()
    ax.vlines(observed, low, high, color=SKY, linewidth=0.8)
    ax.scatter(observed, predicted, s=12, color=BLUE, zorder=3, label="a run, left out")
    ax.set_ylim(_frame(study, index, observed, ax))
    label(ax, (f"observed {name}", f"predicted {name}"))
    legend(ax)
    return ax


def _draw_scores(scores: np.ndarray, name: str, ax: Axes) -> None:
    """The i-th of n uniform values has the law Beta(i, n + 1 - i), which gives the band."""
    ranks, expected = np.arange(1, len(scores) + 1), normal_scores(len(scores)).numpy()
    band = special.ndtri(special.betaincinv(ranks, ranks[::-1], [[0.025], [0.975]]))
    ax.fill_between(expected, *band, color=SKY, alpha=0.4, linewidth=0, label="95% band")
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    ax.scatter(expected, scores, s=8, color=BLUE, zorder=3, label="a run")
    label(ax, ("normal score if the model is right", f"normal score of {name}"))
    legend(ax)


def fidelities(study: Campaign, output: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """Each result of the last level against each coarser level's result at the same point.

    Where that level was not run there, a hollow mark shows the model's median for it.

    Args:
        study: A study with a fidelity, and at least two results at its last level.
        output: Which output, by name or position.
        ax: Where to draw.
    """
    problem, space, X = study.problem, study.problem.space, study.train_X
    if (fidelity := problem.fidelity) is None:
        raise ValueError("This picture compares levels, but the problem has no `fidelity`.")
    (index,) = subjects.columns(output, problem.output_names, 1)
    model, y, is_fine = study.model, study.train_Y[:, index], space.is_last_level(X)
    ax, rows = axes_or_new(ax), X[is_fine]
    for k, level in enumerate(fidelity.values[:-1].tolist()):
        if not (is_coarse := fidelity.index(X[:, -1]) == k).any():
            continue
        rows[:, -1] = level
        gaps, twins = space.distances(rows, X[is_coarse]).min(-1)
        guesses = mixture_quantiles(model, index, lambda gp: gp.mean(rows)[:, None], [0.5])[0]
        is_run, colour = gaps <= SAME_POINT, spec_colour(k)
        for values, kept, face, words in (
            (y[is_coarse][twins], is_run, colour, ""),
            (guesses, ~is_run, "none", ", predicted"),
        ):
            if kept.any():
                style: dict[str, Any] = {"facecolors": face, "edgecolors": colour, "zorder": 3}
                name = plain(level_words(fidelity, level)) + words
                ax.scatter(
                    y[is_fine][kept], values[kept], 18, marker=MARKERS[k], label=name, **style
                )
    _frame(study, index, y[is_fine].numpy(), ax)
    name, last = problem.output_names[index], level_words(fidelity, fidelity.values[-1].item())
    label(ax, (f"{name} at {last}", f"{name} at a coarser level"))
    legend(ax)
    return ax


def _frame(study: Campaign, index: int, observed: np.ndarray, ax: Axes) -> tuple[float, float]:
    """Draw the diagonal and the output's limits, and make the x axis hold those and the runs."""
    ax.axline((observed[0], observed[0]), slope=1, color="grey", linewidth=0.8)
    sides = study.problem.critical_region.limits().values()
    limits: list[Any] = [side[index] for side in sides if side[index] is not None]
    for i, limit in enumerate(limits):
        ax.axvline(limit, color=BLACK, linestyle="dotted", label=None if i else "limit")
    least, most = min([observed.min(), *limits]), max([observed.max(), *limits])
    room = 0.1 * (most - least) or 1.0
    return ax.set_xlim(least - room, most + room)
