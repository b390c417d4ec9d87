"""All that a surrogate is made from, so that it can be saved as plain data and made again."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_qsi.models.averaging.diagnostics import diagnose, diagnose_constant
from botorch_qsi.models.averaging.member import build_member
from botorch_qsi.models.averaging.selection import FAMILIES, Selection
from botorch_qsi.models.features.inputs import Scales
from botorch_qsi.models.gp.hurdle import Hurdle
from botorch_qsi.models.gp.kriging import Kriging
from botorch_qsi.models.gp.latent import Latent
from botorch_qsi.models.gp.reml import Evaluation
from botorch_qsi.models.output_fit import closed_gates, hidden_crashes, select
from botorch_qsi.models.outputs.censoring import find_censoring, no_censoring
from botorch_qsi.models.outputs.crashes import fit_classifier, fit_crashes
from botorch_qsi.models.outputs.discrete import ObservedValues, corrected_region
from botorch_qsi.models.outputs.observations import Observations, observe
from botorch_qsi.models.outputs.outliers import describe_outliers, describe_suspects, suspected_rows
from botorch_qsi.models.outputs.warp import Warp
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.threads import one_blas_thread

_REPEATS_DISAGREE = (
    "Results for {name!r} at a repeated point disagree. That is taken as an error of measurement, "
    "as under `noisy=True`, and adds no risk. If the simulator's own randomness is the risk, state "
    "the problem with `stochastic=True`."
)


class Output(NamedTuple):
    """One output of one member: a Gaussian latent, its map from the output, and the fits."""

    latent: Latent
    warp: Warp
    selection: Selection


class Parts(NamedTuple):
    """What a `Surrogate` holds. It describes the fields."""

    members: list[list[Output]]
    weights: Tensor
    crash: Latent | None = None
    doubts: Sequence[str] = ()
    remarks: Sequence[str] = ()
    scatter_correlation: Tensor | None = None
    observed: Sequence[ObservedValues] = ()
    suspects: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Recipe:
    """The runs and the settings of a fit. `fit_surrogate` describes them."""

    problem: QSIProblem
    X: Tensor
    Y: Tensor
    Yvar: Tensor
    crashed: Tensor
    noisy: bool
    family: str
    clipping: bool

    @cached_property
    def observed(self) -> list[ObservedValues]:
        """The results of each output that the limits apply to. Noisy measurements are not."""
        if self.noisy or self.Yvar.any():
            return []
        rows = self.problem.space.is_last_level(self.X)
        return [ObservedValues(self.X[rows], y) for y in self.Y[rows].T]

    @cached_property
    def observations(self) -> list[Observations]:
        """Those of each output."""
        region, family = self.problem.critical_region, FAMILIES[self.family]
        if self.observed:
            region = corrected_region(region, self.observed)
        scales, outputs = Scales(self.problem, by_mass=family.is_rich), []
        for j, y in enumerate(self.Y.T):
            limits = torch.stack([region.lower[j], region.upper[j]])
            censoring = find_censoring(self.X, y, region, j) if self.clipping else no_censoring(y)
            known = censoring, self.Yvar[:, j], limits[limits.isfinite()], scales
            outputs.append(observe(self.X, *known, noisy=self.noisy, **vars(family)))
        return outputs

    def select(self, warm_start: Sequence[Selection]) -> list[Selection]:
        """Fit each output apart."""
        with one_blas_thread():
            return [
                select(data, warm_start[j] if j < len(warm_start) else None)
                for j, data in enumerate(self.observations)
            ]

    def build(self, selections: Sequence[Selection]) -> Parts:
        """The posteriors under these fits, and the region of crashes."""
        outputs: list[list[Output]] = []
        doubts: list[str] = []
        remarks: list[str] = []
        with one_blas_thread():
            is_crash, crash = self.crashes(selections)
            for j, (data, selection) in enumerate(zip(self.observations, selections, strict=True)):
                models = [data.likelihood.at(fit) for fit in selection.members]
                outputs.append(self._components(data, selection, models, is_crash))
                self.comment(j, models[0], selection, doubts, remarks)
        members, weights = side_by_side(outputs, selections)
        suspects = self.suspects(selections)
        return Parts(members, weights, crash, doubts, remarks, None, self.observed, suspects)

    def _components(
        self, data: Observations, selection: Selection, models: list[Evaluation], is_crash: Tensor
    ) -> list[Output]:
        """One output's mixture components. If it has a gate, they share the classifier."""
        is_closed = closed_gates(data, selection) & ~is_crash
        pairs = [
            build_member(data, model, share.scale, is_crash | is_closed)
            for model, share in zip(models, selection.shares, strict=True)
        ]
        if not is_closed.any():
            return [Output(latent, warp, selection) for latent, warp in pairs]
        is_open = ~is_closed & ~is_crash
        gate = fit_classifier(self.problem, self.X[is_closed], self.X[is_open], is_certain=True)
        sides, bounds, _ = (part[is_closed][0] for part in data.censoring)
        return [
            Output(
                Hurdle(latent, gate, warp.to_latent(bounds).item(), -sides.item()), warp, selection
            )
            for latent, warp in pairs
        ]

    def suspects(self, selections: Sequence[Selection]) -> Tensor:
        """The points whose results look like outliers, and that no nearby run has tested."""
        pairs = zip(self.observations, selections, strict=True)
        rows = {row for data, fits in pairs for row in suspected_rows(data, fits)}
        return self.X[sorted(rows)]

    def crashes(self, selections: Sequence[Selection]) -> tuple[Tensor, Kriging | None]:
        """Which results stand for a crash, and the latent of all the crashes that count."""
        problem, is_crash = self.problem, torch.zeros(len(self.X), dtype=torch.bool)
        if problem.critical_region.allows_crashes:
            is_crash = torch.stack([*map(hidden_crashes, self.observations, selections)]).any(0)
        crashed = torch.cat([self.X[is_crash], self.crashed[: None if problem.crash_fails else 0]])
        return is_crash, fit_crashes(problem, self.X[~is_crash], crashed) if len(crashed) else None

    def comment(
        self, j: int, model: Evaluation, selection: Selection, doubts: list[str], remarks: list[str]
    ) -> None:
        """Add what a reader should know of the j-th output's weightiest fit."""
        name, data = self.problem.output_names[j], self.observations[j]
        if data.likelihood.is_rich and (doubt := diagnose(model)):
            doubts.append(f"{name!r} {doubt}")
        if warning := diagnose_constant(self.Y[:, j], self.problem.tail_probability):
            doubts.append(f"{name!r} {warning}")
        if data.assumes_noise:
            remarks.append(_REPEATS_DISAGREE.format(name=name))
        if rows := list(model.structure.outliers):
            remarks.append(describe_outliers(name, self.Y[data.rows[rows], j].tolist()))
        if rows := suspected_rows(data, selection):
            remarks.append(describe_suspects(name, self.Y[rows, j].tolist()))

    def to_state(self, selections: Sequence[Selection]) -> dict[str, Any]:
        """Tensors and text, which `torch.load` reads without unpickling any class."""
        fits = [selection.to_record() for selection in selections]
        return {**{name: getattr(self, name) for name in self.__dataclass_fields__}} | {
            "problem": json.dumps(self.problem.to_record()),
            "selections": json.dumps(fits),
        }


def side_by_side(
    outputs: list[list[Output]], selections: Sequence[Selection]
) -> tuple[list[list[Output]], Tensor]:
    """Members of all outputs at once. All combinations of their choices would multiply the cost.

    The output whose choice is most in doubt sets the weights. Each other one lends each member the
    choice that it has at the same cumulative weight.
    """
    masses = [
        torch.tensor([share.weight for share in one.shares], dtype=torch.double)
        for one in selections
    ]
    weights = min(masses, key=lambda mass: mass[0].item())
    middles = weights.cumsum(0) - weights / 2
    picks = [torch.searchsorted(mass.cumsum(0)[:-1], middles) for mass in masses]
    members = [
        [choices[k] for choices, k in zip(outputs, row, strict=True)]
        for row in torch.stack(picks, dim=1).tolist()
    ]
    return members, weights / weights.sum()
