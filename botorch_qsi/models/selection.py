"""Choose a model structure from the data, searching afresh only when that is due."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from botorch_qsi.models.reml import Fit, RestrictedLikelihood, Structure, term_inputs
from botorch_qsi.models.warp import TAILS
from botorch_qsi.utils.points import sobol

SMOOTHNESSES = (math.inf, 2.5, 1.5, 0.5)
_GROWTH_BETWEEN_SEARCHES = 1.1
_RIVAL_MARGIN = 4.0  # nats behind the best, within which a structure is refitted at every step
_MAX_RIVALS = 3
_COST_OF_A_PARAMETER = 0.5  # nats


@dataclass(frozen=True)
class Family:
    """The structures that a fit may choose from, and how it judges them."""

    nugget: float  # as a share of the output's variance
    is_rich: bool  # priors, further terms and warps


FAMILIES = {"auto": Family(1e-8, is_rich=True), "paper": Family(1e-6, is_rich=False)}


@dataclass(frozen=True)
class Selection:
    """The fits of one output, best first, and the number of observations at the last search."""

    fits: tuple[Fit, ...]
    searched_at: int

    def to_record(self) -> dict[str, Any]:
        fits = [
            {**fit.structure._asdict(), "nu": str(fit.structure.nu)}
            | {"parameters": list(fit.parameters), "loss": fit.loss}
            for fit in self.fits
        ]
        return {"fits": fits, "searched_at": self.searched_at}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Selection:
        fits = tuple(
            Fit(
                Structure(float(fit["nu"]), bool(fit["additive"]), fit["tail"], int(fit["scales"])),
                tuple(map(float, fit["parameters"])),
                float(fit["loss"]),
            )
            for fit in record["fits"]
        )
        return cls(fits, int(record["searched_at"]))


class Search:
    """The best fit found so far for each structure."""

    def __init__(self, likelihood: RestrictedLikelihood, family: Family, may_warp: bool) -> None:
        self.likelihood, self.family = likelihood, family
        self.tails = TAILS if family.is_rich and may_warp else TAILS[:1]
        self.fits: dict[Structure, Fit] = {}

    def run(self, previous: Selection | None, num_observations: int) -> Selection:
        known = [fit for fit in (previous.fits if previous else ()) if self._admits(fit)]
        for fit in known[:_MAX_RIVALS]:
            if self._score(fit) <= self._score(known[0]) + _RIVAL_MARGIN:
                self._try(fit.structure, np.array(fit.parameters))
        searched_at = previous.searched_at if previous and known else 0
        if not searched_at <= num_observations < _GROWTH_BETWEEN_SEARCHES * searched_at:
            (self._search_rich if self.family.is_rich else self._search_plain)()
            searched_at = num_observations
        return Selection(tuple(sorted(self.fits.values(), key=self._score))[:4], searched_at)

    def _search_plain(self) -> None:
        # ReML has local optima: a start at short ranges finds detail that long ones call smooth,
        # and uneven ranges find which input holds it.
        uneven = 4 * sobol(8, self.likelihood.dim, np.random.default_rng(0)).numpy() - 2.5
        for nu in SMOOTHNESSES:
            for stretch in (-1.5, -0.5, 1.0, *(uneven if math.isinf(nu) else ())):
                self._try(Structure(nu), self._fresh_start(Structure(nu), stretch))
        for smoother, rougher in pairwise(map(Structure, SMOOTHNESSES)):
            self._try(rougher, np.array(self.fits[smoother].parameters))

    def _search_rich(self) -> None:
        for structure, stretch in (
            (Structure(math.inf, additive=True), -0.7),
            (Structure(2.5, additive=True), 0.0),
            (Structure(math.inf), -1.0),
            (Structure(2.5), 0.0),
        ):
            tail = self._best().structure.tail if self.fits else "none"
            self._try(structure._replace(tail=tail), self._fresh_start(structure, stretch))
        visited: set[Structure] = set()
        while (best := self._best()).structure not in visited:
            visited.add(best.structure)
            for structure in self._neighbours(best.structure):
                if structure in visited:
                    continue
                for start in self._starts_from(best, structure):
                    self._try(structure, start)

    def _neighbours(self, structure: Structure) -> Iterator[Structure]:
        yield from (structure._replace(tail=tail) for tail in self.tails)
        yield structure._replace(additive=not structure.additive)
        yield structure._replace(scales=3 - structure.scales)
        if structure.scales == 1 and structure.nu == 2.5:
            # What one term can only call rough may be smooth at two scales.
            yield structure._replace(scales=2, nu=math.inf)
        index = SMOOTHNESSES.index(structure.nu)
        yield from (structure._replace(nu=nu) for nu in SMOOTHNESSES[max(index - 1, 0) : index + 2])

    def _fresh_start(self, structure: Structure, stretch: float | np.ndarray) -> np.ndarray:
        start = self.likelihood.table(structure)[2]
        start[len(term_inputs(self.likelihood.dim, structure)) : -2] += stretch
        return start

    def _starts_from(self, fit: Fit, structure: Structure) -> Iterator[np.ndarray]:
        """Starts for a structure that differs little from a fitted one."""
        likelihood, old, known = self.likelihood, fit.structure, np.array(fit.parameters)
        others = known[-2:] * [structure.tail == old.tail, 1]
        variances, rates = likelihood.unpack(old, known)
        if structure.scales > old.scales:
            # A weaker term for the detail, whose ranges are far from the first one's.
            shifts = np.random.default_rng(likelihood.size).normal(0.5, 0.7, (2, likelihood.dim))
            even = np.full(likelihood.dim, 2 / likelihood.dim**0.5)
            with_detail = np.insert(variances, 1, min(variances[0], 1.0) / 10)
            for own in np.exp(shifts) * [rates[0], even]:
                yield likelihood.pack(with_detail, np.insert(rates, 1, own, axis=0), others)
        elif structure.additive > old.additive:
            fresh = likelihood.unpack(structure, self._fresh_start(structure, 0.0))
            fresh[0][: old.scales], fresh[1][: old.scales] = variances / math.e, rates
            yield likelihood.pack(*fresh, others)
        elif structure.scales < old.scales or structure.additive < old.additive:
            yield np.concatenate([self._fresh_start(structure, 0.0)[:-2], others])
        else:
            yield likelihood.pack(variances, rates, others)

    def _try(self, structure: Structure, start: np.ndarray) -> None:
        fit = self.likelihood.optimise(structure, start)
        if structure not in self.fits or fit.loss < self.fits[structure].loss:
            self.fits[structure] = fit

    def _best(self) -> Fit:
        return min(self.fits.values(), key=self._score)

    def _score(self, fit: Fit) -> float:
        return fit.loss + _COST_OF_A_PARAMETER * (
            len(fit.parameters) + 2 * (fit.structure.tail != "none")
        )

    def _admits(self, fit: Fit) -> bool:
        """Whether a fit from another model can serve as a start here."""
        nu, additive, tail, scales = fit.structure
        return (
            nu in SMOOTHNESSES
            and tail in self.tails
            and (scales in (1, 2) if self.family.is_rich else (scales, additive) == (1, False))
            and len(fit.parameters) == self.likelihood.table(fit.structure).shape[1]
        )
