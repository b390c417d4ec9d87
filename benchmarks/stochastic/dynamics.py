"""One random run of each stochastic simulator, compiled so that a truth can afford millions.

Each function takes a row `[x..., s...]` and a generator, and returns a tuple of outputs.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numba import njit
from numpy.random import Generator

GRAVITY = 9.81
NUM_TRUCKS, NUM_DOCKS, UNLOADING_SPREAD = 50, 2, 0.6


@njit
def each_row(run: Callable, X: np.ndarray, rng: Generator, Y: np.ndarray) -> np.ndarray:
    """Fill the `n x m` array `Y` with one run at each of `n x d` rows."""
    for i in range(len(X)):
        for j, output in enumerate(run(X[i], rng)):
            Y[i, j] = output
    return Y


@njit
def depot(row: np.ndarray, rng: Generator) -> tuple[float]:
    """The SimPy depot as Kiefer and Wolfowitz's recursion: trucks keep their order at the gate."""
    check, unloading, trucks_per_hour = row[0], row[1], row[2]
    arrival = gate_free = first_free = second_free = waited = 0.0
    for _ in range(NUM_TRUCKS):
        arrival += rng.exponential(60 / trucks_per_hour)
        at_gate = max(arrival, gate_free)
        gate_free = at_gate + rng.exponential(check)
        at_dock = max(gate_free, first_free)
        waited += at_gate - arrival + at_dock - gate_free
        leaves = at_dock + unloading * rng.lognormal(0.0, UNLOADING_SPREAD)
        first_free, second_free = min(leaves, second_free), max(leaves, second_free)
    return (waited / NUM_TRUCKS,)


@njit(fastmath=True)
def isolator(row: np.ndarray, rng: Generator) -> tuple[float]:
    """A mass on a bilinear bearing, shaken by white noise through a Kanai-Tajimi soil filter."""
    frequency, strength, damping = 2 * np.pi / row[0], row[1] * GRAVITY, row[2]
    rubber, lead, dashpot = frequency**2, 6 * frequency**2, 2 * damping * frequency
    step, num_steps, soil_frequency, soil_damping = 0.08, 128, 6.0, 0.5
    soil = soil_speed = shift = speed = lead_force = peak = 0.0
    for k in range(num_steps):
        envelope = min(1.0, k / 16, (num_steps - k) / 48)
        ground = -2 * soil_damping * soil_frequency * soil_speed - soil_frequency**2 * soil
        soil_speed += step * (ground - 1.2 * envelope * rng.standard_normal())
        soil += step * soil_speed
        speed -= step * (ground + dashpot * speed + rubber * shift + lead_force)
        shift += step * speed
        lead_force = min(strength, max(-strength, lead_force + step * lead * speed))
        peak = max(peak, abs(shift))
    return (100 * peak,)


@njit
def pumps(row: np.ndarray, rng: Generator) -> tuple[float]:
    """Six pumps with Weibull lives, renewed at a set age or at a breakdown, for three years."""
    interval, speed, life, shape = row[0], row[1], row[2], row[3]
    scale, months, breakdowns = life / speed**3, 36.0, 0
    for _ in range(6):
        now = 0.0
        while now < months:
            # A few pumps are fitted badly, so that renewing too often also causes breakdowns.
            is_sound = rng.random() > 0.04
            age = scale * rng.weibull(shape) if is_sound else rng.exponential(1.0)
            now += min(age, interval)
            breakdowns += age < interval and now < months
    return (float(breakdowns),)


@njit
def warehouse(row: np.ndarray, rng: Generator) -> tuple[float]:
    """Ninety days of lumpy demand against a reorder point, with deliveries that may be late."""
    reorder_point, quantity, lead_time = row[0], row[1], row[2]
    stock, due, now, lost = reorder_point + quantity / 2, np.inf, 0.0, 0.0
    while now < 90:
        now += rng.exponential(1.0)
        if due <= now:
            stock, due = stock + quantity, np.inf
        demand = np.ceil(rng.exponential(9.0))
        lost += max(demand - stock, 0.0)
        stock = max(stock - demand, 0.0)
        if stock <= reorder_point and due == np.inf:
            due = now + lead_time * rng.lognormal(0.0, 0.3)
    return (lost,)


@njit
def outbreak(row: np.ndarray, rng: Generator) -> tuple[float]:
    """One case among 400 people. A few cases spread most, and tracers keep up with the first 15."""
    vaccinated, traced, reproduction = row[0], row[1], row[2]
    people, dispersion = 400, 0.4
    susceptible, cases, over = rng.binomial(people - 1, 1 - vaccinated), 1, 0
    while over < cases:
        contacts = rng.gamma(dispersion, reproduction / dispersion)
        contacts *= 1 - traced if over < 15 else 1.0
        infected = min(rng.poisson(contacts * susceptible / people), susceptible)
        susceptible, cases, over = susceptible - infected, cases + infected, over + 1
    return (float(cases),)


@njit(fastmath=True)
def trawler(row: np.ndarray, rng: Generator) -> tuple[float]:
    """Three minutes of roll in a random beam sea. The righting arm vanishes at one radian."""
    stiffness, keel = GRAVITY * row[0] / 3.0**2, row[1]  # the radius of gyration is 3 m
    step, sea_frequency, sea_damping = 0.3, 0.7, 0.15
    wave = wave_speed = roll = speed = 0.0
    for _ in range(600):
        restoring = sea_frequency**2 * wave + 2 * sea_damping * sea_frequency * wave_speed
        wave_speed += step * (0.062 * rng.standard_normal() - restoring)
        wave += step * wave_speed
        drag = (0.03 + keel * abs(speed)) * speed
        speed += step * (wave - drag - stiffness * roll * (1 - roll**2))
        roll += step * speed
        if abs(roll) > np.pi / 2:
            return (1.0,)
    return (0.0,)


@njit(fastmath=True)
def pond(row: np.ndarray, rng: Generator) -> tuple[float, float]:
    """Twelve hours of random rain. One catchment drains through the pond, and one past it."""
    area, orifice, runoff, open_share = row[0], row[1], row[2], row[3]
    outlet = 0.6 * open_share * np.pi / 4 * orifice**2 * np.sqrt(2 * GRAVITY)
    step, hectares = 900.0, 20.0
    cloud, inflow, bypass, depth, deepest, highest = rng.standard_normal(), 0.0, 0.0, 0.0, 0.0, 0.0
    for _ in range(48):
        cloud = 0.8 * cloud + 0.6 * rng.standard_normal()
        rain = 2.5 * max(cloud + 0.7, 0.0) ** 2  # mm/h
        inflow += 0.4 * (runoff * hectares * rain / 360 - inflow)
        bypass += 0.8 * (0.15 * hectares * rain / 360 - bypass)
        outflow = min(outlet * np.sqrt(depth), inflow + depth * area / step)
        depth = max(depth + step * (inflow - outflow) / area, 0.0)
        deepest, highest = max(deepest, depth), max(highest, outflow + bypass)
    return deepest, highest
