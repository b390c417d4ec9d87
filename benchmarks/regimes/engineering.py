"""Problems stated by name, with simulators that also take NumPy arrays, and their true τ."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from botorch_qsi import Design, QSIProblem, laws


class Case(NamedTuple):
    design: dict[str, Design]
    uncertain: dict[str, Any]
    specs: dict[str, tuple[float | None, float | None]]
    alpha: float
    simulator: Callable[..., dict[str, Any]]
    budget: int
    cost: Callable[..., Any] | None = None

    @property
    def problem(self) -> QSIProblem:
        return QSIProblem.define(self.design, self.uncertain, specs=self.specs, alpha=self.alpha)

    def values_of_s(self, size: int) -> dict[str, np.ndarray]:
        """Sobol' values of each design's tolerance, under the design's name, and of the rest."""
        each = {name: own.factor or own.offset for name, own in self.design.items()}
        each = {name: law for name, law in each.items() if law is not None} | self.uncertain
        levels = stats.qmc.Sobol(len(each), seed=5).random(size).T + 2.0**-32
        return {name: law.ppf(own) for (name, law), own in zip(each.items(), levels, strict=True)}

    def built(self, nominal: dict[str, Any], s: dict[str, Any]) -> dict[str, Any]:
        values = dict(s)
        for name, own in self.design.items():
            values[name] = nominal[name] * s[name] if own.factor else nominal[name] + s.get(name, 0)
        return values

    def excesses(self, x: Any, s: dict[str, np.ndarray]) -> np.ndarray:
        """By how much each outcome of a design breaks its worst limit, as a share of that limit."""
        outputs = self.simulator(**self.built(dict(zip(self.design, x, strict=True)), s))
        sides = [
            sign * (outputs[name] - limit) / (abs(limit) or 1)
            for name, pair in self.specs.items()
            for sign, limit in zip((-1, 1), pair, strict=True)
            if limit is not None
        ]
        return np.max(np.broadcast_arrays(*sides), axis=0)


def _scattered(low: float, high: float, std: float) -> Design:
    return Design(low, high, offset=stats.norm(0, std))


def _part(low: float, high: float, cov: float) -> Design:
    return Design(low, high, log=True, factor=stats.norm(1, cov))


def lee_jung(a: Any, b: Any) -> dict[str, Any]:
    return {"g1": -a * np.sin(4 * a) - 1.1 * b * np.sin(2 * b), "g2": a + b - 3}


def youn_choi(a: Any, b: Any) -> dict[str, Any]:
    second = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120
    return {"g1": a**2 * b / 20, "g2": second, "g3": 80 / (a**2 + 8 * b + 5)}


def ladder(r1: Any, c1: Any, r2: Any, c2: Any, r3: Any, c3: Any) -> dict[str, Any]:
    """The gain in dB of a three-stage RC ladder at 1 kHz."""
    voltage, current = 1.0, 0.0
    for resistor, capacitor in ((r3, c3), (r2, c2), (r1, c1)):
        current = current + 2e3j * np.pi * capacitor * voltage
        voltage = voltage + resistor * current
    return {"gain": -20 * np.log10(abs(voltage))}


def sallen_key(r1: Any, r2: Any, c1: Any, c2: Any, ra: Any, rb: Any) -> dict[str, Any]:
    """The gains in dB of an amplifying low-pass filter, at 1 kHz and at 5 kHz."""
    gain = 1 + rb / ra
    damping, inertia = c2 * (r1 + r2) + r1 * c1 * (1 - gain), r1 * r2 * c1 * c2
    frequencies = {"corner": 2e3j * np.pi, "stop": 1e4j * np.pi}
    return {
        name: 20 * np.log10(abs(gain / (1 + s * damping + s**2 * inertia)))
        for name, s in frequencies.items()
    }


def stepped_beam(h1: Any, h2: Any, h3: Any, h4: Any, h5: Any, load: Any, modulus: Any) -> Any:
    """A cantilever of five 1 m lengths, 0.1 m wide: its sag (m) and its root's stress (MPa)."""
    weights = zip((61, 37, 19, 7, 1), (h1, h2, h3, h4, h5), strict=True)
    sag = 4 * load / (0.1 * modulus) * sum(weight / height**3 for weight, height in weights)
    return {"sag": sag, "stress": 30 * load / (0.1 * h1**2) / 1e6}


def truss(a1: Any, a2: Any, a3: Any, a4: Any, rise: Any, snow: Any, wind: Any) -> Any:
    """A roof truss with four groups of bars (cm²): its sag (mm), and its rafters' use."""
    rafter = np.hypot(6, rise)
    push = (snow + 0.4 * wind) * rafter / rise
    terms = push * rafter**2 / rise / a1 + snow * 216 / rise**2 / a2 + snow * rise / a3
    return {"sag": (terms + 4 * wind / a4) / 2.1e4, "use": push * rafter**2 / a1**2 / 9e4}


CASES = {
    "LeeJung": Case(
        {"a": _scattered(0, 3.7, 0.1), "b": _scattered(0, 4, 0.1)},
        {},
        {"g1": (0, None), "g2": (0, None)},
        float(special.ndtr(-2)),
        lee_jung,
        30,
        lambda a, b: (a - 3.7) ** 2 + (b - 4) ** 2,
    ),
    "YounChoi": Case(
        {"a": _scattered(0, 10, 0.3), "b": _scattered(0, 10, 0.3)},
        {},
        dict.fromkeys(("g1", "g2", "g3"), (1, None)),
        0.0027,
        youn_choi,
        30,
        lambda a, b: a + b,
    ),
    "Ladder": Case(
        {
            f"{kind}{i}": _part(low, 6 * low, cov)
            for i in (1, 2, 3)
            for kind, low, cov in (("r", 2e3, 0.02), ("c", 4e-9, 0.05))
        },
        {},
        {"gain": (-8.0, -4.0)},
        0.02,
        ladder,
        40,
    ),
    "SallenKey": Case(
        {
            **dict.fromkeys(("r1", "r2"), _part(11e3, 22e3, 0.02)),
            **dict.fromkeys(("c1", "c2"), _part(7e-9, 14e-9, 0.05)),
            "ra": _part(10e3, 20e3, 0.02),
            "rb": _part(6e3, 12e3, 0.02),
        },
        {},
        {"corner": (-2.0, 4.0), "stop": (None, -21.0)},
        0.02,
        sallen_key,
        40,
    ),
    "SteppedBeam": Case(
        {f"h{i}": Design(0.1, 0.45) for i in range(1, 6)},
        {"load": laws.gumbel(5e4, 0.15), "modulus": laws.lognormal(2.1e11, 0.05)},
        {"sag": (None, 0.06), "stress": (None, 250.0)},
        0.01,
        stepped_beam,
        70,
        lambda h1, h2, h3, h4, h5: h1 + h2 + h3 + h4 + h5,
    ),
    "Truss": Case(
        {**{f"a{i}": Design(3, 40) for i in range(1, 5)}, "rise": Design(1, 5)},
        {"snow": laws.gumbel(6e4, 0.25), "wind": laws.weibull(3e4, 0.3)},
        {"sag": (None, 16.0), "use": (None, 1.0)},
        0.005,
        truss,
        70,
        lambda a1, a2, a3, a4, rise: a1 * np.hypot(6, rise) + 6 * a2 + a3 * rise / 2 + 3 * a4,
    ),
}
