"""The surrogate of a problem with a fidelity: each output's levels, from the coarsest up."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from botorch_qsi.models.averaging.selection import Selection
from botorch_qsi.models.averaging.weights import LEAST_RATIO, TEMPER, Share
from botorch_qsi.models.fidelity.cokriging import Stack
from botorch_qsi.models.fidelity.link import (
    Coarse,
    Level,
    linked_members,
    members_of,
    shared_scales,
)
from botorch_qsi.models.gp.kriging import Kriging
from botorch_qsi.models.gp.reml import IGNORED
from botorch_qsi.models.gp.structure import Fit
from botorch_qsi.models.output_fit import select
from botorch_qsi.models.outputs.observations import Observations
from botorch_qsi.models.recipe import Output, Parts, Recipe, side_by_side
from botorch_qsi.problem.inputs.fidelity import Fidelity
from botorch_qsi.utils.threads import one_blas_thread

_MAX_MEMBERS = 2  # each holds all the coarse runs, and they differ only in the finest level
_NUM_KINDS = 3
_UNUSED = Selection((), 0)

# Gives the fits for some results, from their place in the list of all selections.
Chooser = Callable[[int, Observations], Selection]


class FidelityRecipe(Recipe):
    """Its selections are three for each level of each output: alone, and linked on two scales."""

    @property
    def _fidelity(self) -> Fidelity:
        assert self.problem.fidelity is not None
        return self.problem.fidelity

    @cached_property
    def _levels(self) -> dict[int, Recipe]:
        """The runs of each level that has enough for a model. A coarse crash is no failure."""
        places, levels = self._fidelity.index(self.X[:, -1]), {}
        crashed = self.crashed[self.problem.space.is_last_level(self.crashed), :-1]
        for index in range(len(self._fidelity.values)):
            if (rows := places == index).sum() >= 2:
                runs = self.X[rows, :-1], self.Y[rows], self.Yvar[rows], crashed
                settings = self.noisy, self.family, self.clipping
                levels[index] = Recipe(self.problem.without_fidelity, *runs, *settings)
        return levels

    @cached_property
    def _built(self) -> dict[tuple[Selection, ...], Parts]:
        """Choosing a level's fits needs the posterior of those below, so it builds them too."""
        return {}

    def select(self, warm_start: Sequence[Selection]) -> list[Selection]:
        chosen = [_UNUSED] * (_NUM_KINDS * len(self._fidelity.values) * self.Y.shape[1])

        def choose(place: int, data: Observations) -> Selection:
            chosen[place] = select(
                data, warm_start[place] if len(warm_start) == len(chosen) else None
            )
            return chosen[place]

        with one_blas_thread():
            parts = self._parts(choose)
        self._built[tuple(chosen)] = parts
        return chosen

    def build(self, selections: Sequence[Selection]) -> Parts:
        with one_blas_thread():
            return self._built.pop(tuple(selections), None) or self._parts(
                lambda i, _: selections[i]
            )

    def _parts(self, choose: Chooser) -> Parts:
        size, (last, finest) = len(self._fidelity.values), [*self._levels.items()][-1]

        def chooser(output: int, level: int, kind: int) -> Callable[[Observations], Selection]:
            return partial(choose, _NUM_KINDS * (size * output + level) + kind)

        alone = {
            index: [chooser(j, index, 0)(data) for j, data in enumerate(recipe.observations)]
            for index, recipe in self._levels.items()
        }
        is_crash, crash = finest.crashes(alone[last])
        outputs: list[list[Output]] = []
        doubts: list[str] = []
        remarks: list[str] = []
        for j in range(self.Y.shape[1]):
            below: Stack | None = None
            for index, recipe in self._levels.items():
                data = recipe.observations[j]
                is_ignored = (
                    is_crash if index == last else torch.zeros(len(data.X), dtype=torch.bool)
                )
                selection = alone[index][j]
                if below is None and index < last:  # only its weightiest member is wanted
                    selection = replace(selection, shares=selection.shares[:1])
                kinds = [members_of(data, selection, is_ignored)]
                if below is not None:
                    coarse = self._predicted(below, data.X)
                    for warp in shared_scales(data, kinds[0][0].warp, coarse.warp):
                        link = chooser(j, index, len(kinds))
                        kinds.append(linked_members(data, warp, coarse, link, is_ignored))
                levels = _weighed(kinds, len(data.rows))
                stacks = [Stack(self._fidelity, index, level, below) for level in levels]
                below = stacks[0]
            outputs.append(_as_outputs(stacks))
            finest.comment(j, stacks[0].level.model, alone[last][j], doubts, remarks)
        selections = [choices[0].selection for choices in outputs]
        return Parts(
            *side_by_side(outputs, selections),
            crash and self._at_last_level(crash, stacks[0]),
            doubts,
            remarks,
            observed=self.observed,
            suspects=self.problem.space.at_last_level(finest.suspects(alone[last])),
        )

    def _predicted(self, below: Stack, X: Tensor) -> Coarse:
        space = self.problem.space
        typical = below.mean(space.from_built(space.typical))
        return Coarse(*below.marginals(space.at_last_level(X)), below.level.warp, typical)

    def _at_last_level(self, crash: Kriging, top: Stack) -> Kriging:
        """The latent of crashes at whole rows. A coarse run tells nothing of it."""
        level = Level(top.level.model, crash, crash.kernel, top.level.warp, Share(), 0.0)
        return Stack(self._fidelity, top.index, level, None, IGNORED).posterior


def _weighed(kinds: list[list[Level]], num_runs: int) -> list[Level]:
    """The weightiest models, by tempered evidence. Kinds differ most, so their best come first."""
    best, ranked = min(levels[0].score for levels in kinds), []
    for levels in kinds:
        of_kind = math.exp(-TEMPER * (levels[0].score - best) / num_runs) / levels[0].share.weight
        ranked += [(i > 0, of_kind * level.share.weight, level) for i, level in enumerate(levels)]
    ranked.sort(key=lambda entry: (entry[0], -entry[1]))
    kept = [(ratio, level) for _, ratio, level in ranked if ratio >= LEAST_RATIO][:_MAX_MEMBERS]
    total = sum(ratio for ratio, _ in kept)
    return [replace(level, share=Share(ratio / total, level.share.scale)) for ratio, level in kept]


def _as_outputs(stacks: list[Stack]) -> list[Output]:
    levels = [stack.level for stack in stacks]
    fits = tuple(
        Fit(level.model.structure, tuple(level.model.parameters.tolist())) for level in levels
    )
    selection = Selection(fits, 0, tuple(level.share for level in levels))
    return [Output(stack.posterior, stack.level.warp, selection) for stack in stacks]
