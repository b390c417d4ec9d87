"""Five families of outputs with a failure mode that a smooth model can miss.

Each changes a smooth positive response. Larger outputs are worse. The mode has a probability of a
few alpha, so it decides which designs are safe.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.generated.inputs import Inputs

Response = Callable[[np.ndarray], np.ndarray]  # from `n x d` points to `n` values


class Output(NamedTuple):
    """A response, and which points lie in its failure mode."""

    response: Response
    in_mode: Response


def everywhere(points: np.ndarray) -> np.ndarray:
    return np.ones(len(points), dtype=bool)


def smooth_response(rng: Generator, inputs: Inputs, spread: float = 0.3) -> Response:
    """The exponential of a plane and two slow waves, with `spread` as its logarithm's scale."""
    num_x, num_s = inputs.design_dim, len(inputs.distributions)
    low, high = inputs.design_box
    centre = np.r_[(low + high) / 2, [d.mean() for d in inputs.distributions]]
    deviation = np.r_[(high - low) / np.sqrt(12), [d.std() for d in inputs.distributions]]
    weight = np.r_[np.full(num_x, num_x**-0.5), np.full(num_s, rng.uniform(0.2, 0.5) * num_s**-0.5)]
    slope = weight * rng.choice([-1, 1], len(weight)) * rng.uniform(0.6, 1.4, len(weight))
    frequencies = weight[:, None] * rng.normal(size=(len(weight), 2))
    phases, amplitudes = rng.uniform(0, 2 * np.pi, 2), rng.uniform(0.1, 0.4, 2)

    def response(points: np.ndarray) -> np.ndarray:
        z = (points - centre) / deviation
        return np.exp(spread * (z @ slope + np.sin(z @ frequencies + phases) @ amplitudes))

    return response


def _trigger(rng: Generator, inputs: Inputs) -> Response:
    """The last uncertain input. In half of the problems, the first design input shifts it."""
    low, high = inputs.box[:, 0]
    shift = rng.integers(2) * rng.uniform(-0.5, 0.5) * inputs.distributions[-1].std()
    return lambda points: points[:, -1] + shift * ((points[:, 0] - low) / (high - low) - 0.5)


def resonance(rng: Generator, inputs: Inputs, probability: float, alpha: float) -> Output:
    """A narrow peak in the bulk of one input's distribution."""
    smooth, trigger = smooth_response(rng, inputs), _trigger(rng, inputs)
    level, gain = rng.uniform(0.2, 0.8), rng.uniform(0.6, 1.5)
    low, high = inputs.distributions[-1].ppf([level - probability / 2, level + probability / 2])

    def detuning(points: np.ndarray) -> np.ndarray:
        return (2 * trigger(points) - low - high) / (high - low)

    return Output(
        lambda points: smooth(points) * (1 + gain * np.exp(-(detuning(points) ** 2))),
        lambda points: abs(detuning(points)) < 1,
    )


def load_case(rng: Generator, inputs: Inputs, probability: float, alpha: float) -> Output:
    """The worse of two load cases, of which the second governs only in one input's tail."""
    smooth, variation = smooth_response(rng, inputs), smooth_response(rng, inputs, spread=0.08)
    onset, at_alpha = inputs.distributions[-1].isf([probability, alpha])
    slope = rng.uniform(0.2, 0.6) / (at_alpha - onset)

    def second_over_first(points: np.ndarray) -> np.ndarray:
        return variation(points) * (1 + slope * (points[:, -1] - onset))

    return Output(
        lambda points: smooth(points) * np.maximum(1, second_over_first(points)),
        lambda points: second_over_first(points) > 1,
    )


def jump(rng: Generator, inputs: Inputs, probability: float, alpha: float) -> Output:
    """A step up, in the upper or the lower tail of one input."""
    smooth, trigger = smooth_response(rng, inputs), _trigger(rng, inputs)
    gain, side = rng.uniform(0.3, 1), rng.choice([-1, 1])
    edge = inputs.distributions[-1].ppf(1 - probability if side > 0 else probability)

    def in_mode(points: np.ndarray) -> np.ndarray:
        return side * (trigger(points) - edge) > 0

    return Output(lambda points: smooth(points) * (1 + gain * in_mode(points)), in_mode)


def mostly_zero(rng: Generator, inputs: Inputs, probability: float, alpha: float) -> Output:
    """Exactly 0 unless two inputs both pass a threshold. It then jumps, or rises continuously."""
    smooth, is_continuous = smooth_response(rng, inputs, spread=0.6), rng.integers(2)
    split, pair = rng.uniform(0.3, 0.7), inputs.distributions[-2:]
    edges = np.array([pair[0].isf(probability**split), pair[1].isf(probability ** (1 - split))])
    deviations = np.array([distribution.std() for distribution in pair])

    def excess(points: np.ndarray) -> np.ndarray:
        return ((points[:, -2:] - edges) / deviations).min(-1).clip(min=0)

    def response(points: np.ndarray) -> np.ndarray:
        return smooth(points) * (excess(points) if is_continuous else excess(points) > 0)

    return Output(response, lambda points: excess(points) > 0)


def count(rng: Generator, inputs: Inputs, probability: float, alpha: float) -> Output:
    """The smooth response itself. The generator rounds it down once it has a limit."""
    return Output(smooth_response(rng, inputs), everywhere)


FAMILIES = (resonance, load_case, jump, mostly_zero, count)
