"""Numbers to the digits that they deserve."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from scipy import special

_MOST_DIGITS = 6  # more would be needed only at an exact tie with alpha


def probability(value: float, floor: float, alpha: float | None = None) -> str:
    """To two digits, or as many as keep it on its side of alpha. Under `floor`, only that."""
    if value < floor:
        return f"under {floor:.2g}"
    for digits in range(2, _MOST_DIGITS + 1):
        text = f"{value:#.{digits}g}"
        if alpha is None or (float(text) <= alpha) == (value <= alpha):
            break
    return text


def interval(low: float, high: float, floor: float, alpha: float | None = None) -> str:
    """Rounded outwards, so that it is never shown narrower than it is."""
    if high < floor:
        return f"under {floor:.2g}"
    for digits in range(2, _MOST_DIGITS + 1):
        ends = _rounded(low, digits, math.floor), _rounded(high, digits, math.ceil)
        if alpha is None or [end <= alpha for end in ends] == [low <= alpha, high <= alpha]:
            break
    return f"{'0' if low < floor else f'{ends[0]:#.{digits}g}'} to {ends[1]:#.{digits}g}"


def beta(value: float, floor: float) -> str:
    """The reliability index -Φ⁻¹(τ)."""
    if min(value, 1 - value) < floor:
        reach = math.floor(-10 * special.ndtri(floor)) / 10
        return f"over {reach}" if value < floor else f"under {-reach}"
    return f"{-special.ndtri(value):z.2f}"


def within(value: float, spread: float) -> str:
    """Down to the second digit of its spread."""
    if not (spread > 0 and math.isfinite(spread + value) and value):
        return cell(value)
    places = 1 - math.floor(math.log10(spread))
    digits = math.floor(math.log10(abs(value))) + places + 1
    if abs(places) < _MOST_DIGITS and digits <= _MOST_DIGITS:
        return f"{round(value, places):z.{max(places, 0)}f}"
    return f"{value:.{min(max(digits, 1), _MOST_DIGITS)}g}"


def beyond(value: float, least: float, most: float) -> str:
    """Only the end of this range that a value lies past."""
    return f"≤ {least:.3g}" if value < least else f"≥ {most:.3g}"


def cell(value: Any) -> str:
    """A value of a run or of a design."""
    if isinstance(value, float):
        return f"{value:.5g}" if math.isfinite(value) else ""
    return "" if value is None else str(value)


def _rounded(value: float, digits: int, direction: Callable[[float], int]) -> float:
    if value <= 0:
        return 0.0
    exponent = math.floor(math.log10(value)) - digits + 1
    return float(f"{direction(round(value / 10**exponent, 9))}e{exponent}")
