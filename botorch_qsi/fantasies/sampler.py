"""Quadrature rules for the outcomes of future observations."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import torch
from botorch.posteriors import Posterior
from botorch.sampling.normal import NormalMCSampler
from scipy.special import roots_hermitenorm
from torch import Tensor

from botorch_qsi.utils.checks import as_count
from botorch_qsi.utils.inference import outside_inference_mode
from botorch_qsi.utils.limits import MAX_NODES
from botorch_qsi.utils.points import sobol


@lru_cache(maxsize=32)
@outside_inference_mode
def normal_rule(num_nodes: int, dim: int) -> tuple[Tensor, Tensor]:
    """`N x dim` nodes and `N` weights for a standard normal vector.

    One outcome gets `num_nodes` Gauss-Hermite nodes, and two a product of shorter rules. Beyond
    that, the power of two nearest to 3.2 `num_nodes` Sobol' points keeps the cost from growing.
    """
    if dim <= 2:
        nodes, weights = map(
            torch.from_numpy,
            roots_hermitenorm(num_nodes if dim == 1 else math.ceil(0.6 * num_nodes)),
        )
        weights = torch.cartesian_prod(*[weights] * dim).view(-1, dim).prod(-1)
        return torch.cartesian_prod(*[nodes] * dim).view(-1, dim), weights / weights.sum()
    size = 2 ** round(math.log2(3.2 * num_nodes))
    # At the middle of its stratum, every point adds the same, exact share to each margin.
    cells = (sobol(size, dim, np.random.default_rng(0)) * size).floor()
    nodes = torch.special.ndtri((cells + 0.5) / size)
    # The newest outcome, which tells candidates apart, gets the best coordinate.
    nodes = nodes.flip(-1) / nodes.square().mean().sqrt()
    return nodes, nodes.new_full((size,), 1 / size)


class NodeSampler(NormalMCSampler):
    """Samples a Gaussian posterior at given `N x dim` standard normal nodes."""

    def __init__(self, nodes: Tensor) -> None:
        super().__init__(torch.Size([len(nodes)]), seed=0)
        self.nodes = nodes

    def _construct_base_samples(self, posterior: Posterior) -> None:
        nodes = self.nodes.reshape(self._get_collapsed_shape(posterior))
        self.register_buffer("base_samples", nodes.to(posterior.device, posterior.dtype))


class GaussHermiteSampler(NodeSampler):
    """A BoTorch sampler whose samples are Gauss-Hermite nodes. The caller applies `weights`.

    Args:
        num_nodes: The number of nodes for one outcome. For several (q > 1, or several outputs),
            the rule changes when it meets the posterior: see `normal_rule`.

    Attributes:
        weights: One for each sample, summing to 1.
    """

    def __init__(self, num_nodes: int | torch.Size = 10) -> None:
        size = num_nodes.numel() if isinstance(num_nodes, torch.Size) else num_nodes
        size = as_count(size, "num_nodes", MAX_NODES)
        nodes, weights = normal_rule(size, 1)
        super().__init__(nodes.clone())
        self.num_nodes, self.weights = size, weights.clone()

    def _construct_base_samples(self, posterior: Posterior) -> None:
        rule = normal_rule(self.num_nodes, self._get_collapsed_shape(posterior)[1:].numel())
        self.nodes, self.weights = (tensor.clone() for tensor in rule)
        self.sample_shape = torch.Size([len(self.nodes)])
        super()._construct_base_samples(posterior)
