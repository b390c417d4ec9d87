"""A mixture of kriging models behind BoTorch's `Model` interface."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import torch
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions import UnsupportedError
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from torch import Tensor

from botorch_qsi.models.averaging.selection import Selection
from botorch_qsi.models.fidelity.cokriging import Cokriging
from botorch_qsi.models.fidelity.recipe import FidelityRecipe
from botorch_qsi.models.gp.hurdle import Hurdle
from botorch_qsi.models.gp.kriging import Kriging
from botorch_qsi.models.gp.latent import Latent
from botorch_qsi.models.posterior import WarpedPosterior, independent_normals, matched_moments
from botorch_qsi.models.recipe import Output, Parts, Recipe
from botorch_qsi.models.scatter.recipe import StochasticRecipe
from botorch_qsi.problem import CriticalRegion, QSIProblem
from botorch_qsi.utils.inference import methods_outside_inference_mode, outside_inference_mode

_GAUSSIAN_TRANSFORMS = (ExpectationPosteriorTransform, ScalarizedPosteriorTransform)
_VISIBLE_NOISE = 1.1e-6  # just over the largest nugget, which is no noise to speak of


@methods_outside_inference_mode
class Surrogate(Model, FantasizeMixin):
    """The BoTorch model that `fit_surrogate` returns: a weighted mixture of kriging models.

    It computes in float64 on the CPU, and answers on the device of the points that it is given.
    Its `state_dict` holds the runs and the fits, from which `load_state_dict` makes it again.

    Attributes:
        members: For each member, a model of each output. The weightiest member is first.
        weights: The members' probabilities.
        crash: If some runs fail by crashing, a latent that is above 0 where they do.
        scatter_correlation: `m x m`: how the outputs of one run scatter together.
        doubts: The evidence, if any, that the model cannot be trusted.
        remarks: What it assumed about the results, which a reader of its answers should know.
        observed: Each output's results, if they are exact. They show whether it is discrete.
        suspects: `k x d` points whose results look like outliers. They are treated as real until
            a run at a nearby point contradicts them.
    """

    likelihood = None  # `FantasizeMixin` asks for one; each output holds its own noise

    def __init__(
        self, outputs: list[Output], crash: Latent | None = None, doubts: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self._take(Parts([outputs], torch.ones(1, dtype=torch.double), crash, doubts), None)

    @classmethod
    def _of(cls, parts: Parts, state: dict[str, Any] | None) -> Surrogate:
        model = cls(parts.members[0])
        model._take(parts, state)
        return model

    def _take(self, parts: Parts, state: dict[str, Any] | None) -> None:
        self._parts, self._state = parts, state
        self.members, self.weights, self.crash = parts.members, parts.weights, parts.crash
        known, identity = parts.scatter_correlation, torch.eye(len(self.members[0])).double()
        self.scatter_correlation = identity if known is None else known
        self.doubts, self.remarks = list(parts.doubts), list(parts.remarks)
        self.observed = list(parts.observed)
        self.suspects = (
            self.train_inputs[0][..., :0, :] if parts.suspects is None else parts.suspects
        )

    def get_extra_state(self) -> dict[str, Any]:
        """What `state_dict` saves."""
        if self._state is None:
            raise UnsupportedError("Only a model that comes from `fit_surrogate` can be saved.")
        return {
            **self._state["recipe"].to_state(self._state["fits"]),
            "steps": self._state["steps"],
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """What `load_state_dict` does: become the model that was saved, whatever this one was."""
        model = _from_state(state)
        for method, arguments in state["steps"]:
            model = (
                model.subset_output if method == "subset" else model.condition_on_observations
            )(**arguments)
        self._take(model._parts, model._state)

    def _derived(self, members: list[list[Output]], method: str, **arguments: Any) -> Surrogate:
        """With other members, and a note of the call that gave them, for `state_dict`."""
        state = self._state and self._state | {
            "steps": [*self._state["steps"], (method, arguments)]
        }
        return self._of(self._parts._replace(members=members), state)

    @property
    def _is_paper_family(self) -> bool:
        return self._state is not None and self._state["recipe"].family == "paper"

    @property
    def outputs(self) -> list[Output]:
        """The weightiest member."""
        return self.members[0]

    @property
    def num_outputs(self) -> int:
        """The number of outputs, m."""
        return len(self.outputs)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, but for a fantasy model."""
        latent = self.outputs[0].latent
        return latent.train_y.shape[:-1] if isinstance(latent, Kriging | Hurdle) else torch.Size()

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The observed points, where GPyTorch's models keep them."""
        return (self.outputs[0].latent.train_X,)

    @property
    def selections(self) -> list[Selection]:
        """Each output's best fits, which serve as a `warm_start`."""
        if self._state is not None and not self._state["steps"]:
            return list(self._state["fits"])
        return [output.selection for output in self.outputs]

    def aimed_at(self, region: CriticalRegion) -> Surrogate:
        """A model for these limits. That of a stochastic simulator is fitted again for others."""
        if self._state is None or self._state["steps"] or not self.outputs[0].latent.takes_score:
            return self
        recipe = self._state["recipe"]
        known = recipe.problem.critical_region
        if region.limits() == known.limits() or region.num_outputs != known.num_outputs:
            return self
        return surrogate_from(
            replace(recipe, problem=recipe.problem.replace(critical_region=region)), ()
        )

    def describe(self, names: Sequence[str] | None = None) -> str:
        """Say in a line what was chosen for each output, under its name if those are given."""
        parts = [*map(_describe, self.outputs)]
        if names is not None:
            parts = [f"for {name}, {part}" for name, part in zip(names, parts, strict=True)]
        return "; ".join(parts + ["a region of crashes"] * (self.crash is not None))

    def extra_repr(self) -> str:
        return self.describe()

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `... x q x d` points, in the user's units.

        It has the mixture's moments. Our criteria and estimates read the members themselves.
        A tensor `observation_noise` holds variances in latent (standardised) units, as in BoTorch.
        """
        indices = output_indices or list(range(self.num_outputs))
        warps = [self.outputs[j].warp for j in indices]
        is_gaussian = all(warp.is_linear for warp in warps)
        points, moments = X.cpu().double(), []
        for j, warp in zip(indices, warps, strict=True):
            choices = [member[j] for member in self.members]
            mean, covariance = matched_moments(choices, self.weights, points)
            if observation_noise is not False:
                is_given = observation_noise is not True
                noise = observation_noise[..., j] if is_given else choices[0].latent.noise(points)  # type: ignore[index]
                covariance = covariance + torch.diag_embed(noise.to(mean).expand_as(mean))
            moments.append(warp.moments(mean, covariance) if is_gaussian else (mean, covariance))
        posterior: Any = independent_normals(moments, X.device)
        if not is_gaussian:
            posterior = WarpedPosterior(posterior, warps)
        if not is_gaussian and isinstance(posterior_transform, _GAUSSIAN_TRANSFORMS):
            posterior = GPyTorchPosterior(posterior.distribution)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> Surrogate:
        """Add `... x q x d` points with `... x q x m` outputs, keeping parameters and weights.

        The region of crashes and the doubts stay. A result at or beyond a value that the model
        knows to be clipped gives only its side.
        The keyword `noise` holds variances in latent (standardised) units, as in BoTorch.
        """
        X, Y, noise = X.cpu().double(), Y.cpu().double(), kwargs.get("noise")
        if self.outputs[0].latent.takes_score:
            return self._refitted(X, Y)

        def conditioned(j: int, output: Output) -> Output:
            latent, warp = output.latent, output.warp
            assert isinstance(latent, Kriging | Hurdle)
            variances = latent.noise(X)
            if noise is not None:
                stretch = (
                    warp.log_slope(Y[..., j]) - self.outputs[j].warp.log_slope(Y[..., j])
                ).exp()
                variances = noise.to(Y).expand_as(Y)[..., j] * stretch.square()
            return output._replace(
                latent=latent.conditioned(X, warp.to_latent(Y[..., j]), variances)
            )

        members = [[conditioned(*pair) for pair in enumerate(member)] for member in self.members]
        return self._derived(members, "condition", X=X, Y=Y, noise=noise)

    def _refitted(self, X: Tensor, Y: Tensor) -> Surrogate:
        if self._state is None or self._state["steps"] or Y.dim() > 2:
            raise UnsupportedError(
                "A stochastic model takes only `q x d` real runs, of all outputs."
            )
        old = self._state["recipe"]
        X, Y = torch.cat([old.X, X]), torch.cat([old.Y, Y])
        return surrogate_from(replace(old, X=X, Y=Y, Yvar=0 * Y), ())

    def subset_output(self, idcs: list[int]) -> Surrogate:
        """The model of some outputs only. It keeps the region of crashes and the doubts."""
        members = [[member[j] for j in idcs] for member in self.members]
        model = self._derived(members, "subset", idcs=list(idcs))
        correlation = self.scatter_correlation[idcs][:, idcs]
        observed = [self.observed[j] for j in idcs if self.observed]
        parts = model._parts._replace(scatter_correlation=correlation, observed=observed)
        model._take(parts, model._state)
        return model


def recipe_kind(problem: QSIProblem, family: str) -> type[Recipe]:
    """How a problem's surrogate is made. The paper's model has only noise to scatter by."""
    if problem.stochastic and family != "paper":
        return StochasticRecipe
    return Recipe if problem.fidelity is None else FidelityRecipe


def _from_state(state: dict[str, Any]) -> Surrogate:
    """The inverse of `Recipe.to_state`."""
    problem = QSIProblem.from_record(json.loads(state["problem"]))
    fields = {name: state[name] for name in Recipe.__dataclass_fields__}
    fields["problem"] = problem
    selections = [*map(Selection.from_record, json.loads(state["selections"]))]
    return surrogate_from(recipe_kind(problem, state["family"])(**fields), selections)


@outside_inference_mode
def surrogate_from(recipe: Recipe, selections: Sequence[Selection]) -> Surrogate:
    """The model of a recipe's runs, under these fits."""
    state = {"recipe": recipe, "fits": selections, "steps": []}
    return Surrogate._of(recipe.build(selections), state)


def _describe(output: Output) -> str:
    if not isinstance(output.latent, Kriging | Hurdle):
        return "a location, a width and a shape of the scatter"
    nu, additive, tail, num_terms, features, _, outliers = output.selection.fits[0].structure
    parts = ["Gaussian kernel" if math.isinf(nu) else f"Matérn {Fraction(nu)} kernel"]
    if isinstance(output.latent, Cokriging) and output.latent.uses_coarse:
        parts[0] = f"the level below, and for the difference a {parts[0]}"
    if num_terms > 1:
        parts[0] += " at two scales"
    if additive:
        parts.append("plus one term per input")
    parts += filter(None, (feature.describe() for feature in features))
    if tail == "log":
        parts.append(
            f"{'upper' if output.warp.mean > 0 else 'lower'} tail compressed by a logarithm"
        )
    elif tail != "none":
        parts.append("both tails compressed" if tail == "both" else f"{tail} tail compressed")
    if isinstance(output.latent, Hurdle):
        parts.append("a region where the output is constant")
    if outliers:
        parts.append(f"{len(outliers)} outlier{'s' if len(outliers) > 1 else ''}")
    if output.latent.scatter:
        parts.append("fine scatter")
    elif output.warp.is_linear and output.latent.new_noise > _VISIBLE_NOISE:
        deviation = output.latent.new_noise**0.5 / output.latent.scale  # before the calibration
        parts.append(f"noise sd {output.warp.width * deviation:.3g}")
    if len(shares := output.selection.shares) > 1:
        parts[-1] += f" ({shares[0].weight:.0%} of a mixture of {len(shares)})"
    return ", ".join(parts)
