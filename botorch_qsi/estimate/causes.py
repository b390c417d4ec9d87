"""Why a design fails: which limit it breaks, and which uncertain input drives it there.

References

.. [Jansen1999] M. Jansen. Analysis of variance designs for model output. Computer Physics
    Communications.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.estimate.tau_posterior import TauPosterior
from botorch_qsi.predictive.predictive import unused_name
from botorch_qsi.utils.points import sobol

OWN_RANDOMNESS = "own randomness"  # a stochastic simulator's entry among the uncertain inputs
_NUM_SAMPLES = 2**14  # which give an index to about 0.01
_FEWEST_EVENTS = 50  # with fewer samples on one side, an index would be mostly noise


def breakdown(tau: TauPosterior, x: Tensor) -> dict[str, float]:
    """For one `1 x d_x` design, the probability that each output breaks its limits."""
    parts = {name: law.mean(x).item() for name, law in tau.by_output.items()}
    # Each sum has its own error, which must not break the laws of probability. A requirement of one
    # output comes last, as it must equal that output's entry.
    pairs = zip(
        [part.predictive.region for part in tau.integrators], tau.mean(x)[0].tolist(), strict=True
    )
    for region, whole in sorted(pairs, key=lambda pair: -len(pair[0].groups)):
        shortfall = max(whole / max(sum(parts[name] for name in region.groups), 1e-300), 1.0)
        for name in region.groups:
            if len(region.groups) == 1:
                parts[name] = whole
            elif region.is_complement:  # a run fails if any output does
                parts[name] = min(shortfall * parts[name], whole)
            else:  # only if all do
                parts[name] = max(parts[name], whole)
    return dict.fromkeys(tau.problem.output_names, 0.0) | parts


def sensitivity(tau: TauPosterior, x: Tensor) -> dict[str, float]:
    """Total Sobol' indices: P(the event holds, and not once an input is drawn anew) / p (1 - p).

    That is Jansen's formula [Jansen1999] for an indicator. One importance sample of the rarer event
    serves every input, at any alpha.
    """
    binding = int((tau.mean(x)[0] / tau.alphas).argmax()) if len(tau.integrators) > 1 else 0
    problem, integrator, rng = tau.problem, tau.integrators[binding], np.random.default_rng(0)
    law, states, sampler = problem.law, integrator.states, integrator.score_sampler
    own_randomness = unused_name(OWN_RANDOMNESS, problem.uncertain_names)
    names = [*problem.uncertain_names, *[own_randomness] * problem.stochastic]
    scores, weights = (part[0] for part in sampler.draw_scores(sampler.centres(x), _NUM_SAMPLES))
    s = sampler.values(scores)
    values, level = states.values(x, s).amax(0)[0], 0.0
    if min((values > 0).sum(), (values <= 0).sum()) < _FEWEST_EVENTS:
        level = states.quantile(values, weights)[0].item()
    is_above = bool(weights[values > level].sum() <= 0.5)  # on which side the rarer event lies
    in_event = (values > level) == is_above
    if not in_event.any():
        return dict.fromkeys(names, 0.0)
    scores, s, weights = scores[in_event], s[in_event], weights[in_event]
    variance, indices = (weights.sum() * (1 - weights.sum())).clamp_min(1e-300), {}
    # Moving along a row of this inverse changes one correlated score and no other.
    directions = torch.linalg.inv(law.correlate(torch.eye(law.num_scores, dtype=torch.double)))
    directions = torch.nn.functional.pad(directions, (0, tau.predictive.law.num_own))

    def fresh(count: int) -> Tensor:
        return torch.special.ndtri(sobol(len(s), count, rng))[rng.permutation(len(s))]

    for j, name in enumerate(names):
        if j < law.dim:  # columns of scenarios share the last score
            direction = torch.nn.functional.normalize(directions[min(j, len(law.marginals))], dim=0)
            moved = scores + (fresh(1) - (scores @ direction)[:, None]) * direction
        else:
            moved = torch.cat([scores[:, : law.num_scores], fresh(tau.predictive.law.num_own)], -1)
        redrawn, columns = s.clone(), slice(j, j + 1 if j < law.dim else None)
        redrawn[:, columns] = sampler.values(moved)[:, columns]
        has_left = (states.values(x, redrawn).amax(0)[0] > level) != is_above
        indices[name] = float((weights[has_left].sum() / variance).clamp_max(1))
    return indices
