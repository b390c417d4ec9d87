"""Notice a model that its own runs contradict, from its leave-one-out errors."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from botorch_qsi.models.gp.reml import Evaluation

_USELESS = 0.85  # of the outputs' spread: the error of a model that is hardly better than the mean
_SURPRISE = 4  # deviations, which an honest model exceeds once in 16,000 runs


def diagnose_constant(y: Tensor, alpha: float) -> str | None:
    """A warning if all results are equal, and are too few to show that others are rare."""
    upper_bound = 1 - 0.05 ** (1 / len(y))  # Clopper-Pearson, at 95% confidence
    if (y != y[0]).any() or upper_bound <= alpha:
        return None
    return (
        f"is {y[0].item():.5g} in all {len(y)} runs, which show nothing of how it may change. "
        f"Other values could still have a probability of about {upper_bound:.2g}."
    )


def diagnose(model: Evaluation) -> str | None:
    """The evidence, if any, that a fit cannot be trusted. It follows the output's name."""
    size, dim = model.data.runs.given.shape
    if size < 2:
        return None
    missed = float(np.sqrt(np.mean(model.leave_one_out_errors() ** 2)))
    is_noisy = model.data.fits_noise or model.data.noise.max() > 1e-4
    if size >= max(40, 10 * dim) and missed > _USELESS and not is_noisy:
        return (
            f"is hardly predicted by its own runs: leaving each out, the error is {missed:.0%} of "
            "their spread. If the simulator is noisy, set `noisy=True`."
        )
    if (count := int((abs(model.leave_one_out_scores()) > _SURPRISE).sum())) >= max(3, size / 20):
        return (
            f"surprises the model: {count} of {size} runs lie over {_SURPRISE} standard deviations "
            "from what the others predict. Look for outliers, noise or sudden changes."
        )
    return None
