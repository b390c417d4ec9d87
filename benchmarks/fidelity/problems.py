"""Six problems with a coarse model: discretisations, formulas, and one that is no help at all."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import chebyshev
from scipy import stats

from benchmarks.fidelity.base import FineOnly, Levelled
from benchmarks.fidelity.solvers import hoop_stress, landing_load, oxygen_deficit
from botorch_qsi.problem.laws import gumbel, lognormal, normal


class Plate(Levelled):
    """Finite elements, in scikit-fem: the peak stress (MPa) at a hatch in a plate pulled two ways.

    The peak jumps between the ends of the hole's axes. The meshes have 32 and 640 elements.
    """

    design: ClassVar = {"length": (0.2, 0.7), "width": (0.2, 0.7), "thickness": (6.0, 14.0)}
    laws: ClassVar = {"cross_share": normal(0.6, std=0.25), "pull": gumbel(400.0, cov=0.12)}  # N/mm
    output, limit, fidelity = "stress", 235.0, "mesh"
    meshes: ClassVar = {"coarse": (4, 8), "fine": (20, 32)}
    _NUM_NODES = 12  # along each axis of the hole, for the truth's interpolant

    def response(self, level: str, *inputs: Any) -> Any:
        length, width, thickness, cross_share, pull = inputs
        stress = hoop_stress(length, width, pull, cross_share * pull, *self.meshes[level])
        return abs(stress).max() / thickness

    def reference(self, design: np.ndarray, *uncertain: np.ndarray) -> np.ndarray:
        """The stress along the edge is linear in the two pulls, and smooth in the hole's axes."""
        (cross_share, pull), (low, high) = uncertain, self.design["length"]
        first, second = chebyshev.chebvander(
            2 * (design[:2] - low) / (high - low) - 1, self._NUM_NODES - 1
        )
        along, across = np.einsum("i,j,ijkl->kl", first, second, self._coefficients)
        return abs(along + cross_share[:, None] * across).max(-1) * pull / design[2]

    @cached_property
    def _coefficients(self) -> np.ndarray:
        nodes, (low, high) = chebyshev.chebpts1(self._NUM_NODES), self.design["length"]
        axes, mesh = low + (high - low) * (nodes + 1) / 2, self.meshes["fine"]
        along = np.array([[hoop_stress(a, b, 1, 0, *mesh) for b in axes] for a in axes])
        across = along.transpose(1, 0, 2)[..., ::-1]  # the mirror image in the diagonal
        inverse = np.linalg.inv(chebyshev.chebvander(nodes, self._NUM_NODES - 1))
        return np.einsum("ia,jb,kabl->ijkl", inverse, inverse, [along, across])


class LandingGear(Levelled):
    """Time stepping: a strut's peak force (kN) at touchdown, from 40 steps or from 800.

    The peak comes early from too much damping, or late from too little.
    """

    design: ClassVar = {"preload": (2.0, 10.0), "orifice": (1.0, 14.0), "stroke": (0.15, 0.35)}
    laws: ClassVar = {
        "mass": stats.uniform(900.0, 400.0),
        "oil": lognormal(1.0, cov=0.15),
        "sink": gumbel(2.0, cov=0.15),
    }
    output, limit, fidelity = "force", 32.0, "steps"

    def response(self, level: str, *inputs: Any) -> Any:
        return landing_load(*inputs, 40 * self.costs[level])


class Footing(Levelled):
    """A formula that is off by a factor: a square footing's load over its bearing capacity.

    The fine model has factors for shape, depth and a leaning load, and a water table. The coarse
    one is for an upright load on a dry strip, and trusts only two thirds of the soil's strength.
    """

    design: ClassVar = {"width": (1.0, 3.5), "depth": (0.3, 2.5)}
    laws: ClassVar = {
        "friction": normal(30.0, std=2.5),  # degrees
        "cohesion": lognormal(8.0, cov=0.4),  # kPa
        "water_table": stats.uniform(0.5, 4.0),  # m below the ground
        "lean": stats.uniform(0.0, 0.15),  # the horizontal load over the vertical one
        "load": gumbel(3000.0, cov=0.15),  # kN
    }
    output, limit = "usage", 1.0

    def response(self, level: str, *inputs: Any) -> Any:
        width, depth, friction, cohesion, water_table, lean, load = inputs
        trusted, weight, water = 1.0 if level == "fine" else 2 / 3, 19.0, 9.81
        slope, cohesion = trusted * np.tan(np.radians(friction)), trusted * cohesion
        angle = np.arctan(slope)
        n_q = np.exp(np.pi * slope) * np.tan(np.pi / 4 + angle / 2) ** 2
        cohesive, surcharge = cohesion * (n_q - 1) / slope, weight * depth * n_q
        wedge = weight * width * (n_q + 1) * slope
        if level == "fine":
            embedment, upright = np.arctan(depth / width), (1 - lean) ** 1.5
            cohesive *= (1 + n_q * slope / (n_q - 1)) * (1 + 0.4 * embedment) * upright
            surcharge *= (1 + slope) * (1 + 2 * slope * (1 - np.sin(angle)) ** 2 * embedment)
            surcharge *= upright * (1 - water / weight * np.maximum(1 - water_table / depth, 0))
            submerged = np.clip(1 - (water_table - depth) / width, 0, 1)
            wedge *= 0.6 * (1 - lean) * upright * (1 - water / weight * submerged)
        return load / width**2 / (cohesive + surcharge + wedge)


class Column(Levelled):
    """A model that is good in part of the box: a square tube's load over its strength.

    Both levels are Perry's formula for a bowed column. The coarse one does not know that thin
    walls buckle by themselves (Winter's effective width), and is far too hopeful for those.
    """

    design: ClassVar = {"side": (80.0, 220.0), "wall": (1.5, 6.0), "height": (2e3, 7e3)}  # mm
    laws: ClassVar = {
        "strength": lognormal(380.0, cov=0.07),  # MPa
        "bow": lognormal(1e-3, cov=0.5),  # over the height
        "load": gumbel(260e3, cov=0.15),  # N
    }
    output, limit = "usage", 1.0

    def response(self, level: str, *inputs: Any) -> Any:
        side, wall, height, strength, bow, load = inputs
        modulus, area, gyration = 210e3, 4 * side * wall, side / np.sqrt(6)
        if level == "fine":
            area, gyration = 4 * (side - wall) * wall, np.hypot(side, side - 2 * wall) / np.sqrt(12)
            slenderness = np.maximum((side / wall - 2) / 1.9 * np.sqrt(strength / modulus), 0.673)
            strength = strength * (slenderness - 0.22) / slenderness**2
        euler = modulus * (np.pi * gyration / height) ** 2
        middle = (strength + (1 + bow * height * side / 2 / gyration**2) * euler) / 2
        return load / area / (middle - np.sqrt(middle**2 - strength * euler))


class Absorber(Levelled):
    """A useless coarse model: the sway (mm) of a footbridge with a tuned mass damper.

    The coarse level is a smooth function of the same size that has nothing to do with it.
    """

    design: ClassVar = {"mass": (0.03, 0.15), "tuning": (0.7, 1.15), "damping": (0.15, 0.4)}
    laws: ClassVar = {"pace": normal(1.0, std=0.05), "push": lognormal(2.0, cov=0.2)}
    output, limit, is_useful = "sway", 13.0, False

    def response(self, level: str, *inputs: Any) -> Any:
        mass, tuning, damping, pace, push = inputs
        if level == "coarse":
            waves = np.sin(40 * mass + 9 * damping + 3 * push) + np.cos(11 * tuning - 14 * pace)
            return 9 * np.exp(0.4 * waves)
        link = tuning**2 + 2j * damping * tuning * pace
        return push / abs(1 - pace**2 + 0.06j * pace - mass * pace**2 * link / (link - pace**2))


class River(Levelled):
    """Three levels: a river's worst lack of oxygen (mg/l), from 6, 24 or 120 finite volumes."""

    design: ClassVar = {"removal": (0.5, 0.9), "weir": (0.0, 3.0), "place": (4.0, 40.0)}
    laws: ClassVar = {
        "flow": lognormal(6.0, cov=0.25),  # m³/s
        "warmth": normal(20.0, std=3.0),  # °C
        "decay": lognormal(0.35, cov=0.2),  # per day
        "waste": lognormal(250.0, cov=0.15),  # g/s of oxygen demand
    }
    output, limit, fidelity = "deficit", 5.0, "grid"
    costs: ClassVar = {"coarse": 1, "medium": 4, "fine": 20}

    def response(self, level: str, *inputs: Any) -> Any:
        return oxygen_deficit(*inputs, 6 * self.costs[level])


class PlateFine(FineOnly, Plate): ...


class LandingGearFine(FineOnly, LandingGear): ...


class FootingFine(FineOnly, Footing): ...


class ColumnFine(FineOnly, Column): ...


class AbsorberFine(FineOnly, Absorber): ...


class RiverFine(FineOnly, River): ...


MIXED = (Plate, LandingGear, Footing, Column, Absorber, River)
FINE = (PlateFine, LandingGearFine, FootingFine, ColumnFine, AbsorberFine, RiverFine)
SUITE = {kind.__name__: kind for kind in (*MIXED, *FINE)}
