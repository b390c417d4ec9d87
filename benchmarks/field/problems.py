"""Twelve problems written from physics.

Each has a total `budget` of runs. Those in `HELD_OUT` serve only to confirm a finished change.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from scipy import optimize, special, stats
from torch import Tensor

from benchmarks.field.truth import true_probabilities
from botorch_qsi import CriticalRegion, QSIProblem
from botorch_qsi.test_functions import QSITestProblem


def normal(mean: float, cov: float) -> Any:
    return stats.norm(mean, cov * mean)


def lognormal(mean: float, cov: float) -> Any:
    return stats.lognorm(math.log1p(cov**2) ** 0.5, scale=mean / math.hypot(1, cov))


def gumbel(mean: float, cov: float) -> Any:
    scale = cov * mean * 6**0.5 / math.pi
    return stats.gumbel_r(mean - 0.5772156649 * scale, scale)


def weibull(mean: float, cov: float) -> Any:
    def gap(shape: float) -> float:
        return stats.weibull_min(shape).std() / special.gamma(1 + 1 / shape) - cov

    shape = optimize.brentq(gap, 1, 99)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


class Field(QSITestProblem):
    """A problem stated by class attributes, whose `response` takes the inputs in order."""

    design: tuple[tuple[float, float], ...]
    laws: tuple[Any, ...]
    region: CriticalRegion
    alpha: float
    budget: int
    noise: float | None = None

    def __init__(self) -> None:
        box = list(zip(*self.design, strict=True))
        super().__init__(QSIProblem(box, list(self.laws), self.region, self.alpha), self.noise)

    def response(self, *inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def true_probabilities(self) -> Any:
        return true_probabilities(self)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self.response(*X.movedim(-1, 0).contiguous())


class Exchanger(Field):
    """Smooth, 10 inputs: the outlet temperature (K) of oil in a water-cooled tube bundle."""

    design = ((1.5, 5.0), (0.012, 0.03), (20, 80), (0.6, 2.5))
    laws = (
        lognormal(1.2, 0.12),
        normal(365, 0.012),
        normal(293, 0.012),
        lognormal(4e-4, 0.4),
        weibull(650, 0.12),
        normal(2100, 0.04),
    )
    region, alpha, budget = CriticalRegion(lower=338.0), 0.05, 120

    def response(self, *inputs: Tensor) -> Tensor:
        length, bore, tubes, water, oil, hot, cold, fouling, film, capacity = inputs
        reynolds = 4 * water / (tubes * math.pi * bore * 9e-4)
        inner = 0.023 * reynolds**0.8 * 6**0.4 * 0.6 / bore
        conductance = math.pi * bore * length * tubes / (1 / inner + fouling + 1 / film)
        units, ratio = conductance / (oil * capacity), oil * capacity / (4180 * water)
        root = torch.sqrt(1 + ratio**2)
        return hot - (hot - cold) * 2 / (1 + ratio + root / torch.tanh(units * root / 2))


class Absorber(Field):
    """A sharp resonance, 7 inputs: the amplitude (mm) of a machine with a tuned absorber."""

    design = ((4.0, 20.0), (6.0, 14.0), (0.02, 0.2))
    laws = (normal(10.0, 0.06), lognormal(4e5, 0.05), lognormal(0.015, 0.3), gumbel(800, 0.15))
    region, alpha, budget = CriticalRegion(lower=14.0), 0.05, 140

    def response(self, *inputs: Tensor) -> Tensor:
        mass, tuning, damping, forcing, stiffness, own_damping, force = inputs
        omega, tuned = 2 * math.pi * forcing, 2 * math.pi * tuning
        link = torch.complex(mass * tuned**2, 2 * damping * mass * tuned * omega)
        machine = torch.complex(
            stiffness - 100 * omega**2, 2 * own_damping * torch.sqrt(100 * stiffness) * omega
        )
        return 1e3 * force / (machine - mass * omega**2 * link / (link - mass * omega**2)).abs()


class Pipeline(Field):
    """A jump, 5 inputs: the pressure (bar) that pumps oil, whose flow may turn turbulent."""

    design = ((0.06, 0.12), (0.004, 0.014))
    laws = (lognormal(0.045, 0.2), normal(880, 0.02), gumbel(12, 0.25))
    region, alpha, budget = CriticalRegion(lower=3.6), 0.05, 90

    def response(self, *inputs: Tensor) -> Tensor:
        bore, flow, viscosity, density, lift = inputs
        speed = 4 * flow / (math.pi * bore**2)
        reynolds = density * speed * bore / viscosity
        friction = torch.where(reynolds < 2300, 64 / reynolds, 0.3164 * reynolds**-0.25)
        return density * (friction * 500 / bore * speed**2 / 2 + 9.81 * lift) / 1e5


class Strut(Field):
    """The worst of three modes, 7 inputs: a tube's use of its yield, Euler and wall capacities."""

    design = ((0.03, 0.12), (0.0004, 0.003), (1.5, 3.5))
    laws = (gumbel(6e4, 0.2), lognormal(2.6e8, 0.08), normal(7e10, 0.05), weibull(0.12, 0.15))
    region, alpha, budget = CriticalRegion(lower=1.0), 0.02, 100

    def response(self, *inputs: Tensor) -> Tensor:
        radius, wall, length, load, strength, modulus, knockdown = inputs
        stress = load / (2 * math.pi * radius * wall)
        euler = math.pi**2 * modulus * radius**2 / (2 * length**2)
        local = knockdown * modulus * wall / radius
        return stress / torch.minimum(strength, torch.minimum(euler, local))


class Photodiode(Field):
    """Inputs over three decades, 6 inputs: the signal-to-noise ratio of an amplifier."""

    design = ((1e4, 1e7), (1e-13, 1e-10), (1e-4, 1e-1))
    laws = (lognormal(2e-11, 0.4), lognormal(1e-6, 0.5), lognormal(2e-8, 0.3))
    region, alpha, budget = CriticalRegion(upper=2.0), 0.05, 100

    def response(self, *inputs: Tensor) -> Tensor:
        resistor, capacitor, aperture, junction, light, hiss = inputs
        band = 1 / (2 * math.pi * resistor * capacitor)
        signal = light * aperture / torch.sqrt(1 + (2e4 / band) ** 2)
        density = 1.66e-20 / resistor + 3.2e-19 * (light * aperture + 1e-5 * aperture)
        peaking = (hiss * (1 + junction / capacitor) / resistor) ** 2 * 1e6
        return signal / torch.sqrt(density * band + peaking) / 20


class Column(Field):
    """α = 0.002, 10 inputs: the stress margin (MPa) of a steel column with a crooked axis."""

    design = ((200.0, 400.0), (10.0, 30.0), (200.0, 500.0))
    laws = (
        lognormal(400, 0.0875),
        normal(5e5, 0.1),
        gumbel(6e5, 0.15),
        gumbel(6e5, 0.15),
        normal(30, 0.25),
        weibull(2.1e5, 0.06),
        normal(7500, 0.01),
    )
    region, alpha, budget = CriticalRegion(upper=0.0), 0.002, 130

    def response(self, *inputs: Tensor) -> Tensor:
        breadth, flange, height, strength, dead, live, wind, crook, modulus, length = inputs
        load, area = dead + live + wind, breadth * flange
        euler = math.pi**2 * modulus * area * height**2 / (2 * length**2)
        growth = 1 + load / euler + (load / euler) ** 2
        return strength - load * (1 / (2 * area) + crook * growth / (area * height))


class Mast(Field):
    """16 inputs of falling weight: the sway (m) at the top of a mast of six tubes."""

    design = ((0.25, 0.5),) * 6
    laws = (weibull(24, 0.15), normal(2.1e11, 0.04), lognormal(1.1, 0.1), gumbel(1500, 0.2))
    laws += (normal(0.008, 0.05),) * 6
    region, alpha, budget = CriticalRegion(lower=0.85), 0.05, 180

    def response(self, *inputs: Tensor) -> Tensor:
        bores, (wind, modulus, drag, pull), walls = inputs[:6], inputs[6:10], inputs[10:]
        sway, shear, moment = 0.0, pull, 0.0
        for above, (bore, wall) in enumerate(zip(bores[::-1], walls[::-1], strict=True)):
            added = 0.6 * drag * wind**2 * bore * 5
            middle = moment + 2.5 * shear + 0.625 * added
            sway += middle * (5 * above + 2.5) * 5 / (modulus * math.pi * bore**3 * wall / 8)
            moment, shear = moment + 5 * shear + 2.5 * added, shear + added
        return sway


class Levee(Field):
    """Noise, 6 inputs: a river's level over a levee (m), from a solver that scatters by 0.15 m."""

    design = ((2.0, 7.0), (150.0, 400.0))
    laws = (gumbel(1300, 0.3), weibull(30, 0.15), normal(50, 0.008), normal(55, 0.008))
    region, alpha, budget, noise = CriticalRegion(lower=0.0), 0.02, 100, 0.15

    def response(self, *inputs: Tensor) -> Tensor:
        height, width, flow, roughness, downstream, upstream = inputs
        slope = (upstream - downstream) / 5000
        return downstream + (flow / (width * roughness * slope.sqrt())) ** 0.6 - 50 - height


class Arm(Field):
    """Strong interactions, 7 inputs: how far (m) a three-link arm's tip lands from its target."""

    design = ((0.0, 1.5), (0.0, 2.0), (-1.0, 2.0))
    laws = (stats.norm(0, 0.06), stats.norm(0, 0.08), lognormal(0.5, 0.06), gumbel(0.04, 0.4))
    region, alpha, budget = CriticalRegion(lower=0.6), 0.1, 100

    def response(self, *inputs: Tensor) -> Tensor:
        shoulder, elbow, wrist, play, slack, reach, droop = inputs
        first = shoulder + play
        second = first + elbow + slack
        third = second + wrist - droop * torch.cos(second + wrist)
        across = 0.7 * first.cos() + 0.6 * second.cos() + reach * third.cos()
        up = 0.7 * first.sin() + 0.6 * second.sin() + reach * third.sin()
        return torch.hypot(across - 0.3, up - 1.3)


class Spring(Field):
    """Three outputs, 7 inputs: a coil spring's shear (MPa), travel (mm) and surge (Hz)."""

    design = ((3.0, 6.0), (20.0, 45.0), (5.0, 14.0))
    laws = (gumbel(300, 0.15), normal(79_000, 0.04), normal(1.0, 0.01), lognormal(7850, 0.02))
    region = CriticalRegion.outside(lower=[None, 8.0, 130.0], upper=[650.0, None, None])
    alpha, budget = 0.02, 74

    def response(self, *inputs: Tensor) -> Tensor:
        nominal, coil, turns, load, modulus, drawn, density = inputs
        wire = nominal * drawn
        index = coil / wire
        wahl = (4 * index - 1) / (4 * index - 4) + 0.615 / index
        shear = wahl * 8 * load * coil / (math.pi * wire**3)
        travel = 8 * load * coil**3 * turns / (modulus * wire**4)
        surge = 1e6 * wire / (2 * math.pi * turns * coil**2) * torch.sqrt(modulus / (2 * density))
        return torch.stack([shear, travel, surge], dim=-1)


class Joint(Field):
    """A jump, 6 inputs: the stress (MPa) in a bolt, which takes shear once its joint slips."""

    design = ((2e4, 7e4), (0.012, 0.02))
    laws = (weibull(0.35, 0.18), gumbel(9e3, 0.22), lognormal(1.2e4, 0.3), normal(1.0, 0.08))
    region, alpha, budget = CriticalRegion(lower=330.0), 0.05, 100

    def response(self, *inputs: Tensor) -> Tensor:
        preload, diameter, friction, shear, tension, tightening = inputs
        area, clamp = 0.6 * diameter**2, preload * tightening
        slips = shear > friction * (clamp - 0.75 * tension)
        axial = (clamp + 0.25 * tension) / area
        return torch.sqrt(axial**2 + slips * 3 * (1.8 * shear / area) ** 2) / 1e6


class Crack(Field):
    """α = 0.001 and several decades, 7 inputs: the cycles that a cracked plate survives."""

    design = ((0.004, 0.02), (0.05, 0.3))
    laws = (
        lognormal(5e-4, 0.5),
        lognormal(7e-12, 0.35),
        normal(3.0, 0.02),
        gumbel(0.09, 0.12),
        weibull(60, 0.1),
    )
    region, alpha, budget = CriticalRegion(upper=1e6), 0.001, 100

    def response(self, *inputs: Tensor) -> Tensor:
        thickness, width, flaw, rate, exponent, force, toughness = inputs
        intensity = 1.12 * math.pi**0.5 * force / (thickness * width)
        final = 1 / ((1.5 * intensity / toughness) ** 2 + 2 / width) + flaw
        power = 1 - exponent / 2
        return (final**power - flaw**power) / (power * rate * intensity**exponent)


TUNING = (Exchanger, Absorber, Pipeline, Strut, Photodiode, Column, Mast, Levee)
HELD_OUT = (Arm, Spring, Joint, Crack)
SUITE = {kind.__name__: kind for kind in (*TUNING, *HELD_OUT)}
