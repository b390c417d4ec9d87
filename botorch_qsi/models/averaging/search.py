"""Search the structures for those with the least score: ReML's loss plus a complexity penalty.

It fits a few fresh starts, and then changes one choice at a time for as long as that helps. Each
kind of feature proposes its own starts, as no such small change would find it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from botorch_qsi.models.averaging.selection import Selection
from botorch_qsi.models.features.kinds import GROWN, SOUGHT_AFRESH
from botorch_qsi.models.features.peak import Peak, peaks_of
from botorch_qsi.models.features.proposals import OptionalFeature
from botorch_qsi.models.gp.optimiser import FAILED, minimise, regroup
from botorch_qsi.models.gp.structure import Fit, Structure
from botorch_qsi.models.outputs.observations import Observations
from botorch_qsi.models.outputs.outliers import readmit, set_aside, with_tested_outliers
from botorch_qsi.utils.points import sobol

SMOOTHNESSES = (math.inf, 2.5, 1.5, 0.5)
_GROWTH_BETWEEN_SEARCHES = 1.1  # of the runs: a few more seldom change the best structure
_RIVAL_MARGIN = 4.0  # nats behind the best, within which a structure may soon overtake it
_SURPRISE = 4.0  # deviations of a new result, which an honest model exceeds once in 16,000 runs
_OUTLIER_SCORE = 6.0  # a result that the others miss by less may be a real feature of the output
_CLEAR_GAIN = 3.0  # nats, at which a climb moves on without trying the other neighbours
_PARAMETERS_PER_RUN = 0.8  # with more, a structure can pass through all the runs by chance
_MAX_STEPS, _MAX_STEPS_WITHOUT_PRIORS = 40, 100  # a fit without priors has flatter valleys
_MAX_TURNS = 4  # of regrouping and refitting, in case the groups go round in a circle
_FAR_BEHIND = 0.5  # nats a run: more than regrouping wins back
_DETAIL = 1.5  # a new term's log-variance starts this far down, so that it only adds detail


class Search:
    """The best fit found so far for each structure.

    Args:
        data: One output's results.

    Attributes:
        fits: The best fit of each structure.
        untested: Fits with outliers that no nearby run contradicts yet. No answer may rest on them.
    """

    def __init__(self, data: Observations) -> None:
        likelihood = data.likelihood
        self.data, self.likelihood, self.runs = data, likelihood, likelihood.runs
        self.tails = likelihood.warps.tails if likelihood.is_rich and data.may_warp else ("none",)
        self.fits: dict[Structure, Fit] = {}
        self.untested: list[Fit] = []
        self._visited: set[Structure] = set()

    def go_on(self, previous: Selection, num_observations: int) -> tuple[Fit, ...]:
        """The previous members, refitted; or none, if it is time to search afresh."""
        known = [with_tested_outliers(self.data, fit) for fit in self.still_valid(previous.fits)]
        members, since = previous.members, previous.searched_at
        is_due = (
            not since <= num_observations < _GROWTH_BETWEEN_SEARCHES * since
            or not members
            or tuple(known[: len(members)]) != members
            or self._is_surprised(members[0], previous.shares[0].scale, num_observations - since)
        )
        for fit in known if is_due else members:
            self._fit(fit, may_give_up=is_due)
        refitted = [self.fits.get(fit.structure) for fit in members]
        fits = tuple(fit for fit in refitted if fit and fit.loss < FAILED)
        return () if is_due or len(fits) < len(members) else fits

    def still_valid(self, fits: Sequence[Fit]) -> tuple[Fit, ...]:
        """Those of some earlier fits that suit these results, less any outliers that now fit."""
        # Other runs, or other clipping, may have moved the rows that were outliers.
        admitted = filter(self._admits, fits)
        return tuple(readmit(self.likelihood, fit, _OUTLIER_SCORE) for fit in admitted)

    def _is_surprised(self, fit: Fit, scale: float, num_new: int) -> bool:
        """Whether a run made since the last search lies far from what the others predict."""
        if not self.likelihood.is_rich or (model := self.likelihood.at(fit)).loss == math.inf:
            return False
        newest = model.leave_one_out_scores()[::-1][:num_new]
        return bool((abs(newest) > _SURPRISE * scale).any())

    def search_afresh(self) -> list[Fit]:
        """All the fits that were tried, the best first."""
        (self._search_rich if self.likelihood.is_rich else self._search_plain)()
        return sorted(self.fits.values(), key=self.score)

    def score(self, fit: Fit) -> float:
        return fit.loss + self.likelihood.layout(fit.structure).penalty

    def _best(self) -> Fit:
        return min(self.fits.values(), key=self.score)

    def _search_plain(self) -> None:
        # ReML has local optima: a start at short ranges finds detail that long ones call smooth,
        # and uneven ranges find which input holds it.
        uneven = 4 * sobol(8, self.runs.dim, np.random.default_rng(0)).numpy() - 2.5
        for nu in SMOOTHNESSES:
            for stretch in (-1.5, -0.5, 1.0, *(uneven if math.isinf(nu) else ())):
                self._fit(self.likelihood.start(Structure(nu), stretch))
        for smoother, rougher in pairwise(map(Structure, SMOOTHNESSES)):
            self._fit(replace(self.fits[smoother], structure=rougher))

    def _search_rich(self) -> None:
        # Each start is a structure, a stretch of its log-ranges, and a share of the bent scales:
        # a power law, a model that assumes little, and two that look for fine detail.
        start = self.likelihood.start
        if "log" in self.tails:
            self._fit(start(Structure(math.inf, tail="log"), 0.0, 1.0))
        self._fit(start(Structure(2.5), 0.0, 0.5))
        for additive, stretch in ((False, -1.0), (True, -0.7)):
            tail = self._best().structure.tail
            self._fit(start(Structure(math.inf, additive, tail), stretch, 0.0))
        self._climb()
        if len(self.runs) >= 3 * self.runs.dim + 4:  # enough for a plane, and one on either side
            self._seek_features()
        for kind in GROWN:
            alone = [
                fit
                for fit in self.fits.values()
                if all(isinstance(feature, kind) for feature in fit.structure.features[1:])
            ]
            for fit in dict.fromkeys([min(alone, key=self.score), self._best()]):
                self._grow(kind, fit)
        self._seek_outliers()
        self._seek_peaks()
        self._climb()

    def _seek_features(self) -> None:
        """Look for each kind on the scales of a power law, and on those of a linear output."""
        best = self.likelihood.at(self._best())
        if best.loss == math.inf:
            return
        power_law = "log" if "log" in self.tails else "none", bool(self.runs.scales.bends.any())
        for tail, is_bent in dict.fromkeys([power_law, ("none", False)]):
            for kind in SOUGHT_AFRESH:
                if start := kind.propose(best, tail, is_bent):
                    self._fit(start)

    def _seek_peaks(self) -> None:
        """Look on the scale of a power law, if there is one, where a gain is a constant height."""
        best = self.likelihood.at(self._best())
        if best.loss < math.inf and len(self.runs) >= self.runs.dim + 5:
            for start in Peak.starts(best, "log" if "log" in self.tails else best.structure.tail):
                self._minimise(start, may_give_up=False)

    def best_untested(self) -> Fit | None:
        """The best fit with untested outliers, if no other explanation but a peak beats it."""
        others = [fit for fit in self.fits.values() if not peaks_of(fit.structure)]
        best = min([*others, *self.untested], key=self.score)
        return best if best in self.untested else None

    def _seek_outliers(self) -> None:
        """Start from a fit with scatter, which an outlier bends least; then try without that."""
        # A jump or a mode can also wrap itself around an outlier, and so hide it.
        start = min((f for f in self.fits.values() if not f.structure.features[1:]), key=self.score)
        for fit in dict.fromkeys([self._best(), start]):
            self._set_aside_from(fit)

    def _set_aside_from(self, start: Fit) -> None:
        if not (self.likelihood.fits_noise or start.structure.scatter):
            start = self._changed(start, start.structure._replace(scatter=True))
        if (found := set_aside(self.likelihood, start)) is None:
            return
        for scatter in {False, found.structure.scatter}:
            structure = found.structure._replace(scatter=scatter)
            fit = minimise(self.likelihood, next(self._starts_from(found, structure)), _MAX_STEPS)
            fit = readmit(self.likelihood, fit, _OUTLIER_SCORE)
            if (tested := with_tested_outliers(self.data, fit)) != fit:
                self.untested.append(minimise(self.likelihood, fit, _MAX_STEPS))
            if tested.structure.outliers:
                self._minimise(tested)

    def _changed(self, fit: Fit, structure: Structure) -> Fit:
        return self.fits.get(structure) or self._minimise(next(self._starts_from(fit, structure)))

    def _grow(self, kind: type[OptionalFeature], fit: Fit) -> None:
        """Add features of one kind to a fit, for as long as that helps."""
        while fit.loss < FAILED:
            model = self.likelihood.at(fit)
            is_bent = bool(model.blends.sum() > len(model.blends) / 2)
            if not (start := kind.grow(model, is_bent)):
                break
            # Without regrouping, most of the gain comes late, once the parameters are nearly right.
            richer = self._fit(start) if kind.groups_runs else self._minimise(start, False)
            if self.score(richer) > self.score(fit):
                break
            fit = richer

    def _climb(self) -> None:
        """Change one choice at a time, for as long as that helps."""
        while (best := self._best()).structure not in self._visited:
            self._visited.add(best.structure)
            for structure in self._neighbours(best.structure):
                if structure not in self._visited:
                    for start in self._starts_from(best, structure):
                        self._minimise(start)
                if self.score(self._best()) < self.score(best) - _CLEAR_GAIN:
                    break

    def _neighbours(self, structure: Structure) -> Iterator[Structure]:
        yield from (structure._replace(tail=tail) for tail in self.tails)
        index = SMOOTHNESSES.index(structure.nu)
        yield from (structure._replace(nu=nu) for nu in SMOOTHNESSES[max(index - 1, 0) : index + 2])
        if not self.likelihood.fits_noise:
            yield structure._replace(scatter=not structure.scatter)
            yield structure._replace(scatter=True, nu=math.inf, num_terms=1)
        yield structure._replace(additive=not structure.additive)
        yield structure._replace(num_terms=2 if structure.num_terms == 1 else 1)
        if structure.num_terms == 1 and structure.nu == 2.5:
            # What one term can only call rough may be smooth at two scales.
            yield structure._replace(num_terms=2, nu=math.inf)
        yield structure._replace(features=structure.features[:1])

    def _starts_from(self, fit: Fit, structure: Structure) -> Iterator[Fit]:
        """Starts for a structure that differs little from a fitted one."""
        old, new = map(self.likelihood.layout, (fit.structure, structure))
        known = np.array(fit.parameters)
        start, (num_terms, size) = new.carry(old, known), new.used.shape
        ranges = start[new.at["ranges"]]  # a view
        if num_terms > len(old.used):
            # A richer kernel keeps the first term, and gains weaker ones.
            start[0], ranges[:size] = known[0], known[old.at["ranges"]][:size]
            start[1:num_terms] += min(known[0], 0.0) - _DETAIL
        if structure.num_terms <= fit.structure.num_terms:
            yield Fit(structure, tuple(start))
            return
        # Try the second term somewhat shorter than the first, and than the prior's centre.
        shifts = np.random.default_rng(len(self.runs)).normal(0.5, 0.7, (2, size))
        for shorter in ranges[: 2 * size].reshape(2, size) - shifts:
            ranges[size : 2 * size] = shorter
            yield Fit(structure, tuple(start))

    def _fit(self, fit: Fit, may_give_up: bool = True) -> Fit:
        """From a start, let the features regroup the runs and refit in turn, until none moves."""
        at, fitted = self.likelihood.at, replace(fit, loss=math.inf)
        for turn in range(_MAX_TURNS):
            regrouped = regroup(self.likelihood, fit)
            if not regrouped or (
                turn and (regrouped is fit or (at(regrouped).U == at(fit).U).all())
            ):
                break
            fit = fitted = self._minimise(regrouped, may_give_up)
            behind = self.score(fit) - self.score(self._best()) if self.fits else 0.0
            if may_give_up and behind > _FAR_BEHIND * len(self.runs):
                break
        return fitted

    def _minimise(self, start: Fit, may_give_up: bool = True) -> Fit:
        """Fit the continuous parameters, and keep the result if it is its structure's best."""
        goal, structure, is_rich = math.inf, start.structure, self.likelihood.is_rich
        layout = self.likelihood.layout(structure)
        is_plain = structure == Structure(
            structure.nu,
            tail=structure.tail,
            features=(structure.features[0], *peaks_of(structure)),
            scatter=structure.scatter,
            outliers=structure.outliers,
        )
        if not is_plain and len(layout.centre) > _PARAMETERS_PER_RUN * len(self.runs):
            return replace(start, loss=math.inf)
        if self.fits and is_rich and may_give_up:
            goal = self.score(self._best()) + _RIVAL_MARGIN - layout.penalty
        max_steps = _MAX_STEPS if is_rich else _MAX_STEPS_WITHOUT_PRIORS
        fit = minimise(self.likelihood, start, max_steps, goal)
        if structure not in self.fits or fit.loss < self.fits[structure].loss:
            self.fits[structure] = fit
        return fit

    def _admits(self, fit: Fit) -> bool:
        """Whether a fit from a file, or from another model, can serve as a start here."""
        structure = fit.structure
        return (
            structure.nu in SMOOTHNESSES
            and structure.tail in self.tails
            and structure.num_terms in (1, 2)
            and all(0 <= row < len(self.runs) for row in structure.outliers)
            and not (structure.scatter and self.likelihood.fits_noise)
            and all(feature.suits(self.runs) for feature in structure.features)
            and (self.likelihood.is_rich or structure == Structure(structure.nu))
            and len(fit.parameters) == len(self.likelihood.layout(structure).centre)
        )
