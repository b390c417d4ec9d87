"""Read the designs that a user asks about: rows of numbers, a dict, a frame or a chosen design."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from botorch_qsi.estimate.chosen_design import ChosenDesign
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.diagnostics import check_units


def read_designs(problem: QSIProblem, x: Any, name: str = "x") -> tuple[Tensor, torch.Size | None]:
    """`n x d_x` designs, and the shape of the answer on them if that is not just `n`."""
    x = x.x if isinstance(x, ChosenDesign) else x
    if x is None and problem.design_dim:
        raise ValueError("`x` must be given: the designs that are asked about.")
    designs = problem.read_designs(x, name)
    batch = designs.shape[:-1] if designs.dim() > 2 or not problem.design_dim else None
    designs = designs.reshape(designs.shape[:-1].numel(), problem.design_dim)
    check_units(problem, designs, name)
    return designs, batch


def read_one_design(problem: QSIProblem, x: Any, name: str = "x") -> Tensor:
    """A `1 x d_x` design."""
    designs = read_designs(problem, x, name)[0]
    if len(designs) != 1:
        raise ValueError(f"`{name}` must be one design, not {len(designs)}.")
    return designs
