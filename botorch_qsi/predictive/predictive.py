"""What a model predicts about a requirement. Nothing above this looks at the model itself."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_qsi.models.surrogate import Surrogate
from botorch_qsi.predictive.member import Member
from botorch_qsi.predictive.model_data import check_training_data
from botorch_qsi.predictive.outputs import ModelOutput, read_mixture, submodels
from botorch_qsi.predictive.posterior import count_observations
from botorch_qsi.predictive.region import LatentRegion
from botorch_qsi.predictive.scatter import LawWithScatter, with_scores
from botorch_qsi.problem import QSIProblem
from botorch_qsi.utils.inference import outside_inference_mode
from botorch_qsi.utils.points import product_points

_FARTHEST_TAIL = 1e-13  # about the least mass that a law's quantiles resolve
_FARTHEST_SCORE = 8.0  # of a run's own scatter, likewise


@dataclass(frozen=True, eq=False)
class Predictive:
    """A weighted mixture of Gaussian members, and a critical region seen from them.

    Attributes:
        problem: The problem.
        members: The members, the weightiest first.
        weights: Their probabilities.
        region: How each member's half-spaces make up C.
        law: What τ is summed over: S, then a normal score for each latent that scatters.
        reach: The box in which the model is asked about that law. Values beyond count as on its
            edge.
        alpha: The highest probability of C that is accepted; 1/2 if the problem has none.
        train_X: The distinct points that the model has observed, crashes that count included.
        stage: A number that changes as the model gains data, to mix seeds with.
        diagnostics: The model's own evidence, if any, that it cannot be trusted.
        remarks: What it assumed about the results.
        data_warnings: Any signs that its training data is not in the problem's units.
    """

    problem: QSIProblem
    members: list[Member]
    weights: Tensor
    region: LatentRegion
    law: LawWithScatter
    reach: Tensor
    alpha: float
    train_X: Tensor
    stage: int
    diagnostics: list[str]
    remarks: list[str]
    data_warnings: list[str]

    @classmethod
    @outside_inference_mode
    def of(
        cls,
        model: Model,
        problem: QSIProblem,
        posterior_transform: PosteriorTransform | None = None,
        with_crashes: bool = True,
    ) -> Predictive:
        """Read a model, or say why it cannot be served."""
        if isinstance(model, Surrogate) and posterior_transform is None:
            model = model.aimed_at(problem.critical_region)
        mixture = read_mixture(model, problem.space.box)
        outputs, extra = mixture.members[0], []
        region, weights, limits = _inequalities(problem, posterior_transform, len(outputs))
        data_warnings = check_training_data(model, outputs, problem, posterior_transform is None)
        limits = _thresholds(outputs, weights, limits, region.is_complement)
        surrogates = [part for part in submodels(model) if isinstance(part, Surrogate)]
        crashes = [*dict.fromkeys(part.crash for part in surrogates if part.crash is not None)]
        if crashes and with_crashes and problem.critical_region.allows_crashes:
            # A run passes if its outputs do, and its crash latent is at most 0. So C must be the
            # outside of a box; one threshold can be read as that from its other side.
            sign = 1 if region.is_complement else -1
            extra = [ModelOutput(latent) for latent in crashes]
            names = ["crash", *(f"crash {i + 1}" for i in range(1, len(crashes)))]
            groups = {
                unused_name(name, problem.output_names): [len(limits) + i]
                for i, name in enumerate(names)
            }
            region = LatentRegion(region.groups | groups, is_complement=True)
            weights = torch.block_diag(sign * weights, torch.eye(len(crashes)).double())
            limits = torch.cat([sign * limits, limits.new_zeros(len(crashes))])
        # A sum of outputs is Gaussian only in the members that warp none of its terms.
        summed = weights[(weights != 0).sum(-1) > 1].any(0).nonzero()[:, 0].tolist()
        served = [
            k
            for k, member in enumerate(mixture.members)
            if all(member[j].is_linear for j in summed)
        ]
        chosen, scattering = with_scores(
            [[*mixture.members[k], *extra] for k in served or [0]], problem
        )
        members = [Member.limited_by(member, weights, limits) for member in chosen]
        law = LawWithScatter(
            problem.law, _correlation(model, len(chosen[0]))[scattering][:, scattering]
        )
        scores = limits.new_tensor([[-_FARTHEST_SCORE], [_FARTHEST_SCORE]])
        train_X = torch.cat([output.latent.train_X for output in outputs + extra]).unique(dim=0)
        stage = max(len(output.latent.train_X) for output in outputs) * problem.stochastic
        stage = (
            stage or len(train_X) or count_observations(model) or _fingerprint(members[0], problem)
        )
        diagnostics = [doubt for part in surrogates for doubt in part.doubts]
        remarks = [remark for part in surrogates for remark in part.remarks]
        alpha, masses = problem.requirements[0].alpha or 0.5, mixture.weights[served]
        masses = masses / masses.sum()
        return cls(
            problem,
            members,
            masses,
            region,
            law,
            torch.cat([_reach(members[0], problem), scores.expand(2, law.num_own)], dim=-1),
            alpha,
            train_X,
            stage,
            diagnostics,
            remarks,
            data_warnings,
        )

    @property
    def lead(self) -> Member:
        """The weightiest member. It places the sums, in which all members then count."""
        return self.members[0]

    @property
    def num_limits(self) -> int:
        """The number of half-spaces, h."""
        return len(self.lead.offsets)

    def points(self, x: Tensor, s: Tensor) -> Tensor:
        """The `n_x x n_s` points of the sums, for values of `law` that are shared or not."""
        points, space = product_points(x, s), self.problem.space
        if space.fidelity is None:
            return points
        return torch.cat([space.at_last_level(points), points[..., space.of_s.stop :]], dim=-1)

    def _on_one_scale(
        self, X: Tensor, moments: Callable[[Member, Tensor], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """Each member's means and deviations as `h x n x K`, in the units of the lead's excess."""
        pairs = [moments(self.lead, X)]
        for member in self.members[1:]:
            mean, deviation = moments(member, X)
            # The deviation is measured towards the limit, where it matters.
            step = deviation.copysign(-mean)
            centre, near = member.convert(torch.stack([mean, mean + step], -1), self.lead).unbind(
                -1
            )
            pairs.append((centre, (near - centre).abs().clamp_min(1e-100)))
        means, deviations = (torch.stack(parts, dim=-1) for parts in zip(*pairs, strict=True))
        return means, deviations

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mixture's `h x n` means and standard deviations of the excesses at `n x d` points."""
        if len(self.members) == 1:
            return self.lead.marginals(X)
        means, deviations = self._on_one_scale(X, Member.marginals)
        mean = means @ self.weights
        return mean, (
            ((means - mean[..., None]).square() + deviations.square()) @ self.weights
        ).sqrt()

    def envelope(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The lead's `h x n` means, and deviations about them that allow for every member.

        Four of these deviations reach at least two of each member's own, however light it is.
        """
        if len(self.members) == 1:
            return self.lead.of_a_run(X)
        means, deviations = self._on_one_scale(X, Member.of_a_run)
        gaps = (means - means[..., :1]).abs()
        typical = ((gaps.square() + deviations.square()) @ self.weights).sqrt()
        return means[..., 0], typical.maximum((gaps + 2 * deviations).amax(-1) / 4)

    def shifts_for(self, member: Member, shifts: Tensor) -> Tensor:
        """The `n x h` shifts of a member's excesses that move the limits as the lead's do."""
        return -self.lead.convert(-shifts.T, member).T

    def share_out(self, total: int) -> list[int]:
        """How many of so many paths each member gets, in proportion to its weight."""
        ends = (total * self.weights.cumsum(0)).round().long()
        return ends.diff(prepend=ends.new_zeros(1)).tolist()

    def probability(self, X: Tensor) -> Tensor:
        """P(ξ in C) at `... x d` rows, or at points of the sums."""
        chances = [self.region.probability(member.scores(X)) for member in self.members]
        return torch.stack(chances, dim=-1) @ self.weights

    @cached_property
    def by_requirement(self) -> list[Predictive]:
        """One for each of the problem's requirements, with its alpha. A crash breaks them all."""
        if len(self.problem.requirements) == 1:
            return [self]
        parts = []
        for requirement in self.problem.requirements:
            has_limit = requirement.region.lower.isfinite() | requirement.region.upper.isfinite()
            others = [*compress(self.problem.output_names, ~has_limit)]
            names = [name for name in self.region.groups if name not in others]
            parts.append(replace(self.only(names), alpha=requirement.alpha or 0.5))
        return parts

    def only(self, names: Sequence[str]) -> Predictive:
        """As if C had no limits but those of the outputs named."""
        if list(names) == list(self.region.groups):
            return self
        kept = self.region.half_spaces(names)
        groups = {name: [*map(kept.index, self.region.groups[name])] for name in names}
        members = [member.subset(kept) for member in self.members]
        return replace(self, members=members, region=replace(self.region, groups=groups))


def unused_name(name: str, taken: Sequence[str]) -> str:
    """A key of ours for a table whose other keys are the user's names, which it never equals."""
    while name in taken:
        name = f"simulator {name}"
    return name


def _inequalities(
    problem: QSIProblem, transform: PosteriorTransform | None, num_outputs: int
) -> tuple[LatentRegion, Tensor, Tensor]:
    """C's box as `weights @ y <= limits`, with `h x m` weights on the model's outputs y."""
    box = problem.critical_region
    matrix, constants = _linear_map(transform, num_outputs)
    if len(matrix) != box.num_outputs:
        raise ValueError(
            f"`model` has {len(matrix)} outputs, but `critical_region` has limits for "
            f"{box.num_outputs}. Give one limit per output, or None for no limit."
        )
    groups: dict[str, list[int]] = {}
    weights: list[Tensor] = []
    limits: list[Tensor] = []
    for j, name in enumerate(problem.output_names):
        for sign, limit in ((1, box.upper[j]), (-1, box.lower[j])):
            if limit.isfinite():
                groups.setdefault(name, []).append(len(limits))
                weights.append(sign * matrix[j])
                limits.append(sign * (limit - constants[j]))
    return LatentRegion(groups, box.is_complement), torch.stack(weights), torch.stack(limits)


def _thresholds(
    outputs: Sequence[ModelOutput], weights: Tensor, limits: Tensor, passes_within: bool
) -> Tensor:
    """The limits of `weights @ y <= limits`, with a continuity correction for discrete outputs."""
    corrected = limits.clone()
    for i, row in enumerate(weights):
        used = row.nonzero()[:, 0].tolist()
        if len(used) == 1 and (observed := outputs[used[0]].observed) is not None:
            weight = row[used[0]].item()
            level = limits[i].item() / weight
            corrected[i] = weight * observed.threshold(level, weight > 0, passes_within)
    return corrected


def _linear_map(transform: PosteriorTransform | None, size: int) -> tuple[Tensor, Tensor]:
    """The `r x m` matrix and `r` constants that turn a model's outputs into the problem's."""
    identity = torch.eye(size, dtype=torch.double)
    if transform is None:
        return identity, identity.new_zeros(size)
    # The origin and the unit vectors give the map. One arbitrary further point tests it.
    test_point = torch.linspace(-1.3, -2.9, size, dtype=torch.double)[None]
    probes = torch.cat([0 * test_point, identity, test_point])
    values = transform.evaluate(probes.to(next(transform.buffers(), identity)))
    values = values.detach().cpu().double().reshape(size + 2, -1)
    constants, matrix = values[0], (values[1:-1] - values[0]).T
    predicted = matrix @ test_point[0] + constants
    is_linear = predicted.allclose(values[-1], rtol=1e-4, atol=1e-5 * values.abs().max().item())
    if not is_linear or ((matrix != 0).sum(0) > 1).any():
        raise UnsupportedError("`posterior_transform` must be linear, and use each output once.")
    return matrix, constants


def _correlation(model: Model, size: int) -> Tensor:
    """Of the scatter of `size` latents. Only our own model knows of any."""
    known = [
        part.scatter_correlation if isinstance(part, Surrogate) else torch.eye(part.num_outputs)
        for part in submodels(model)
    ]
    crashes = torch.eye(size - sum(map(len, known)))
    return torch.block_diag(*(part.double() for part in (*known, crashes)))


def _reach(member: Member, problem: QSIProblem) -> Tensor:
    """The law's whole range, unless the user has set a box or the model fails out there.

    The default box bounds the runs, not the law. The mass beyond it can be all of a small τ.
    """
    if not problem.has_default_bounds:
        return problem.uncertain_bounds
    far = problem.law.box(_FARTHEST_TAIL)
    far = torch.stack(
        [far[0].minimum(problem.uncertain_bounds[0]), far[1].maximum(problem.uncertain_bounds[1])]
    )
    try:
        corners = problem.space.at_last_level(torch.cat([problem.design_bounds, far], dim=-1))
        is_served = bool(torch.stack(member.marginals(corners)).isfinite().all())
    except (ValueError, RuntimeError):  # such as a user's logarithm of an input, below 0
        is_served = False
    return far if is_served else problem.uncertain_bounds


def _fingerprint(member: Member, problem: QSIProblem) -> int:
    """For a model that hides its data, a number that changes when its predictions do."""
    moments = torch.cat(member.marginals(problem.space.box))
    return zlib.crc32(moments.float().numpy().tobytes())
