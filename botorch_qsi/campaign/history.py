"""What a study would have answered with fewer results."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from botorch_qsi.campaign.planner import Planner
from botorch_qsi.campaign.state import State
from botorch_qsi.estimate.volume import rough_answer
from botorch_qsi.models.averaging.selection import Selection


class PastAnswer(NamedTuple):
    """The estimated set's volume and its expected error, as shares of the design box."""

    volume: float
    expected_error: float


class History:
    """Rough past answers. Results are only ever added, so each answer is kept."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._answers: dict[int, PastAnswer] = {}

    def after(self, num_results: int, state: State) -> PastAnswer:
        """The answer from so many of the state's first results."""
        if num_results not in self._answers:
            planner, problem = self._planner, self._planner.problem
            # The latest model's structure, refitted to fewer results, saves a search for each.
            selections = planner.model(state).selections
            start = tuple(_for_the_first(num_results, selection) for selection in selections)
            past = replace(state.first_results(num_results), warm_start=start)
            if not past.supports_a_model:  # the first results may all be coarse
                return PastAnswer(math.nan, math.nan)
            model = planner.fit(past, problem)
            self._answers[num_results] = PastAnswer(*rough_answer(model, problem))
        return self._answers[num_results]


def _for_the_first(count: int, selection: Selection) -> Selection:
    """The fits, as if just searched for on so many results, and with only their outliers."""
    fits = []
    for fit in selection.fits:
        outliers = tuple(row for row in fit.structure.outliers if row < count)
        fits.append(replace(fit, structure=fit.structure._replace(outliers=outliers)))
    return replace(selection, fits=tuple(fits), searched_at=count)
