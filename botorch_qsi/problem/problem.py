"""A quantile set inversion problem: an input space, and a list of requirements on a design."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.problem import wording
from botorch_qsi.problem.calling import call_at, design_function, read_result
from botorch_qsi.problem.critical_region import CriticalRegion
from botorch_qsi.problem.diagnostics import check_decades
from botorch_qsi.problem.inputs.categories import encode
from botorch_qsi.problem.inputs.constraint import Constraint
from botorch_qsi.problem.inputs.fidelity import read_fidelity
from botorch_qsi.problem.inputs.space import Space, cut_level
from botorch_qsi.problem.named_form import read_definition, read_specs
from botorch_qsi.problem.requirement import RAREST_FAILURE, Alpha, read_alpha, requirements_of
from botorch_qsi.problem.start import nested_start
from botorch_qsi.problem.stored_form import arguments_of, changes, record_of
from botorch_qsi.problem.tensor_form import (
    listed,
    read_designs,
    read_law,
    read_names,
    read_uncertain_bounds,
)
from botorch_qsi.utils.checks import as_count, as_rows, as_seed, check_type, warn
from botorch_qsi.utils.labels import check_known
from botorch_qsi.utils.limits import MAX_INPUTS, MAX_OBSERVATIONS
from botorch_qsi.utils.points import sobol

_RUNS_PER_INPUT = 10  # the usual size of a first design, and the paper's
_START_TAIL = 1e-3  # a start with no alpha reaches for a middling τ, and later runs follow it down
_ROUNDING = 1e-9  # by which a stored default box may differ from the one computed here
_NOTHING_VARIES = (
    "Nothing varies: give a law in `uncertain`, or a `factor` or `offset` to a design. If the "
    "simulator draws random numbers itself, say `stochastic=True`."
)
_NOTHING_TO_CHOOSE = (
    "The problem has no `design` and no `uncertain` input, so there is no run to choose. Repeat "
    "the simulator, and give the count of failures to `scipy.stats.binomtest`."
)


class QSIProblem:
    """Find Γ = {x : P(f(x, S) in C) <= alpha}. Points are rows `[x..., s...]`.

    This is the tensor form. `QSIProblem.define` states a problem by names.

    Args:
        design_bounds: The `2 x d_x` box of the design inputs x: a row of lower bounds, then a row
            of upper bounds. It is not a pair for each input. `None` for one fixed design.
        uncertain: The law of S: one SciPy or torch distribution per input, or an `n x d_s` array
            of equally likely scenarios. `None` if only the simulator's own draws are random.
        critical_region: The outputs C that count as a failure.
        alpha: The highest probability of failure that is accepted, or a dict as for `define`.
        uncertain_bounds: The `2 x d_s` box in which the simulator may be run. By default, the
            law's range, with an infinite end cut at a far quantile. Values of S beyond the box
            count as lying on its edge.
        design_names: A name for each design input; `x1`, `x2`, ... by default.
        uncertain_names: A name for each uncertain input; `s1`, `s2`, ... by default.
        output_names: A name for each output; `y1`, `y2`, ... by default.
        crash_fails: Count a run that gives no result as a failure of the design.
        constants: Further keywords for the simulator. If given, even empty, it takes keywords.
        constraint: A cheap function of the design, allowed where it is at most 0.
        stochastic: Whether the simulator has randomness of its own, which then counts in τ.
        fidelity: `{name: {level: cost}}`, from the coarsest model to the one that Γ is about. A
            row then ends with the level: its number, or the index of its name.

    Attributes:
        space: The inputs, which sample, round and compare points.
        requirements: What a design in Γ must meet: each a critical region with its alpha.
        critical_region: The outputs that count as a failure of any requirement.
        alpha: The number, or the dict as it was given; `None` if only τ is asked.
        has_risk_per_spec: Whether `alpha` is a dict. Answers on τ then have a last axis for it.
    """

    def __init__(
        self,
        design_bounds: Any,
        uncertain: Any,
        critical_region: CriticalRegion,
        alpha: Alpha = None,
        *,
        uncertain_bounds: Any = None,
        design_names: Sequence[str] | None = None,
        uncertain_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        crash_fails: bool = False,
        constants: Mapping[str, float | str] | None = None,
        constraint: Callable[..., Any] | None = None,
        stochastic: bool = False,
        fidelity: Mapping[str, Mapping[Any, float]] | None = None,
    ) -> None:
        design_names, uncertain_names = listed(design_names), listed(uncertain_names)
        self.designs = read_designs(design_bounds, design_names)
        self.law = read_law(uncertain, uncertain_names)
        self.fidelity = read_fidelity(fidelity)
        if stochastic not in (True, False):
            raise ValueError(f"`stochastic` must be True or False, not {stochastic!r}.")
        self.stochastic = bool(stochastic)
        if not (self.law.dim or (self.stochastic and self.designs)):
            raise ValueError(_NOTHING_TO_CHOOSE if self.stochastic else _NOTHING_VARIES)
        as_count(self.dim, "the number of inputs in design_bounds and uncertain", MAX_INPUTS)
        check_type(critical_region, "critical_region", CriticalRegion)
        self.design_names = read_names(design_names, "design_names", "x", self.design_dim)
        self.uncertain_names = read_names(uncertain_names, "uncertain_names", "s", self.law.dim)
        size = critical_region.num_outputs
        self.output_names = read_names(listed(output_names), "output_names", "y", size)
        self.has_output_names = self.output_names != read_names(None, "", "y", size)
        self.critical_region = critical_region
        self.alpha = read_alpha(alpha, is_optional=not self.designs)
        self.has_risk_per_spec = isinstance(self.alpha, Mapping)
        self.requirements = requirements_of(self.alpha, critical_region, self.output_names)
        self._rarest = min(self.requirements, key=lambda entry: entry.tail_probability)
        # The τ of one fixed design is asked for, however far below any alpha it lies.
        self._cut = cut_level(self.tail_probability if self.designs else RAREST_FAILURE)
        self.crash_fails, self.takes_keywords = bool(crash_fails), constants is not None
        if crash_fails and not critical_region.allows_crashes:
            raise ValueError("`crash_fails` needs one threshold, specs or CriticalRegion.outside.")
        self.constants = dict(constants or {})
        if len({*self.names, *self.constants}) < self.dim + len(self.constants):
            where = "`design_names` and `uncertain_names`" + (
                ", or `fidelity`," if fidelity else ""
            )
            raise ValueError(f"{where} repeat a name: {self.names}.")
        if output_names is not None and len({*self.names, *self.output_names}) < self.dim + size:
            raise ValueError(f"The outputs {self.output_names} need names of their own.")
        self.uncertain_bounds = self._read_uncertain_bounds(uncertain_bounds)
        tail = _START_TAIL if self.alpha is None else self.tail_probability
        parts = self.names, self.designs, self.law, self.uncertain_bounds, tail, self._cut
        self.space = Space(*parts, None, self.fidelity)
        if constraint is not None:  # it is read against the whole box
            self.space = Space(*parts, self._read_constraint(constraint), self.fidelity)
        self.design_bounds = self.space.bounds[:, : self.design_dim].clone()
        check_decades(self.space)
        is_listed = not (self.law.marginals or self.stochastic)
        if self.alpha and is_listed and len(self.law.scenarios) * tail < 1:
            warn(
                f"{len(self.law.scenarios)} scenarios in `uncertain` are too few to resolve alpha "
                f"= {self._rarest.alpha}: a single scenario decides whether a design is in the set."
            )

    @classmethod
    def define(
        cls,
        design: Mapping[str, Any] | None = None,
        uncertain: Any = None,
        correlation: Mapping[tuple[str, str], float] | None = None,
        specs: Mapping[str, Any] | None = None,
        alpha: Alpha = None,
        *,
        crash_fails: bool = False,
        constraint: Callable[..., Any] | None = None,
        stochastic: bool = False,
        fidelity: Mapping[str, Mapping[Any, float]] | None = None,
    ) -> QSIProblem:
        """State a problem by names. Its simulator takes the values as built, as keywords.

        Rows hold the nominal design values, then each tolerance, named `NAME_factor` or
        `NAME_offset`, then the uncertain inputs that vary, then any level of fidelity.

        Args:
            design: For each design input, a `Design` or a pair (low, high). Leave it out to ask
                for the failure probability of one fixed design, which needs no `alpha`.
            uncertain: For each other input, a law or a constant. Or a table of equally likely
                scenarios: a data frame, or the path of a CSV or xlsx file.
            correlation: For pairs of names, the correlation of their normal scores.
            specs: For each output, its (lowest, highest) passing value, with None for no limit.
                A run passes when every output is within its pair.
            alpha: The highest probability of failure that is accepted. Or a dict with one for each
                key: the name of a spec, or a tuple of specs of which none may be broken.
            crash_fails: Count a run that gives no result as a failure of the design.
            constraint: A cheap function of the nominal design, allowed where it is at most 0.
            stochastic: Whether the simulator has randomness of its own, which then counts in τ.
            fidelity: `{name: {level: cost}}`, from the coarsest model to the one that Γ is about.
        """
        arguments = read_definition(design, uncertain, correlation, specs)
        return cls(
            **arguments,
            alpha=alpha,
            crash_fails=crash_fails,
            constraint=constraint,
            stochastic=stochastic,
            fidelity=fidelity,
        )

    def replace(
        self,
        *,
        alpha: Alpha = None,
        specs: Mapping[str, Any] | None = None,
        critical_region: CriticalRegion | None = None,
    ) -> QSIProblem:
        """Another question about the same simulator.

        Args:
            alpha: Another risk, or a dict of them. A default box of s follows it.
            specs: New limits for the outputs named. The others keep theirs.
            critical_region: A whole new C, in place of `specs`.
        """
        if specs is not None:
            if critical_region is not None:
                raise ValueError("Give `specs` or `critical_region`, not both.")
            check_type(specs, "specs", Mapping)
            check_known(specs, self.output_names, "specs")
            if not self.critical_region.is_complement and len(specs) < len(self.output_names):
                raise ValueError(f"`specs` must give limits for all of {self.output_names}.")
            pairs = zip(*self.critical_region.limits().values(), strict=True)
            critical_region = read_specs(
                dict(zip(self.output_names, pairs, strict=True)) | {**specs}
            )
        return self._with(
            self.critical_region if critical_region is None else critical_region,
            self.alpha if alpha is None else alpha,
            self.fidelity and {self.fidelity.name: self.fidelity.stated},
        )

    @cached_property
    def without_fidelity(self) -> QSIProblem:
        """The problem of any one level alone. Its rows have no column for the level."""
        return self if self.fidelity is None else self._with(self.critical_region, self.alpha, None)

    def _with(self, region: CriticalRegion, alpha: Alpha, fidelity: Any) -> QSIProblem:
        return QSIProblem(
            self.designs or None,
            self.law,
            region,
            alpha,
            uncertain_bounds=None if self.has_default_bounds else self.uncertain_bounds,
            design_names=self.design_names,
            uncertain_names=self.uncertain_names,
            output_names=self.output_names if self.has_output_names else None,
            crash_fails=self.crash_fails,
            constants=self.constants if self.takes_keywords else None,
            constraint=self.space.allowed,
            stochastic=self.stochastic,
            fidelity=fidelity,
        )

    def within(self, allowed: Constraint) -> QSIProblem:
        """The same problem, on the designs that another constraint allows."""
        problem = copy.copy(self)
        problem.space = copy.copy(self.space)
        problem.space.allowed = allowed
        vars(problem).pop("without_fidelity", None)
        return problem

    def restore_constraint(self, constraint: Callable[..., Any]) -> None:
        """Give a problem that was read from a record its constraint again. Another is refused."""
        if self.space.allowed is None:
            raise ValueError("The stored problem has no `constraint` to give again.")
        given = self._read_constraint(constraint)
        if given.verdicts != self.space.allowed.verdicts:
            raise ValueError(
                "`constraint` allows other designs than the stored problem's did. Give that one "
                "again, or change it with `Study.open(path, problem, revise=True)`."
            )
        self.space.allowed = given
        vars(self).pop("without_fidelity", None)

    def evaluate(self, simulator: Callable[..., Any], X: Any) -> Tensor:
        """The `n x m` results of a simulator at `n x d` points, one run at a time."""
        points = self.read_points(X, "X")
        results = [read_result(self, call_at(self, simulator, row)())[0] for row in points.tolist()]
        return torch.tensor(results, dtype=torch.double).view(-1, len(self.output_names))

    def read_points(self, X: Any, name: str) -> Tensor:
        """The user's points as `n x d` rows: by label if they have labels, and names as indices."""
        points = as_rows(encode(X, name, self.space.inputs), name, self.dim)
        if self.fidelity is not None:
            self.fidelity.check(points[:, -1], name)
        return points

    def cost(self, X: Tensor) -> Tensor:
        """The cost of a run at each of `... x d` points, in runs of the last level."""
        if self.fidelity is None:
            return torch.ones_like(X[..., 0])
        return self.fidelity.costs[self.fidelity.index(X[..., -1])].to(X)

    def read_designs(self, x: Any, name: str) -> Tensor:
        """Likewise, `... x d_x` designs. One fixed design is `None`, or has no columns."""
        is_fixed = not self.designs and (x is None or (isinstance(x, Mapping) and not x))
        if not self.designs and not is_fixed and np.shape(x)[-1:] != (0,):
            raise ValueError(f"The problem has one fixed design, so leave `{name}` out.")
        designs = encode([] if is_fixed else x, name, self.space.design_inputs)
        if designs.dim() < 2 and designs.shape != (self.design_dim,):
            designs = as_rows(designs, name, self.design_dim)
        if designs.shape[-1:] != (self.design_dim,):
            raise ValueError(
                f"`{name}` must have {self.design_dim} columns, {self.design_names}, but has "
                f"shape {tuple(designs.shape)}."
            )
        return designs

    def as_built(self, X: Tensor) -> Tensor:
        """The inputs that the simulator sees at `... x d` points, in the order of `built_names`."""
        return self.space.built(X)

    def _read_uncertain_bounds(self, value: Any) -> Tensor:
        return read_uncertain_bounds(value, self.law, self.uncertain_names, self._rarest, self._cut)

    def _read_constraint(self, constraint: Callable[..., Any]) -> Constraint:
        if not self.designs:
            raise ValueError("A `constraint` needs design inputs, and the problem has none.")
        if isinstance(constraint, Constraint):
            return constraint
        function = design_function(self, constraint, "constraint", tries_arrays=True)
        return Constraint(function, self.space.design_inputs)

    @cached_property
    def has_default_bounds(self) -> bool:
        """Whether the box of s is the law's own, and not one that the user set."""
        return self.uncertain_bounds.allclose(self._read_uncertain_bounds(None), _ROUNDING, 0)

    @property
    def design_dim(self) -> int:
        """The number of design inputs, d_x."""
        return len(self.designs)

    @property
    def dim(self) -> int:
        """The number of inputs, d = d_x + d_s, and one more with a fidelity."""
        return self.design_dim + self.law.dim + (self.fidelity is not None)

    @property
    def has_weak_runs(self) -> bool:
        """Whether a run may tell little, as it scatters or is coarse. Many are then needed."""
        return self.stochastic or self.fidelity is not None

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` box of (x, s)."""
        return self.space.bounds.clone()

    @property
    def names(self) -> list[str]:
        """The names of the d inputs, in the order of a point's columns."""
        level = [self.fidelity.name] if self.fidelity else []
        return [*self.design_names, *self.uncertain_names, *level]

    @property
    def built_names(self) -> list[str]:
        """The names of the inputs that the simulator sees and that vary."""
        return [entry.name for entry in self.space.built_inputs]

    @property
    def tail_probability(self) -> float:
        """The least min(alpha, 1 - alpha): the share of S that decides whether a design is in Γ."""
        return self._rarest.tail_probability

    def initial_design(self, n: int | None = None, seed: int | None = None) -> Tensor:
        """A maximin Latin hypercube of `n x d` points where the law has mass; 10 d by default.

        With a fidelity, most are coarse, and each finer level repeats a few of those.
        """
        n = None if n is None else as_count(n, "n", MAX_OBSERVATIONS)
        rng = np.random.default_rng(as_seed(seed))
        if self.fidelity is not None:
            return self.nested_start(n, rng)
        return self.space.from_unit(self.space.start_levels(n or _RUNS_PER_INPUT * self.dim, rng))

    def nested_start(self, n: int | None, rng: np.random.Generator) -> Tensor:
        """With a fidelity, the `n x d` points of a start, the finest first."""
        assert self.fidelity is not None
        return nested_start(self.without_fidelity.space, self.fidelity, n, self.stochastic, rng)

    def design_points(self, n: int, rng: np.random.Generator | None = None) -> Tensor:
        """`n x d_x` Sobol' points among the allowed designs, drawn at random if `rng` is given."""
        if self.space.allowed is not None:
            return self.space.allowed.sample(n, 0.0 if rng is None else rng.random())
        return self.space.designs_at(sobol(n, self.design_dim, rng))

    def uncertain_points(self, n: int, rng: np.random.Generator | None = None) -> Tensor:
        """`n x d_s` equally likely values of S; fewer if there are fewer scenarios."""
        return self.law.points(n, rng).clamp(*self.uncertain_bounds)

    def to_record(self) -> dict[str, Any]:
        """The problem as plain data for JSON."""
        return record_of(self)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> QSIProblem:
        """The inverse of `to_record`."""
        return cls(**arguments_of(record))

    def differences(self, other: QSIProblem) -> list[str]:
        """The names of the arguments in which `other` is a different problem."""
        return list(changes(self, other))

    def __repr__(self) -> str:
        table = wording.text_table([wording.HEADING, *wording.problem_rows(self)])
        return f"QSIProblem: {wording.question(self)}\n{table}"
