"""The operating window: how often it is truly safe, and its volume over the largest safe box's.

Each case has an exact τ, and a study so short that the model's doubt matters. The case with six
inputs is also measured after half as many runs again. A study's runs are kept in the temporary
folder, so that a second measurement repeats only the window.
"""

from __future__ import annotations

import itertools
import json
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize, special, stats

from botorch_qsi import Design, QSIProblem, QuantileSetEstimate, Study, laws
from botorch_qsi.acquisition import STRATEGIES

KEPT = Path(tempfile.gettempdir()) / "botorch-qsi-windows"
_SCORES, _MASSES = special.roots_hermitenorm(24)
_MASSES = _MASSES / _MASSES.sum()


def bracket(width: Any, depth: Any, load: Any, density: Any) -> dict[str, Any]:
    """Stress, with a penalty on slender sections, against mass. Each has its own risk."""
    stress = load * (1200 / depth + 1) / (width * depth) * (1 + (depth / width / 8) ** 2)
    return {"stress": stress, "mass": density * (width + 2) * (depth + 2) / 5000}


def bracket_tau(width: Any, depth: Any) -> Any:
    unit = bracket(width, depth, 1, 1)
    return np.maximum(
        laws.lognormal(2000, 0.2).sf(250 / unit["stress"]) / 1e-3,
        stats.norm(7.8, 0.3).sf(2.5 / unit["mass"]) / 0.05,
    )


def mount(stiffness: Any, offset: Any, shaking: Any) -> dict[str, Any]:
    """A resonance makes a hole in the set, so a box with safe corners need not be safe."""
    peak = np.exp(-((stiffness - 0.6) ** 2 + (offset - 0.45) ** 2) / 0.05)
    return {"vibration": shaking * (0.4 + 0.5 * (1 - stiffness) ** 2 * offset + 0.7 * peak)}


def mount_tau(stiffness: Any, offset: Any) -> Any:
    return laws.gumbel(1, 0.15).sf(1 / mount(stiffness, offset, 1)["vibration"]) / 0.02


def reactor(heat: Any, hours: Any, catalyst: Any, activity: Any, purity: Any) -> dict[str, Any]:
    """The yield of B in A → B → C, which is highest along a curved ridge."""
    first = activity * catalyst * np.exp((heat - 350) / 40)
    second = 0.08 * (1 + catalyst / 4) * np.exp((heat - 350) / 25)
    made = first * hours * np.exp(-second * hours) * special.exprel((second - first) * hours)
    return {"product": purity * made}


def reactor_tau(heat: Any, hours: Any, catalyst: Any) -> Any:
    activity = laws.lognormal(1, 0.12).ppf(special.ndtr(_SCORES.clip(-7, 7)))[:, None]
    made = reactor(heat, hours, catalyst, activity, 1)["product"]
    return _MASSES @ stats.norm(0.95, 0.03).cdf(0.55 / made) / 0.05


_RESINS = {"epoxy": (1.0, 1.0), "phenolic": (0.8, 0.75), "acrylic": (1.5, 1.7)}


def oven(resin: Any, layers: Any, heat: Any, minutes: Any, batch: Any, draught: Any) -> Any:
    """A coat must cure without scorching."""
    speed, frailty = np.array([_RESINS[name] for name in np.ravel(resin)]).T.squeeze()
    cure = batch * speed * minutes / 20 * np.exp((heat - 150) / 45) / (1 + 0.08 * layers)
    return {"cure": cure, "scorch": draught + frailty * (heat / 170) ** 3 * (minutes / 40) ** 0.5}


def oven_tau(resin: Any, layers: Any, heat: Any, minutes: Any) -> Any:
    unit = oven(np.array(list(_RESINS))[resin.astype(int)], layers, heat, minutes, 1, 0)
    cured = laws.lognormal(1, 0.1).sf(0.6 / unit["cure"])
    return (1 - cured * stats.norm(0, 0.06).cdf(1.5 - unit["scorch"])) / 0.01


def mould(
    melt: Any, wall: Any, pack: Any, hold: Any, speed: Any, cool: Any, resin: Any, damp: Any
) -> Any:
    """A part's shrinkage has two limits. The settings are coded from -1 to 1."""
    mean = 0.5 * melt + 0.3 * wall - 0.6 * pack - 0.25 * hold + 0.15 * cool
    mean = mean + 0.3 * speed**2 + 0.2 * melt * pack + 0.15 * np.sin(2 * hold + wall)
    return {"shrinkage": mean + (0.15 + 0.05 * melt) * resin + 0.1 * damp}


def mould_tau(*x: Any) -> Any:
    mean, deviation = mould(*x, 0, 0)["shrinkage"], np.hypot(0.15 + 0.05 * x[0], 0.1)
    return (special.ndtr((mean - 1.4) / deviation) + special.ndtr((-1 - mean) / deviation)) / 0.01


class Case(NamedTuple):
    problem: QSIProblem
    simulator: Callable[..., Any]
    tau_over_alpha: Callable[..., Any]  # at the worst requirement
    budget: int

    def excess(self, x: np.ndarray) -> np.ndarray:
        """Positive at the designs that are unsafe or forbidden."""
        risk = np.log(np.maximum(self.tau_over_alpha(*x.T), 1e-300))
        if self.problem.space.allowed is None:
            return risk
        return np.maximum(risk, 20 * self.problem.space.constraint(torch.from_numpy(x)).numpy())


CASES = {
    "Bracket": Case(
        QSIProblem.define(
            {"width": Design(5, 50, log=True), "depth": Design(10, 100, log=True)},
            {"load": laws.lognormal(2000, 0.2), "density": stats.norm(7.8, 0.3)},
            specs={"stress": (None, 250), "mass": (None, 2.5)},
            alpha={"stress": 1e-3, "mass": 0.05},
        ),
        *(bracket, bracket_tau, 16),
    ),
    "Mount": Case(
        QSIProblem.define(
            {"stiffness": (0, 1), "offset": (0, 1)},
            {"shaking": laws.gumbel(1, 0.15)},
            specs={"vibration": (None, 1)},
            alpha=0.02,
        ),
        *(mount, mount_tau, 28),
    ),
    "Reactor": Case(
        QSIProblem.define(
            {"heat": (320, 380), "hours": Design(0.5, 8, log=True), "catalyst": (0.5, 2)},
            {"activity": laws.lognormal(1, 0.12), "purity": stats.norm(0.95, 0.03)},
            specs={"product": (0.55, None)},
            alpha=0.05,
        ),
        *(reactor, reactor_tau, 31),
    ),
    "Oven": Case(
        QSIProblem.define(
            {"resin": Design(values=list(_RESINS)), "layers": Design(values=[1, 2, 3, 5, 8])}
            | {"heat": (120, 200), "minutes": (10, 60)},
            {"batch": laws.lognormal(1, 0.1), "draught": stats.norm(0, 0.06)},
            specs={"cure": (0.6, None), "scorch": (None, 1.5)},
            alpha=0.01,
        ),
        *(oven, oven_tau, 26),
    ),
    "Mould": Case(
        QSIProblem.define(
            dict.fromkeys(["melt", "wall", "pack", "hold", "speed", "cool"], (-1, 1)),
            {"resin": stats.norm(), "damp": stats.norm()},
            specs={"shrinkage": (-1, 1.4)},
            alpha=0.01,
            constraint=lambda hold, cool: hold + cool - 1.5,
        ),
        *(mould, mould_tau, 40),
    ),
}
CASES["MouldLonger"] = CASES["Mould"]._replace(budget=60)


def designs_in(problem: QSIProblem, ranges: dict[str, Any], size: int) -> np.ndarray:
    """A grid of about `size` designs over a box, with its corners and every listed value."""
    num_ranges = sum(entry.levels is None for entry in problem.space.design_inputs)
    steps, axes = max(3, round(size ** (1 / num_ranges))), []
    for entry, values in zip(problem.space.design_inputs, ranges.values(), strict=True):
        values = [*map(entry.categories.index, values)] if entry.categories else values
        axes.append(np.linspace(*values, steps) if entry.levels is None else np.array(values))
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes)).astype(float)


@cache
def largest_volume(name: str) -> float:
    """For each choice of listed values, local searches on the ranges under the true τ."""
    case, rng, best = CASES[name], np.random.default_rng(0), 0.0
    if (path := KEPT / f"{name}.json").exists():
        return json.loads(path.read_text())
    inputs = case.problem.space.design_inputs
    free = [entry for entry in inputs if entry.levels is None]
    listed = {e.name: [*map(e.plain, e.levels.tolist())] for e in inputs if e.levels is not None}
    subsets = [
        [part for size in range(len(values)) for part in itertools.combinations(values, size + 1)]
        if isinstance(values[0], str)
        else [values[i:j] for i, j in itertools.combinations(range(len(values) + 1), 2)]
        for values in listed.values()
    ]

    def slack(ends: np.ndarray, chosen: dict[str, Any], size: int) -> np.ndarray:
        pairs = zip(free, torch.from_numpy(ends).view(2, -1).T, strict=True)
        box = chosen | {entry.name: entry.from_unit(pair).tolist() for entry, pair in pairs}
        return -case.excess(designs_in(case.problem, {e.name: box[e.name] for e in inputs}, size))

    def loss(ends: np.ndarray) -> float:
        return -np.log(np.diff(ends.reshape(2, -1), axis=0).clip(1e-9)).sum()

    def grown(ends: np.ndarray, chosen: dict[str, Any]) -> np.ndarray:
        """By short moves, as τ is flat far from the boundary."""
        limit = {"type": "ineq", "fun": slack, "args": (chosen, 9 if chosen else 600)}
        for _ in range(10):
            bounds = np.stack([ends - 0.1, ends + 0.1], axis=1).clip(0, 1)
            start, options = ends, {"maxiter": 10, "ftol": 1e-4}
            ends = optimize.minimize(
                loss, ends, bounds=bounds, constraints=limit, options=options
            ).x
            if np.abs(ends - start).max() < 1e-3:
                break
        return ends

    for choice in reversed(list(itertools.product(*subsets))):
        chosen = dict(zip(listed, choice, strict=True))
        share = np.prod([len(chosen[key]) / len(listed[key]) for key in listed])
        centres = rng.uniform(0.02, 0.98, (40, len(free))) if share > best else []
        starts = [np.concatenate([centre - 0.01, centre + 0.01]) for centre in centres]
        for start in [s for s in starts if slack(s, chosen, 1).min() > 0][: 2 if listed else 10]:
            ends = grown(start, chosen)
            # The finer grid may find a τ a little above alpha. That overstates the largest box.
            if share * np.exp(-loss(ends)) > best and slack(ends, chosen, 5000).min() > -0.3:
                best = share * np.exp(-loss(ends))
    path.write_text(json.dumps(best := best / case.problem.space.allowed_share))
    return best


def studied(name: str, seed: int, method: str = "QSISUR") -> Study:
    case, path = CASES[name], KEPT / f"{name}-{method}-{seed}.json"
    KEPT.mkdir(exist_ok=True)
    study = Study.open(path, case.problem, seed=seed, acquisition=STRATEGIES[method])
    if len(study.train_X) < case.budget:
        study.run(case.simulator, case.budget, batch_size=4)
    return study


def measure(name: str, seed: int, method: str) -> dict[str, float]:
    """At confidence 0.9. `calls` is the window's time over that of `best_design`."""
    case, model = CASES[name], studied(name, seed, method).model
    problem, times = case.problem, []
    QuantileSetEstimate(model, problem).credible_interval(problem.design_points(1))  # compiles
    times.append(time.process_time())
    window = QuantileSetEstimate(model, problem).window(0.9)
    times.append(time.process_time())
    QuantileSetEstimate(model, problem).best_design(lambda x: problem.space.levels_of(x).sum(-1))
    seconds, yardstick = np.diff([*times, time.process_time()])
    worst = case.excess(designs_in(problem, window.ranges, 10_000)).max()
    return {
        "is_safe": float(worst <= 0),
        "worst_tau_over_alpha": np.exp(worst),
        "volume_ratio": window.volume / largest_volume(name),
        "seconds": seconds,
        "calls": seconds / yardstick,
    }
