"""How a study's answer moved as results came in."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from matplotlib.ticker import MaxNLocator
from scipy import special

from botorch_qsi.campaign.campaign import Campaign
from botorch_qsi.plot import subjects
from botorch_qsi.plot.style import (
    BLACK,
    BLUE,
    VERMILION,
    Axes,
    axes_or_new,
    legend,
    plain,
    spec_colour,
)
from botorch_qsi.utils.checks import as_count

FIXED_LEVEL = 0.9  # of the interval for one fixed design, as in its summary and its stopping rule
_FEWEST_POINTS = 4  # which show whether an answer has settled


def progress(study: Campaign, *, num_points: int = 8, ax: Axes | None = None) -> Axes:
    """The set's volume and the expected error, against the number of results.

    For one fixed design, it is each τ with its 90% interval, and the reliability index β. With a
    fidelity, it is against what the results cost.

    Args:
        study: A study with at least two results.
        num_points: At how many sizes to look, at the most. Earlier ones are rough. Each needs a
            fit, so beyond four there is only one for each doubling of the cost.
        ax: Where to draw.
    """
    problem, X = study.problem, study.train_X
    fine = problem.space.is_last_level(X).nonzero()[:, 0]
    where = "" if problem.fidelity is None else " at the last level"
    as_count(len(fine), f"the number of results in study{where}", least=2)
    total, costs = len(X), problem.cost(X).cumsum(0).numpy()
    first = max(study.num_initial if total > study.num_initial else total // 2, int(fine[1]) + 1)
    worth = max(_FEWEST_POINTS, 1 + int(np.log2(costs[-1] / costs[first - 1])))
    aims = np.geomspace(costs[-1], costs[first - 1], min(as_count(num_points, "num_points"), worth))
    sizes = np.unique(np.abs(costs - aims[:, None]).argmin(-1)) + 1
    ax = axes_or_new(ax)
    (_draw_set if problem.design_dim else _draw_tau)(study, sizes, costs[sizes - 1], ax)
    ax.set_xlabel("results" if problem.fidelity is None else "cost, in runs of the last level")
    ax.locator_params(axis="x", integer=True)
    legend(ax)
    return ax


def _draw_set(study: Campaign, sizes: np.ndarray, costs: np.ndarray, ax: Axes) -> None:
    past = [study.past_answer(int(size)) for size in sizes[:-1]]
    estimate = study.estimate()
    volumes, errors = 100 * np.array([*past, (estimate.volume(), estimate.expected_error())]).T
    ax.plot(costs, volumes, color=BLUE, marker="o", label="estimated set")
    ax.plot(costs, errors, color=VERMILION, marker="s", linestyle="--", label="expected error")
    least = min(0.01, *errors[errors > 0], *volumes[volumes > 0], 0.01)
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.3)
    ax.set_ylim(0, 100)
    ax.yaxis.set_major_formatter("{x:g}")
    whole = "design box" if study.problem.space.allowed is None else "allowed designs"
    ax.set_ylabel(f"share of the {whole} (%)")


def _draw_tau(study: Campaign, sizes: np.ndarray, costs: np.ndarray, ax: Axes) -> None:
    problem, floor = study.problem, subjects.faintest(study.problem, None)
    with warnings.catch_warnings():
        # What was in doubt early on is no fault of the answer now.
        warnings.filterwarnings("ignore", "This answer cannot be trusted")
        laws = [study.estimate(num_results=int(size)).tau_posterior for size in sizes[:-1]]
    laws.append(study.estimate().tau_posterior)
    x = problem.design_points(1)
    means = torch.cat([law.mean(x) for law in laws]).numpy()
    ends = torch.cat([law.interval(x, FIXED_LEVEL) for law in laws]).numpy()
    is_single = len(problem.requirements) == 1
    for k, requirement in enumerate(problem.requirements):
        colour, of = spec_colour(k), "" if is_single else f" for {plain(requirement.name)}"
        ax.fill_between(costs, *ends[:, k].T.clip(floor), color=colour, alpha=0.25, linewidth=0)
        name = f"τ{of}, with a {FIXED_LEVEL:.0%} band"
        ax.plot(costs, means[:, k].clip(floor), color=colour, marker="o", label=name)
        if requirement.alpha is not None:
            name = f"α = {requirement.alpha:g}{of}"
            ax.axhline(requirement.alpha, color=BLACK if is_single else colour, ls=":", label=name)
    # An early interval may reach 0, which would squeeze all the rest into a line.
    seen = [
        *means.flat,
        *ends[-1].flat,
        *(part.alpha for part in problem.requirements if part.alpha),
    ]
    ax.set(
        yscale="log", ylim=(max(min(seen), floor) / 3, min(3 * max(*seen, *ends.flat, floor), 1))
    )
    ax.set_ylabel("probability of failure, τ")
    _add_beta_axis(ax)


def _add_beta_axis(ax: Axes) -> None:
    """On the right, β = -Φ⁻¹(τ) at round values."""
    low, high = ax.get_ylim()
    betas = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(
        -special.ndtri(min(high, 0.7)), -special.ndtri(low)
    )
    shown = [beta for beta in betas if low <= special.ndtr(-beta) <= high]
    right = ax.secondary_yaxis("right", ylabel="reliability index, β")
    right.set_ticks(special.ndtr(-np.array(shown)), [f"{beta:.3g}" for beta in shown])
    right.set_ticks([], minor=True)
