"""What the suites' truths share. None of it uses the library's integrators."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from botorch_qsi.benchmark.measures import nearest
from botorch_qsi.utils.text import write_atomically


def refine(
    probability: Callable[[int, int], float],
    num_designs: int,
    alpha: float,
    stages: Iterable[tuple[int, int]],
) -> np.ndarray:
    """τ at each design, with larger samples for the designs nearest the boundary.

    Args:
        probability: Estimates τ from a design's index and a sample size.
        num_designs: The number of designs. The first stage must cover them all.
        alpha: The value of τ on the boundary.
        stages: Pairs of (designs nearest the boundary, sample size), with growing sizes.
    """
    tau, sizes = np.full(num_designs, alpha), np.zeros(num_designs, dtype=int)
    for count, size in stages:
        # Refining changes which designs are nearest, so go on until all of those are refined.
        while coarse := [i for i in nearest(tau, alpha, count) if sizes[i] < size]:
            for i in coarse:
                tau[i], sizes[i] = probability(i, size), size
    return tau


def cached(name: str, fingerprint: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    """A truth that is cheap enough to compute once on each machine.

    It is kept in the folder `QSI_TRUTH_CACHE`, or else in `runs/truth`.
    """
    folder = Path(os.environ.get("QSI_TRUTH_CACHE", "runs/truth"))
    path = folder / f"{name}-{hashlib.sha256(fingerprint.encode()).hexdigest()[:12]}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(path, json.dumps(compute().tolist()))
    return np.array(json.loads(path.read_text()))
