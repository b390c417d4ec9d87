"""What all our acquisition functions share: construction, pending points and candidates."""

from __future__ import annotations

import inspect
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils import transforms
from torch import Tensor

from botorch_qsi.predictive.predictive import Predictive
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.inputs.base import by_column
from botorch_qsi.utils.checks import as_count, as_seed, check_type, warn
from botorch_qsi.utils.inference import methods_outside_inference_mode
from botorch_qsi.utils.limits import MAX_BATCH, MAX_CANDIDATES
from botorch_qsi.utils.points import in_chunks

# BoTorch's annotation of this decorator admits no subclass of `AcquisitionFunction`.
t_batch_mode_transform: Any = transforms.t_batch_mode_transform


@methods_outside_inference_mode
class SetAcquisition(AcquisitionFunction):
    """An acquisition function for a `QSIProblem`, to be maximised over its own `candidates()`.

    It reads the model as it is at construction: build a new one after each refit. A point whose
    design the problem's constraint forbids has a lower value than any allowed one.

    Args:
        model: A fitted Gaussian BoTorch model of the simulator, in the user's units.
        problem: The problem.
        num_candidates: How many points `candidates()` offers; by default, as in the paper.
        posterior_transform: A linear map from the model's outputs to those that C limits.
        X_pending: `n x d` points that are being evaluated.
        seed: Makes the function deterministic. It is mixed with the number of observations, so
            one seed can serve a whole loop.
    """

    needs_threshold: ClassVar[bool] = False

    def __init__(
        self,
        model: Model,
        problem: QSIProblem,
        *,
        num_candidates: int | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(model)
        check_type(problem, "problem", QSIProblem)
        self.problem, self.seed = problem, as_seed(seed)
        size = self._default_num_candidates() if num_candidates is None else num_candidates
        self.num_candidates = as_count(size, "num_candidates", MAX_CANDIDATES)
        self.predictive = Predictive.of(
            model, problem, posterior_transform, not self.needs_threshold
        )
        for message in self.predictive.data_warnings:
            warn(message)
        self.X_pending: Tensor | None = None  # type: ignore[assignment]
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Any = None) -> None:
        """Say which `n x d` points are being evaluated, or `None`."""
        points = None if X_pending is None else self.problem.read_points(X_pending, "X_pending")
        if points is not None:
            as_count(len(points), "the number of points in X_pending", MAX_BATCH - 1, least=0)
        self.X_pending = points if points is not None and len(points) else None

    @abstractmethod
    def candidates(self) -> Tensor:
        """`n x d` points worth comparing, for `optimize_acqf_discrete`."""

    def fixed_features_list(self, max_combinations: int = 16) -> list[dict[int, float]]:
        """The values of the discrete inputs, as `optimize_acqf_mixed` takes them.

        Those are the categories, catalogues, discrete distributions and fidelity levels.

        Args:
            max_combinations: Each combination costs one optimisation. If there are more than this,
                those of the best `candidates()` are kept.

        Example:
            >>> point, value = optimize_acqf_mixed(
            ...     acqf, problem.bounds, q=1, num_restarts=2, raw_samples=32,
            ...     fixed_features_list=acqf.fixed_features_list(),
            ... )
        """
        count = as_count(max_combinations, "max_combinations")
        levels = {
            column: entry.levels.tolist()
            for column, entry in enumerate(self.problem.space.inputs)
            if entry.levels is not None
        }
        if math.prod(map(len, levels.values())) <= count:
            combinations = list(itertools.product(*levels.values()))
        else:
            points = self.candidates()
            ranked = points[self(points[:, None]).argsort(descending=True, stable=True)]
            combinations = list(dict.fromkeys(map(tuple, ranked[:, list(levels)].tolist())))
        return [dict(zip(levels, values, strict=True)) for values in combinations[:count]]

    def _where_allowed(self, X: Tensor, values: Tensor, lowest: float = -1.0) -> Tensor:
        """The values of `batch x q x d` points, but `lowest` where a design is forbidden."""
        space = self.problem.space
        if space.allowed is None:
            return values
        # A gradient search may pass between listed values, where the constraint is not defined.
        designs = by_column((entry.nearest for entry in space.design_inputs), X.cpu().double())
        is_allowed = (space.constraint(designs.detach()) <= 0).all(-1)
        return values.clamp_min(lowest / 2).where(is_allowed.to(values.device), lowest)

    def _default_num_candidates(self) -> int:
        return 250

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.predictive.stage, purpose])

    def _taken(self) -> Tensor:
        """The points of the last level that are observed or pending."""
        observed = self.predictive.train_X
        taken = observed if self.X_pending is None else torch.cat([observed, self.X_pending])
        return taken[self.problem.space.is_last_level(taken)]

    def _uniform_points(self, size: int) -> Tensor:
        # Pending points count too, or a loop that keeps its seed would propose one twice.
        num_pending = 0 if self.X_pending is None else len(self.X_pending)
        unit = self._rng(MAX_BATCH + num_pending).random((size, self.problem.dim))
        return self.problem.space.from_unit(torch.from_numpy(unit))

    def _draw_new(self, points: Tensor, log_scores: Tensor) -> Tensor:
        """The best point, then a draw without replacement in proportion to the scores.

        Points that are observed or pending are left out, unless runs scatter. If all are, uniform
        ones stand in.
        """
        keys = log_scores + torch.from_numpy(self._rng(0).gumbel(size=len(points)))
        keys[log_scores.argmax()] = torch.inf
        taken = points[:0] if self.problem.stochastic else self._taken()
        points = points[
            keys.argsort(descending=True, stable=True)[: self.num_candidates + len(taken)]
        ]
        if len(taken):
            space = self.problem.space
            gaps = in_chunks(lambda part: space.distances(part, taken).amin(-1), points, len(taken))
            points = points[gaps > 1e-6]
        return (
            points[: self.num_candidates]
            if len(points)
            else self._uniform_points(self.num_candidates)
        )

    def _check_points(self, X: Tensor) -> None:
        if X.shape[-1] != self.problem.dim:
            raise ValueError(
                f"`X` must have {self.problem.dim} columns, not shape {tuple(X.shape)}."
            )
        if not X.isfinite().all():
            raise ValueError("`X` holds a NaN or infinite value.")

    def extra_repr(self) -> str:
        return f"alpha={self.problem.alpha}, seed={self.seed}"

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        methods_outside_inference_mode(cls)
        acqf_input_constructor(cls)(_input_constructor(cls))


def _input_constructor(cls: type) -> Callable[..., dict[str, Any]]:
    """BoTorch's input constructor for a class. It gets only the arguments that it names.

    It names all but `posterior_transform`: Ax passes one of -1 when it minimises, while C is stated
    in the user's units whatever the direction.
    """

    def construct_inputs(model: Model, problem: QSIProblem, **options: Any) -> dict[str, Any]:
        return {"model": model, "problem": problem, **options}

    owners = [base for base in cls.__mro__ if issubclass(base, SetAcquisition)]
    named = {
        name: parameter.replace(kind=parameter.KEYWORD_ONLY)
        for owner in owners
        for name, parameter in inspect.signature(owner).parameters.items()
        if parameter.kind is not parameter.VAR_KEYWORD and name != "posterior_transform"
    }
    construct_inputs.__signature__ = inspect.Signature(list(named.values()))  # type: ignore[attr-defined]
    return construct_inputs
