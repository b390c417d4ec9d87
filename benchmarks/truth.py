"""What the suites' truths share. None of it uses the library's integrators."""

from __future__ import annotations

import hashlib
import json
import os
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.benchmark.case import Case
from botorch_qsi.benchmark.measures import nearest
from botorch_qsi.utils.text import write_atomically


def refine(
    probability: Callable[[int, int], float],
    num_designs: int,
    alpha: float,
    stages: Sequence[tuple[int, int]],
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


def refine_mean(
    terms_at: Callable[[int, slice], np.ndarray],
    alpha: float,
    stages: Sequence[tuple[int, int]],
    num_nearest: int,
) -> tuple[np.ndarray, float]:
    """`refine` for a τ that is a mean of terms, none of which is computed twice.

    `terms_at` gives a design's terms for a slice of the sample. Also returned is the relative error
    at the nearest designs: the root mean square of half the gap between the sample's two halves.
    """
    terms = [np.empty(0)] * stages[0][0]

    def probability(i: int, size: int) -> float:
        terms[i] = np.append(terms[i], terms_at(i, slice(len(terms[i]), size)))
        return terms[i].mean()

    tau = refine(probability, len(terms), alpha, stages)
    halves = np.array([terms[i].reshape(2, -1).mean(1) for i in nearest(tau, alpha, num_nearest)])
    gaps = (halves[:, 0] - halves[:, 1]) / halves.sum(1)
    return tau, float(np.sqrt(np.mean(gaps**2)))


class StoredCase(Case):
    """A case whose truth takes minutes to compute, and so is kept in the repository."""

    alpha: float
    num_designs = 1024
    truth_folder: Path

    @property
    def truth_path(self) -> Path:
        return self.truth_folder / f"{type(self).__name__}.json"

    def scored_designs(self) -> np.ndarray:
        return self.problem.design_points(self.num_designs).numpy()

    @abstractmethod
    def compute_truth(self) -> tuple[np.ndarray, float]:
        """τ at the scored designs, and its relative error near the boundary."""

    @abstractmethod
    def fingerprint(self) -> list[float]:
        """A few numbers that change with the scored designs, the problem and the simulator."""

    def truth(self) -> tuple[Tensor, Tensor]:
        """The stored truth. That of another problem is refused."""
        return torch.from_numpy(self.scored_designs()), torch.from_numpy(self._stored_tau)

    @cached_property
    def _stored_tau(self) -> np.ndarray:
        record = json.loads(self.truth_path.read_text())
        # Loose enough for another platform's meshes and time steps.
        if not np.allclose(record["fingerprint"], self.fingerprint(), rtol=0.01, atol=0):
            raise ValueError(
                f"{self.truth_path} is not this problem's truth. Run `{record['command']}`."
            )
        return np.array(record["tau"])

    def store_truth(self, command: str) -> dict[str, float | str]:
        """Compute the truth and write it, with the notes that are returned."""
        started = sum(os.times()[:4])  # a solver may be a child process
        tau, error = self.compute_truth()
        notes = {
            "command": command,
            "cpu_seconds": round(sum(os.times()[:4]) - started),
            "volume": round(float(np.mean(tau <= self.alpha)), 4),
            "relative_error_near_boundary": round(error, 4),
        }
        values = {"fingerprint": self.fingerprint(), "tau": [float(f"{t:.5g}") for t in tau]}
        self.truth_path.write_text(json.dumps(notes | values, separators=(",", ":")) + "\n")
        return notes
