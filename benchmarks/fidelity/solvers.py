"""Three discretised models, whose resolution sets both their cost and their error."""

from __future__ import annotations

import numpy as np
import skfem
from numba import vectorize
from skfem.models.elasticity import linear_elasticity, plane_stress

GRAVITY = 9.81


def hoop_stress(
    length: float, width: float, pull_x: float, pull_y: float, rings: int, spokes: int
) -> np.ndarray:
    """The stress along the edge of an elliptical hole in a square plate, pulled on its sides.

    The hole's axes are shares of the plate's side. By symmetry, one quarter is meshed.
    """
    grid = skfem.MeshQuad.init_tensor(np.linspace(0, 1, rings + 1), np.linspace(0, 1, spokes + 1))
    outward, around = grid.p
    ray = np.array([np.cos(around * np.pi / 2), np.sin(around * np.pi / 2)])
    hole, rim = ray * [[length], [width]], ray / ray.max(0)
    mesh = skfem.MeshQuad(hole + (rim - hole) * outward**1.5, grid.t)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()), intorder=2)
    stiffness = linear_elasticity(*plane_stress(1.0, 0.3)).assemble(basis)
    sides = basis.boundary(mesh.facets_satisfying(lambda x: np.isclose(x.max(0), 1)))
    pull = skfem.LinearForm(lambda v, w: pull_x * w.n[0] * v[0] + pull_y * w.n[1] * v[1])
    held = np.append(basis.nodal_dofs[0, around == 1], basis.nodal_dofs[1, around == 0])
    moves = skfem.solve(*skfem.condense(stiffness, pull.assemble(sides), D=held))[basis.nodal_dofs]
    # On a free edge the stress is the modulus, here 1, times the stretch of the edge.
    edge, stretch = np.diff(mesh.p[:, outward == 0]), np.diff(moves[:, outward == 0])
    return (edge * stretch).sum(0) / (edge**2).sum(0)


@vectorize
def landing_load(
    preload: float, orifice: float, stroke: float, mass: float, oil: float, sink: float, steps: int
) -> float:
    """The peak force (kN) in an oleo strut on a tyre, by semi-implicit Euler steps over 0.4 s."""
    wheel_mass, tyre, step = 60.0, 5e5, 0.4 / steps
    body = wheel = peak = 0.0
    body_speed = wheel_speed = sink
    mobility = 1 / mass + 1 / wheel_mass
    for _ in range(steps):
        gas = 1e3 * preload / max(1 - (body - wheel) / stroke, 0.05)
        damping = 1e3 * orifice * oil * abs(body_speed - wheel_speed)
        body_speed += step * GRAVITY / 3  # the wings still carry two thirds
        wheel_speed += step * (GRAVITY - tyre * max(wheel, 0.0) / wheel_mass)
        closing = body_speed - wheel_speed
        force = (gas + damping * closing) / (1 + step * mobility * damping)
        # Until the preload is overcome, the strut rests on its stop and moves as one body.
        force = min(force, (closing + (body - wheel) / step) / (step * mobility))
        body_speed -= step * force / mass
        wheel_speed += step * force / wheel_mass
        body, wheel = body + step * body_speed, wheel + step * wheel_speed
        peak = max(peak, force)
    return peak / 1e3


@vectorize
def oxygen_deficit(
    removal: float,
    weir: float,
    place: float,
    flow: float,
    warmth: float,
    decay: float,
    waste: float,
    cells: int,
) -> float:
    """The largest lack of oxygen (mg/l) in 60 km of river, by upwind finite volumes.

    A town's treated waste enters at the top, and a weir of some height (m) stands at `place` (km).
    """
    size, saturation = 60 / cells, 468 / (31.6 + warmth)
    days = size / (6 * flow**0.4)
    decay *= 1.047 ** (warmth - 20)
    reaeration = 0.7 * flow**-0.25 * 1.024 ** (warmth - 20)
    demand, deficit, worst = 2 + waste * (1 - removal) / flow, 1.0, 0.0
    for cell in range(cells):
        rate = decay * (1 - 0.5 * min(deficit / saturation, 1.0))  # decay slows without oxygen
        demand /= 1 + days * rate
        # The weir's rapids stretch over 4 km.
        rapids = max(min((cell + 1) * size, place + 2) - max(cell * size, place - 2), 0.0) / 4
        deficit = (deficit + days * rate * demand) / (1 + days * reaeration + 0.5 * weir * rapids)
        worst = max(worst, deficit)
    return worst
