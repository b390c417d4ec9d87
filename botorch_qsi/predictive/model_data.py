"""Check the training data of a user's own model against the problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from botorch_qsi.models.surrogate import Surrogate
from botorch_qsi.predictive.outputs import ModelOutput, submodels
from botorch_qsi.problem import QSIProblem
from botorch_qsi.problem.training_data import rescaled_inputs, rescaled_output

_SAME_VARIANCE = 1.01  # the ratio up to which noise variances count as equal


def check_training_data(
    model: Model, outputs: Sequence[ModelOutput], problem: QSIProblem, has_same_outputs: bool
) -> list[str]:
    """The warnings about the data's units. `fit_surrogate` has checked those of its own models.

    Args:
        model: The model.
        outputs: Its outputs, as they were read.
        problem: The problem.
        has_same_outputs: Whether the problem's limits apply to those outputs as they are.
    """
    owners = [(part, j) for part in submodels(model) for j in range(part.num_outputs)]
    messages = []
    for index, (output, (part, j)) in enumerate(zip(outputs, owners, strict=True)):
        if isinstance(part, Surrogate):
            continue
        if problem.stochastic:
            _check_noise(part, j, output)
        X, y = _training_data(part, j, output)
        if X.shape[-1] == problem.dim:
            messages.append(rescaled_inputs(problem, X))
        if has_same_outputs:
            messages.append(rescaled_output(problem, index, y))
    return list(dict.fromkeys(filter(None, messages)))


def _training_data(model: Any, index: int, output: ModelOutput) -> tuple[Tensor, Tensor]:
    """One output's data as the user gave it. Either part is empty if the model hides it."""
    X = output.latent.train_X
    if output.observed is not None:
        return X, output.observed.y
    y = X.new_zeros(0)
    # A variational GP keeps its data in an inner model, after any transforms.
    inner: Any = getattr(model, "model", None)
    if getattr(inner, "train_inputs", None) and getattr(inner, "train_targets", None) is not None:
        if not hasattr(model, "input_transform"):
            X = inner.train_inputs[0].detach().cpu().double()
        Y = inner.train_targets.detach().reshape(-1, model.num_outputs)
        if hasattr(model, "outcome_transform"):
            Y = model.outcome_transform.untransform(Y)[0]
        y = Y[:, index].cpu().double()
    return X, y


def _check_noise(model: Model, index: int, output: ModelOutput) -> None:
    """Refuse noise that varies between the runs, where the model predicts only its mean."""
    likelihood = getattr(model, "likelihood", None)
    X = output.latent.train_X
    if not isinstance(likelihood, FixedNoiseGaussianLikelihood) or not len(X):
        return
    given = likelihood.noise.reshape(-1, likelihood.noise.shape[-1])[index]
    if _varies(given) and not _varies(output.latent.noise(X)):
        raise UnsupportedError(
            f"The `train_Yvar` of {type(model).__name__} differs from run to run, but BoTorch "
            "predicts its mean at every new point. In a stochastic problem that noise is the "
            "risk, which would be too low wherever the noise is high. Give the individual runs "
            "to `fit_surrogate`, which models how their variability depends on the inputs."
        )


def _varies(variances: Tensor) -> bool:
    return bool(variances.max() > _SAME_VARIANCE * variances.min())
