"""What a picture is of: a study or its parts, and inputs by name or by position."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from botorch_qsi.campaign.campaign import Campaign
from botorch_qsi.estimate import QuantileSetEstimate
from botorch_qsi.estimate.chosen_design import FAINTEST
from botorch_qsi.estimate.queries import read_one_design
from botorch_qsi.estimate.volume import DesignSample
from botorch_qsi.integration.over_designs.search import every_design
from botorch_qsi.integration.over_uncertain.fixed_design import NEGLIGIBLE_TAU
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.checks import as_count, check_type
from botorch_qsi.utils.labels import check_known

_FEW = 512  # designs, of which each shows in a picture, and so needs the estimate's own verdict
_SMALL = 0.01  # a set under this share of the box is zoomed in on
_T = TypeVar("_T")

Subject = Campaign | QuantileSetEstimate
Inputs = Sequence[str | int] | str | None


def _once(function: Callable[[QuantileSetEstimate], _T]) -> Callable[[QuantileSetEstimate], _T]:
    """An estimate's pictures share the result, for as long as the estimate lives."""
    known: WeakKeyDictionary[QuantileSetEstimate, _T] = WeakKeyDictionary()

    @wraps(function)
    def shared(estimate: QuantileSetEstimate) -> _T:
        if estimate not in known:
            known[estimate] = function(estimate)
        return known[estimate]

    return shared


@_once
def rough_designs(estimate: QuantileSetEstimate) -> DesignSample:
    """Designs with memberships that are good enough to draw."""
    tau, is_few = estimate.tau_posterior, every_design(estimate.problem, _FEW) is not None
    return DesignSample(tau if is_few else tau.coarse(1))


def estimate_of(subject: Subject) -> QuantileSetEstimate:
    estimate = subject.estimate() if isinstance(subject, Campaign) else subject
    check_type(estimate, "estimate", QuantileSetEstimate)
    return estimate


def set_of(subject: Subject) -> QuantileSetEstimate:
    """The estimate, for a picture that needs design inputs."""
    if isinstance(subject, Subject) and not subject.problem.design_dim:
        raise ValueError(
            "This picture compares designs, but the problem has one fixed design. Draw "
            "`progress`, `boundary`, `breakdown` or `sensitivity`."
        )
    return estimate_of(subject)


def problem_of(subject: Any) -> QSIProblem:
    problem = getattr(subject, "problem", subject)
    check_type(problem, "problem", QSIProblem)
    return problem


def columns(inputs: Any, names: Sequence[str], count: int | None = None) -> list[int]:
    """The positions of inputs that are given by name or by position."""
    inputs = [inputs] if isinstance(inputs, str | int) else list(inputs)
    check_known([own for own in inputs if isinstance(own, str)], names, "inputs")
    if count is not None and len(inputs) != count:
        raise ValueError(f"`inputs` must name {count} of {list(names)}, not {inputs}.")
    size = len(names)
    return [
        names.index(own)
        if isinstance(own, str)
        else as_count(own, "index", size - 1, least=-size) % size
        for own in inputs
    ]


@_once
def zoom(estimate: QuantileSetEstimate) -> Tensor:
    """The `2 x d_x` part of the unit cube to show: all, or that around a small or confined set."""
    space, x = estimate.problem.space, estimate.problem.design_points(256)
    whole = torch.arange(2.0, dtype=torch.double)[:, None].expand(2, space.split)
    is_hopeful = estimate.tau_posterior.margins(x).excess(2.0, 1.0) <= 0
    if space.allowed_share * is_hopeful.double().mean() > 3 * _SMALL:
        return whole
    designs = rough_designs(estimate)
    if 0 < space.allowed_share * designs.volume() < _SMALL:
        x = designs.membership.x[designs.membership.is_inside]
    elif space.allowed_share >= _SMALL:
        return whole
    low, high = space.levels_of(x).aminmax(dim=0)
    room = (0.4 * (high - low)).where(high > low, 0.1)
    has_order = torch.tensor([entry.categories is None for entry in space.design_inputs])
    return torch.stack([low - room, high + room]).clamp(0, 1).where(has_order, whole)


def faintest(problem: QSIProblem, alpha: float | None) -> float:
    """The least τ that is worth a number, for a requirement with this alpha."""
    return FAINTEST * alpha if alpha and problem.design_dim else NEGLIGIBLE_TAU


def allowed_design(problem: QSIProblem, at: Any) -> Tensor:
    """The `d_x` values of a design that is to be marked."""
    x = read_one_design(problem, at)
    if problem.space.constraint(x) > 0:
        raise ValueError("`at` is a design that the problem's `constraint` does not allow.")
    return x[0]


@_once
def safest(estimate: QuantileSetEstimate) -> Tensor:
    """The design through which pictures pass, unless told otherwise."""
    return estimate.safest_design().x
