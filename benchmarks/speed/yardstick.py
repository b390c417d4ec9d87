"""A QSI-SUR step at the paper's sizes on f1, written with stock BoTorch calls alone."""

from __future__ import annotations

import statistics
import warnings
from functools import partial

import torch
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from benchmarks.speed.measure import seconds
from botorch_qsi.utils.points import product_points

SCREENED, KEPT, NUM_S, PATHS, FANTASIES, CANDIDATES = 500, 40, 100, 100, 10, 250


@torch.no_grad()
def stock_step_seconds(seed: int) -> float:
    """Screening, plus the time of all candidates as scaled from that of nine."""
    generator = torch.Generator().manual_seed(seed)
    X, x, s = (
        torch.rand(shape, generator=generator, dtype=torch.double)
        for shape in ((20, 2), (SCREENED, 1), (NUM_S, 1))
    )
    Y = (6 * X).sin().sum(1)[:, None]
    model = SingleTaskGP(X, Y, 1e-4 * torch.ones_like(Y)).eval()
    blocks, sampler = product_points(x, s), SobolQMCNormalSampler(torch.Size([FANTASIES]), seed=0)

    def tau(source: SingleTaskGP, points: Tensor) -> Tensor:
        return source.posterior(points).rsample(torch.Size([PATHS])).le(0).double().mean(-2)

    def value(candidate: Tensor) -> Tensor:
        return tau(model.fantasize(candidate[None], sampler), blocks[:KEPT, None])

    with warnings.catch_warnings(action="ignore"):  # of the jitter that each block needs
        screening = seconds(partial(tau, model, blocks))
        each = statistics.median(seconds(partial(value, point)) for point in blocks[:9, 0])
    return screening + CANDIDATES * each
