"""The count of paths with both of its indicators softened, so that it has a gradient.

A value of S is in the box by a cubic that falls from 1 to 0 across the limit, and a path's weight
in the box is below the edge by a sigmoid.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad


class Softness(NamedTuple):
    """How the indicators of `n_x` designs are softened."""

    scales: Tensor  # n_x x h x n_s x 1: the inverse reach of the cubic
    weights: Tensor  # n_x x n_s
    edges: Tensor  # n_x: the weight in the box at which a path counts half
    widths: Tensor  # n_x: the scale of the sigmoid

    def share_below(self, paths: Tensor, means: Tensor) -> Tensor:
        """As `N x n_x`, for `n_x x h x n_s x P` paths and `n_x x h x n_s x N` means."""
        scales, weights, edges, widths = (part.to(paths.device, torch.double) for part in self)
        t = (paths * scales + (means * scales).movedim(-1, 0)[..., None]).clamp(-1, 1)
        inside = (weights[..., None] * (0.5 - t * (0.75 - t.square() / 4)).prod(-3)).sum(-2)
        return torch.sigmoid((edges[:, None] - inside) / widths[:, None]).mean(-1)


class SoftCounter:
    """`Softness.share_below` of reconditioned paths, compiled, and without ever storing them."""

    def __init__(self, paths: Tensor, means: Tensor, softness: Softness) -> None:
        from botorch_qsi.utils.compiled import as_arrays
        from botorch_qsi.utils.vectors import WIDTH

        self._padding = 0, -paths.shape[-1] % WIDTH
        shares = pad(torch.ones(paths.shape[-1]).double() / paths.shape[-1], self._padding)
        by_value = [part.transpose(1, 2) for part in (pad(paths, self._padding), means)]
        tensors = *by_value, softness.scales[..., 0].mT, *softness[1:], shares
        self._arrays = as_arrays(*(tensor.double() for tensor in tensors))

    def __call__(
        self, loadings: Tensor, outcomes: Tensor, nodes: Tensor, normals: Tensor
    ) -> Tensor:
        """As `N x b x n_x`, from the fields of an `Update`."""
        tensors = normals, loadings, pad(outcomes, self._padding), nodes
        function: Any = _WithGradient.apply
        return function(self, *(tensor.double() for tensor in tensors)).permute(2, 0, 1)

    def run(self, *tensors: Tensor) -> None:
        """The loop, with its remaining arguments."""
        from botorch_qsi.fantasies.compiled.smoothing_loop import count_softly
        from botorch_qsi.utils.compiled import as_arrays, run_in_threads

        size, num_nodes = tensors[3].shape[:2]
        work = size * num_nodes * self._arrays[0].size
        run_in_threads(count_softly, size, work, *self._arrays, *as_arrays(*tensors))


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, counter: SoftCounter, *tensors: Tensor) -> Tensor:
        context.counter, (_, loadings, _, nodes) = counter, tensors
        context.save_for_backward(*tensors)
        result = nodes.new_empty(len(nodes), len(loadings), nodes.shape[1])
        counter.run(*tensors, result, *(tensor[:0] for tensor in tensors[1:]))
        return result

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        tensors = context.saved_tensors
        gradients = [tensor.new_zeros(tensor.shape) for tensor in tensors[1:]]
        context.counter.run(*tensors, upstream, *gradients)
        return None, None, *gradients
