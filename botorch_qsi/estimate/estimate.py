"""What a model says about the quantile set Γ."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.estimate import causes, decision, diagnostic_warnings, sentences
from botorch_qsi.estimate.chosen_design import ChosenDesign
from botorch_qsi.estimate.membership import Membership
from botorch_qsi.estimate.queries import read_designs, read_one_design
from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.estimate.verification import Verification, count_runs, plan
from botorch_qsi.estimate.verification_correction import correct
from botorch_qsi.estimate.verification_evidence import read_verifications
from botorch_qsi.estimate.verification_result import VerificationResult
from botorch_qsi.estimate.volume import DesignSample
from botorch_qsi.estimate.window import Window
from botorch_qsi.estimate.window_fit import largest_window
from botorch_qsi.integration.grid import IntegrationGrid
from botorch_qsi.integration.over_designs.objective import Objective
from botorch_qsi.integration.over_uncertain.requirements import integrator_for
from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.diagnostics import too_few_at_last_level, unsupported_inputs
from botorch_qsi.utils.checks import (
    as_count,
    as_probability,
    as_seed,
    check_choice,
    check_type,
    warn,
)
from botorch_qsi.utils.inference import methods_outside_inference_mode
from botorch_qsi.utils.limits import (
    MAX_GRID_VALUES,
    MAX_OBSERVATIONS,
    MAX_PATHS,
    MAX_S_POINTS,
    MAX_X_POINTS,
)
from botorch_qsi.utils.points import CHUNK_VALUES, in_chunks

_RARE = 0.03  # below this tail probability, equally likely values of S are too coarse
_NUM_FIXED_NODES = 256  # for one design, or so that a user's values of S mostly stay as they are
_DESIGNS_AT_ONCE = 4096  # in a query, which bounds its memory

_Answer = TypeVar("_Answer", ChosenDesign, Window)


@methods_outside_inference_mode
class QuantileSetEstimate:
    """The estimate of Γ under a model, and its uncertainty.

    Methods take designs in the user's units: `... x d_x` values, a dict or a frame. They may be
    any number, as memory stays bounded. For one fixed design, leave them out. With a risk for each
    spec, answers on τ have a last axis for the requirements, and all others are about all at once.

    Args:
        model: A fitted Gaussian BoTorch model of the simulator.
        problem: The problem.
        num_s: Fixes the number of values of S over which τ is summed. By default each design gets
            as many as it needs, and the error that remains counts in every stated uncertainty.
        num_paths: Sample paths for each design, behind π and the credible intervals.
        grid: Your own values of S, and your own designs for `volume` and `expected_error`.
        posterior_transform: A linear map from the model's outputs to those that C limits.
        seed: Of the sample paths. The estimate is deterministic.
        verifications: Results of checks by fresh runs, from `Verification.conclude`. A design that
            one of them refutes is never called safe. If the model contradicts it, the risk that
            the model misses there is added to every design's, and `doubts` says so.

    Attributes:
        doubts: The evidence, if any, that the answer cannot be trusted. The first query warns,
            and the summary, each chosen design and each window repeat it.
        verifications: Those that were given, except any from before a revision of the problem.
    """

    def __init__(
        self,
        model: Model,
        problem: QSIProblem,
        *,
        num_s: int | None = None,
        num_paths: int = 256,
        grid: IntegrationGrid | None = None,
        posterior_transform: PosteriorTransform | None = None,
        seed: int | None = 0,
        verifications: Sequence[VerificationResult] = (),
    ) -> None:
        check_type(problem, "problem", QSIProblem)
        self.model, self.problem, self.seed = model, problem, as_seed(seed)
        self.num_paths = as_count(num_paths, "num_paths", MAX_PATHS, least=2)
        predictive = Predictive.of(model, problem, posterior_transform)
        self._grid, listed, fixed_size = grid, None, None
        if grid is not None:
            check_type(grid, "grid", IntegrationGrid)
            self._grid = grid.aligned(problem)
            listed, fixed_size = (self._grid.s.cpu(), self._grid.s_weights.cpu()), len(grid.s)
        elif num_s is not None:
            fixed_size = as_count(num_s, "num_s", MAX_S_POINTS)
            if problem.tail_probability >= _RARE:
                s = problem.uncertain_points(num_s)
                listed = s, s.new_full((len(s),), 1 / len(s))
        integrators = [integrator_for(part, listed) for part in predictive.by_requirement]
        self._tau = TauPosterior(predictive, integrators, num_paths=self.num_paths, seed=self.seed)
        if not problem.design_dim:
            self._tau = replace(self._tau, num_nodes=_NUM_FIXED_NODES)
        if fixed_size is not None and not predictive.law.num_own:  # scatter needs further values
            self._tau = replace(self._tau, sizes=(fixed_size,), num_nodes=_NUM_FIXED_NODES)
        size = self._tau.num_nodes * self.num_paths * predictive.num_limits
        as_count(size, "num_paths times the numbers of nodes and of limits", MAX_GRID_VALUES)
        self.verifications = read_verifications(verifications)
        self._model_tau = self._tau
        self._tau, self._refuted, conflicts = correct(self._model_tau, self.verifications)
        self._last: Membership | None = None
        unsupported = unsupported_inputs(problem, predictive.train_X)
        self.doubts = [
            *predictive.data_warnings,
            *conflicts,
            *filter(None, [unsupported, too_few_at_last_level(problem, predictive.train_X)]),
            *predictive.diagnostics,
        ]

    def contains(
        self, x: Any = None, *, estimator: str = "mean", confidence: float | None = None
    ) -> Tensor:
        """Whether each design is in the estimated set.

        Args:
            x: The designs.
            estimator: `"mean"` is E[τ(x)] <= alpha. `"bayes"` is the paper's π(x) > 1/2.
            confidence: If given, the conservative set π(x) >= confidence instead: each of its
                designs is in Γ with at least this probability.
        """
        rule = _read_rule(estimator, confidence)
        return self._per_design(lambda part: self._membership(part).contains(*rule), x)

    def critical_probability(self, x: Any = None) -> Tensor:
        """E[τ(x)]: the expected probability that the design's output is in C."""
        return self._per_design(
            lambda part: self._per_requirement(self.tau_posterior.mean(part)), x
        )

    def membership_probability(self, x: Any = None) -> Tensor:
        """π(x): the probability that the design is in Γ."""
        return self._per_design(lambda part: self._membership(part).probability(), x)

    def credible_interval(self, x: Any = None, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of an equal-tailed credible interval for τ(x)."""
        interval = partial(self.tau_posterior.interval, level=as_probability(level, "level"))
        lower, upper = self._per_design(
            lambda part: self._per_requirement(interval(part)), x
        ).unbind(-1)
        return lower, upper

    def volume(self, *, estimator: str = "mean", confidence: float | None = None) -> float:
        """The set's share of the design box, however small. Keywords as in `contains`."""
        rule = _read_rule(estimator, confidence)
        return self._designs.volume(*rule)

    def expected_error(self) -> float:
        """The share of the design box that `contains` is expected to misclassify."""
        return self._designs.expected_error

    def relative_error(self) -> float:
        """The expected error over the set's volume; infinite if the set is empty.

        For one fixed design, it is half the width of τ's 90% interval over its mean.
        """
        if not self.problem.design_dim:
            return self.tau_posterior.relative_error()
        volume = self.volume()
        return self.expected_error() / volume if volume else math.inf

    def sample(
        self,
        n: int,
        *,
        estimator: str = "mean",
        confidence: float | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """`n x d_x` designs drawn uniformly from the set. Keywords as in `contains`.

        Raises:
            ValueError: If the set is empty.
        """
        n, rule = as_count(n, "n", MAX_X_POINTS), _read_rule(estimator, confidence)
        designs = self._designs if self._grid is None else DesignSample(self._of_many_designs())
        is_inside = designs.membership.contains(*rule)
        if not is_inside.any():
            raise ValueError(
                f"There is nothing to sample. {sentences.of_an_empty_set(self.problem, designs)}"
            )
        contains = partial(self.contains, estimator=estimator, confidence=confidence)
        return designs.sample(n, contains, is_inside, as_seed(seed))

    def best_design(
        self,
        cost: Callable[..., Any],
        confidence: float = 0.9,
        constraint: Callable[..., Any] | None = None,
    ) -> ChosenDesign:
        """The cheapest design that is in Γ with this confidence, by a global search.

        Args:
            cost: Maps `n x d_x` designs to `n` values. For a problem from `define`, it may take
                one design's values as keywords instead.
            confidence: The least π.
            constraint: Likewise a function of the design, with one value or several. Only designs
                at which all are at most 0 are allowed.

        Raises:
            ValueError: If no design reaches the confidence. The message gives the nearest.
        """
        if cost is None:
            raise ValueError("`cost` must be a function of the design. Or use `safest_design`.")
        level = as_probability(confidence, "confidence")
        tau, objective = self._of_many_designs(), Objective(self.problem, cost, constraint)
        return self._with_doubts(decision.best_design(tau, objective, level))

    def safest_design(self, constraint: Callable[..., Any] | None = None) -> ChosenDesign:
        """The design of least τ; among those that tie at 0, the one with the most margin."""
        tau, objective = self._of_many_designs(), Objective(self.problem, None, constraint)
        return self._with_doubts(decision.safest_design(tau, objective))

    def window(self, confidence: float = 0.9, containing: Any = None) -> Window:
        """The largest box whose designs are all in Γ at once, with this confidence.

        That asks more than `contains(confidence=)`, which holds for one design at a time.

        Args:
            confidence: The least probability that no design in the box is outside Γ; 0.999 at most.
            containing: A design that the box must hold: a dict, a row or a `ChosenDesign`.

        Raises:
            ValueError: If there is no such box. The message says how near it came.
        """
        tau, level = self._of_many_designs(), as_probability(confidence, "confidence")
        anchor = (
            None
            if containing is None
            else read_one_design(self.problem, containing, "containing")[0]
        )
        return self._with_doubts(largest_window(tau, level, anchor, self._refuted))

    def breakdown(self, x: Any = None) -> dict[str, float]:
        """For one design, the probability that each output breaks its limits.

        Where crashes count as failures, their probability stands under `"crash"`; or under
        `"simulator crash"`, if an output has that name.
        """
        return causes.breakdown(self.tau_posterior, read_one_design(self.problem, x))

    def sensitivity(self, x: Any = None) -> dict[str, float]:
        """For one design, each uncertain input's total Sobol' index of the failure indicator.

        It is about the share of failures that would pass if that input alone were drawn anew,
        under the model's mean. A correlated input is drawn given all the others, so its index is
        only the part that it does not share with them. A column of scenarios is drawn regardless
        of the other columns. If the design never fails, or always, the indices are those of the
        worst share alpha of its outcomes. With several requirements, they are the binding one's.
        """
        return causes.sensitivity(self.tau_posterior, read_one_design(self.problem, x))

    def verification(
        self,
        design: Any = None,
        runs: int | None = None,
        exact: bool = False,
        *,
        seed: int | None = None,
    ) -> Verification:
        """The points and weights of fresh runs that check one design, as in `Study.verify`.

        Run the simulator at its `X`, and give the results to its `conclude`.
        """
        count = count_runs(self.problem, runs, exact, MAX_OBSERVATIONS)
        x = read_one_design(self.problem, design)
        return plan(self._model_tau, x, count, exact, as_seed(seed))

    def summary(self) -> str:
        """The answer, and how far to trust it, in a few sentences."""
        tau = self.tau_posterior
        answer = (
            sentences.of_the_set(tau, self._designs)
            if self.problem.design_dim
            else sentences.of_one_design(tau)
        )
        answer = diagnostic_warnings.as_text(answer, self.doubts)
        return " ".join([answer, *sentences.of_the_tail(tau), *tau.predictive.remarks])

    @cached_property
    def tau_posterior(self) -> TauPosterior:
        """The law of τ that every answer reads, and that the plots draw. Its methods may change."""
        if self.doubts:
            advice = "Spend more runs, and check any design that matters with the simulator itself."
            warn(" ".join([diagnostic_warnings.HEADLINE, *self.doubts, advice]))
        return self._tau

    @cached_property
    def _designs(self) -> DesignSample:
        return DesignSample(self._of_many_designs(), self._grid)

    def _with_doubts(self, answer: _Answer) -> _Answer:
        return replace(answer, doubts=list(self.doubts))

    def _per_design(self, function: Callable[[Tensor], Tensor], x: Any) -> Tensor:
        designs, batch = read_designs(self.problem, x)
        if not len(designs):
            return function(self.problem.design_bounds)[:0]
        result = in_chunks(function, designs, CHUNK_VALUES // _DESIGNS_AT_ONCE)
        return result if batch is None else result.reshape((*batch, *result.shape[1:]))

    def _per_requirement(self, values: Tensor) -> Tensor:
        """`n x k x ...` values, without the axis k unless the user gave a risk for each spec."""
        return values if self.problem.has_risk_per_spec else values[:, 0]

    def _membership(self, x: Tensor) -> Membership:
        if self.problem.alpha is None:
            raise ValueError("The problem has no `alpha` to meet. Ask `critical_probability()`.")
        # People ask several things in turn about the same designs.
        if self._last is None or not self._last.x.equal(x):
            self._last = Membership(self.tau_posterior, x.clone())
        return self._last

    def _of_many_designs(self) -> TauPosterior:
        if not self.problem.design_dim:
            raise ValueError(
                "The problem has one fixed design, so there is no set to measure or choose from. "
                "Ask `critical_probability()`, `credible_interval()` or `relative_error()`."
            )
        return self.tau_posterior

    def __repr__(self) -> str:
        size = len(self._tau.predictive.train_X)
        return f"QuantileSetEstimate(alpha={self.problem.alpha}, {size} observations)"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self.summary())}</p>"


def _read_rule(estimator: str, confidence: float | None) -> tuple[str, float | None]:
    check_choice(estimator, "estimator", ("mean", "bayes"))
    return estimator, None if confidence is None else as_probability(confidence, "confidence")
