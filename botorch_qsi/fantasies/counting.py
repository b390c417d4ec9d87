"""From sample paths to π: the share of paths whose τ is at most alpha."""

from __future__ import annotations

import copy
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from botorch_qsi.fantasies.smoothing import SoftCounter, Softness

_WEIGHT_UNITS = 2**30  # the total of a design's weights, which must fit in 32 bits with room


class CountingRule:
    """Decides τ <= alpha in integers, so that rounding never decides a tie.

    Weights are rounded down and the limit up, so that a tie counts as in Γ. Only the smaller of
    τ and 1 - τ is ever compared, so a weight far above it is capped: the rest keep their digits.

    Args:
        s_weights: `n_x x n_s` probabilities, each row summing to 1.
        alpha: The highest τ in Γ.
        is_complement: Whether C is the outside of the box.

    Attributes:
        weights: Those weights, as integers.
        limits: `n_x`. τ <= alpha when the weight in the box is at most this; if C is the box's
            complement, when it is above.
    """

    def __init__(self, s_weights: Tensor, alpha: float, is_complement: bool) -> None:
        tail = min(alpha, 1 - alpha)
        capped = s_weights.clamp_max(2 * tail)
        units = _WEIGHT_UNITS / capped.sum(-1)
        self.weights, self.is_complement = (capped * units[:, None]).floor().int(), is_complement
        totals = self.weights.sum(-1)
        if alpha <= 0.5:
            allowed = (with_ties(alpha) * units).floor().long()
        else:
            allowed = totals - ((1 - with_ties(alpha)) * units - s_weights.shape[1]).ceil().long()
        self.limits = totals - allowed - 1 if is_complement else allowed
        self.one_point = (totals / s_weights.shape[1]).minimum(units * tail / 4)

    def __getitem__(self, designs: slice) -> CountingRule:
        part = copy.copy(self)
        part.weights, part.limits = self.weights[designs], self.limits[designs]
        part.one_point = self.one_point[designs]
        return part

    def is_member(self, excesses: Tensor) -> Tensor:
        """Whether τ <= alpha on each path, from `... x n_x x h x n_s x P` excesses."""
        inside = weight_in_box(excesses, self.weights.to(excesses.device, torch.double))
        return (inside <= self.limits.to(inside)[:, None]) ^ self.is_complement

    def membership(self, excesses: Tensor) -> Tensor:
        """π, as `... x n_x`."""
        return self.is_member(excesses).double().mean(-1)

    def smooth_membership(
        self, paths: Tensor, means: Tensor, deviations: Tensor, smoothing: float
    ) -> Tensor:
        """π as `N x n_x`, with both indicators softened. Shapes are as in `PathCounter`."""
        below = self.softness(deviations, smoothing).share_below(paths, means)
        return 1 - below if self.is_complement else below

    def softness(self, deviations: Tensor, smoothing: float) -> Softness:
        """For a reach of so many of these `n_x x h x n_s x 1` deviations."""
        # With equal weights, midway between the counts on either side, or one would be blurred.
        first = self.weights[:, 0].clamp_min(1)
        is_even = (self.weights == first[:, None]).all(-1)
        edges = (((self.limits // first).double() + 0.5) * first).where(is_even, self.limits)
        scales = 1 / (smoothing * deviations.clamp_min(1e-18))
        return Softness(scales, self.weights, edges, 1.5 * smoothing * self.one_point)


def weight_in_box(excesses: Tensor, weights: Tensor) -> Tensor:
    """Each path's share of the `n_x x n_s` weights that is in the box, as `... x n_x x P`."""
    worst = excesses[..., 0, :, :] if excesses.shape[-3] == 1 else excesses.amax(-3)
    return (weights[:, None] @ (worst <= 0).to(weights))[..., 0, :]


def with_ties(alpha: float) -> float:
    """Just above alpha, by more than weights lose to single precision."""
    return alpha + 1e-6 * min(alpha, 1 - alpha)


class Update(NamedTuple):
    """How k standardised outcomes at each of b candidates move the paths."""

    loadings: Tensor  # n_x x b x k x n_s: their covariance with the grid, λ
    outcomes: Tensor  # n_x x b x k x P: their values on each path
    nodes: Tensor  # b x N x k: their values in each fantasy
    normals: Tensor  # h x k: the share of each in each half-space


class PathCounter:
    """Counts reconditioned paths, `path + λ (node - outcome)`, against C.

    Args:
        paths: `n_x x h x n_s x P` centred paths of the excesses.
        means: `n_x x h x n_s x N` means of those excesses, for each fantasy.
        deviations: `n_x x h x n_s x 1` standard deviations, the unit of smoothing.
        rule: Decides whether a path's τ is at most alpha.
    """

    def __init__(
        self, paths: Tensor, means: Tensor, deviations: Tensor, rule: CountingRule
    ) -> None:
        self.paths, self.means, self.rule = paths.float(), means.float(), rule
        self.deviations = deviations
        self._soft: dict[float, SoftCounter] = {}

    def membership(self, update: Update, smoothing: float = 0.0) -> Tensor:
        """π as `N x b x n_x`, on the device of `update`. With smoothing, it has gradients."""
        if update.loadings.device.type != "cpu" or not (smoothing or _can_compile()):
            return self.in_torch(update, smoothing)
        if not smoothing:
            return self.compiled(update)
        if smoothing not in self._soft:
            softness = self.rule.softness(self.deviations, smoothing)
            self._soft = {smoothing: SoftCounter(self.paths, self.means, softness)}
        below = self._soft[smoothing](*update)
        return 1 - below if self.rule.is_complement else below

    def compiled(self, update: Update) -> Tensor:
        from botorch_qsi.fantasies.compiled.counting_loop import count_paths
        from botorch_qsi.utils.compiled import run_in_threads

        num_x, size = update.loadings.shape[:2]
        num_paths, num_nodes = self.paths.shape[-1], update.nodes.shape[1]
        paths, negated_means, extremes = self._laid_out
        tensors = (
            paths,
            negated_means,
            extremes,
            update.loadings,
            _padded(update.outcomes, paths.shape[-1]),
            _padded(update.nodes.mT, negated_means.shape[-1]),
            update.normals,
        )
        arrays = [_as_array(tensor) for tensor in tensors]
        counts = torch.zeros(size, num_x, num_nodes, dtype=torch.int32)
        work = size * num_nodes * self.paths.numel() // 8
        weights, limits = self.rule.weights.contiguous().numpy(), self.rule.limits.numpy()
        run_in_threads(count_paths, size, work, *arrays, weights, limits, num_paths, counts.numpy())
        members = num_paths - counts if self.rule.is_complement else counts
        return members.permute(2, 0, 1).double() / num_paths

    @cached_property
    def _laid_out(self) -> tuple[Tensor, Tensor, Tensor]:
        from botorch_qsi.fantasies.compiled.counting_loop import GROUP, WIDTH

        def round_up(size: int, step: int) -> int:
            return -(-size // step) * step

        lowest = self.paths.amin(-1) + self.means.amin(-1)
        highest = self.paths.amax(-1) + self.means.amax(-1)
        return (
            _padded(self.paths, round_up(self.paths.shape[-1], WIDTH)).contiguous(),
            _padded(
                -self.means, round_up(round_up(self.means.shape[-1], GROUP), WIDTH)
            ).contiguous(),
            torch.stack([lowest, highest], dim=2),
        )

    def in_torch(self, update: Update, smoothing: float = 0.0) -> Tensor:
        """The same in plain torch, a candidate and a few x at a time."""
        device, dtype = update.loadings.device, torch.double if smoothing else torch.float32
        all_nodes, normals = (t.to(device, dtype) for t in (update.nodes, update.normals))

        def count(block: slice, loadings: Tensor, outcomes: Tensor, nodes: Tensor) -> Tensor:
            pulls = normals[:, None] * loadings.mT[:, None]
            paths = self.paths[block].to(device) - pulls @ outcomes[:, None]
            means = self.means[block].to(device) + pulls @ nodes.T
            if not smoothing:
                return self.rule[block].membership(paths + means.movedim(-1, 0)[..., None])
            deviations = self.deviations[block].to(device)
            return self.rule[block].smooth_membership(paths, means, deviations, smoothing)

        def serve(*arguments: object) -> Tensor:
            # Recomputing in the backward pass keeps one block in memory, not all of them.
            if update.loadings.requires_grad:
                return checkpoint(count, *arguments, use_reentrant=False, preserve_rng_state=False)
            return count(*arguments)  # type: ignore[arg-type]

        step = max(1, 2**21 // (all_nodes.shape[1] * self.paths[0].numel()))
        blocks = [slice(start, start + step) for start in range(0, len(self.paths), step)]
        candidates = zip(
            update.loadings.to(dtype).unbind(1),
            update.outcomes.to(dtype).unbind(1),
            all_nodes,
            strict=True,
        )
        return torch.stack(
            [
                torch.cat(
                    [serve(block, loadings[block], outcomes[block], nodes) for block in blocks], -1
                )
                for loadings, outcomes, nodes in candidates
            ],
            dim=1,
        )


@cache
def _can_compile() -> bool:
    """The counting loop rests on Numba's internals. If those change, the torch twin serves."""
    try:
        one = torch.ones(1, 1, 1, 1)
        counter = PathCounter(one, -2 * one, one, CountingRule(one[0, 0], 0.5, True))
        return counter.compiled(Update(0 * one, one, one[0], one[0, 0])).item() == 1
    except Exception:  # an import, a type or LLVM itself may be what fails
        return False


def _as_array(tensor: Tensor) -> np.ndarray:
    """Contiguous float32, in one copy at most."""
    layout = torch.contiguous_format
    return tensor.detach().to(torch.float32, memory_format=layout).contiguous().numpy()


def _padded(tensor: Tensor, size: int) -> Tensor:
    return tensor if tensor.shape[-1] == size else pad(tensor, (0, size - tensor.shape[-1]))
