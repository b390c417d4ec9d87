"""The designs that a constraint allows: their share of the box, and uniform samples of them.

The samples are one fixed sequence, made as far as it is asked for. It starts with the allowed
points of a Sobol' sequence. If those run out, it goes on by Metropolis steps from them, which keep
their law uniform: differential evolution (ter Braak, 2006, doi:10.1007/s11222-006-8769-1).
"""

from __future__ import annotations

import math
import threading
import zlib
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_qsi.problem.inputs.base import by_column, input_distances
from botorch_qsi.problem.inputs.ranges import Range
from botorch_qsi.utils.points import in_chunks

_BATCH, _MAX_TRIED = 2**14, 2**20  # designs that are tried at once, and in all
_MIN_FOUND = 32  # fewer do not show the shape of the allowed set
_POOL = 4096  # allowed designs among which a sample starts, or the nearest is sought
_NUM_STEPS = 8  # Metropolis steps, after which few designs are still where they were
_NUM_HALVINGS = 12  # find the edge of the allowed set to 1/4096 of the way
_MAX_SPREAD, _CHOICES = 256, 16  # up to this many designs are each the farthest of this many
_EXTENDING = threading.RLock()  # threads that share a constraint extend its sequence in turn

ASK_AGAIN = (
    "This problem has a constraint, whose code is not stored. Give it again, with "
    "`Study.load(path, problem)` or `Study.load(path, constraint=...)`; in Ax, with "
    "`set_goal(client, problem=...)`; on the command line, with `--constraint`."
)


class TooFewDesignsError(ValueError):
    """A constraint leaves too little of the box to sample."""


class Constraint:
    """A constraint on the nominal design. One that leaves nothing to sample is refused.

    Args:
        function: From `n x d_x` designs to `n x k` values, allowed where all are at most 0.
        inputs: The design inputs.

    Attributes:
        verdicts: A digest of its verdicts on fixed designs, which tells it from another.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], inputs: Sequence[Range]) -> None:
        self._function, self._inputs = function, inputs
        sizes = [math.inf if entry.levels is None else len(entry.levels) for entry in inputs]
        self._is_listed = math.prod(sizes) <= _MAX_TRIED
        # Scrambled, as plain Sobol' points crowd on diagonals, along which constraints often run.
        self._engine = torch.quasirandom.SobolEngine(len(inputs), scramble=True, seed=0)
        self._tried: list[Tensor] = []  # for each batch, whether each design is allowed
        self._found: list[Tensor] = []  # the allowed ones, as points of the unit cube
        if self._is_listed:
            axes = [(torch.arange(size, dtype=torch.double) + 0.5) / size for size in sizes]
            grid = torch.cartesian_prod(*axes).view(-1, len(inputs))
            self._keep_allowed(grid[np.random.RandomState(0).permutation(len(grid))])
        is_allowed = self._tried[0] if self._is_listed else self._probe()
        tried, found = len(is_allowed), int(is_allowed.sum())
        if found < (1 if self._is_listed else _MIN_FOUND):
            raise TooFewDesignsError(
                f"`constraint` allows {f'only {found}' if found else 'none'} of {tried} designs "
                "spread over the ranges. A design is allowed where it gives at most 0, or True. "
                "Check its sign, or narrow the ranges. State an equality by leaving an input out."
            )
        checksum = zlib.crc32(is_allowed.numpy().tobytes())
        self.verdicts = {"tried": tried, "allowed": found, "checksum": checksum}

    def __call__(self, x: Tensor) -> Tensor:
        """The `n` values at `n x d_x` designs."""
        return self._function(x.detach()).amax(-1) if len(x) else x.new_zeros(0)

    @cached_property
    def share(self) -> float:
        """The share of the box that is allowed."""
        with _EXTENDING:
            return self._verdicts_until(_POOL).double().mean().item()

    def sample(self, n: int, start: float = 0.0) -> Tensor:
        """`n x d_x` uniform designs. Each `start` in [0, 1) gives another stretch of them."""
        first = int(start * _POOL)
        return self._designs_at(self._levels(first + n)[first:])

    def spread(self, n: int, taken: Tensor, start: float) -> Tensor:
        """Likewise, but a few designs keep away from each other and from those `taken`."""
        if n + len(taken) > _MAX_SPREAD:
            return self.sample(n, start)
        choices, chosen = self.sample(n * _CHOICES, start), []
        gaps = choices.new_full((len(choices),), math.inf)
        for _ in range(n):
            if len(taken):
                gaps = gaps.minimum(input_distances(self._inputs, choices, taken).amin(-1))
            # A short list of allowed designs is gone through again once each has been taken.
            gaps = gaps if gaps.any() else gaps + math.inf
            chosen.append(taken := choices[gaps.argmax()][None])
        return torch.cat(chosen)

    def near(self, x: Tensor) -> Tensor:
        """An allowed design near each of `n x d_x`: the edge, seen from the nearest sample."""
        levels, pool = self._levels(_POOL), self.sample(_POOL)

        def nearest(part: Tensor) -> Tensor:
            return input_distances(self._inputs, part, pool).argmin(-1)

        inside = levels[in_chunks(nearest, x, _POOL)]
        has_order = torch.tensor([entry.categories is None for entry in self._inputs])
        outside = by_column((entry.level_of for entry in self._inputs), x).clamp(0, 1)
        outside = outside.where(has_order, inside)
        for _ in range(_NUM_HALVINGS):
            middle = (inside + outside) / 2
            is_allowed = self._allows(middle)[:, None]
            inside, outside = middle.where(is_allowed, inside), outside.where(is_allowed, middle)
        return self._designs_at(inside)

    def _designs_at(self, levels: Tensor) -> Tensor:
        return by_column((entry.from_unit for entry in self._inputs), levels)

    def _allows(self, levels: Tensor) -> Tensor:
        return self(self._designs_at(levels)) <= 0

    def _probe(self) -> Tensor:
        """The verdicts on random designs, until enough are allowed."""
        # NumPy promises that `RandomState` never changes, so stored verdicts stay right.
        rng, is_allowed = np.random.RandomState(0), torch.zeros(0, dtype=torch.bool)
        while is_allowed.sum() < _MIN_FOUND and len(is_allowed) < _MAX_TRIED:
            levels = torch.from_numpy(rng.random_sample((_BATCH, len(self._inputs))))
            is_allowed = torch.cat([is_allowed, self._allows(levels)])
        return is_allowed

    def _keep_allowed(self, levels: Tensor) -> None:
        is_allowed = self._allows(levels)
        self._tried.append(is_allowed)
        self._found.append(levels[is_allowed])

    def _verdicts_until(self, count: int) -> Tensor:
        """The verdicts on as many batches as hold `count` allowed designs, or on all there are."""
        used = 0
        while count > 0 and used < (1 if self._is_listed else _MAX_TRIED // _BATCH):
            if used == len(self._tried):
                engine = self._engine.reset().fast_forward(used * _BATCH)
                self._keep_allowed(engine.draw(_BATCH, dtype=torch.double))
            count, used = count - len(self._found[used]), used + 1
        return torch.cat(self._tried[:used])

    def _levels(self, n: int) -> Tensor:
        """The first `n` points of the sequence, in the unit cube."""
        with _EXTENDING:
            return self._extended_to(n)

    def _extended_to(self, n: int) -> Tensor:
        self._verdicts_until(max(n, 1))
        origins = torch.cat(self._found[: len(self._tried)])
        if self._is_listed:
            return origins[torch.arange(n) % len(origins)]
        for _ in range(math.ceil((n - sum(map(len, self._found))) / len(origins))):
            levels = self._found[-1] if len(self._found) > len(self._tried) else origins
            self._found.append(self._walk(levels, origins, np.random.default_rng(len(self._found))))
        return torch.cat(self._found)[:n]

    def _walk(self, levels: Tensor, origins: Tensor, rng: np.random.Generator) -> Tensor:
        n, dim = levels.shape
        for _ in range(_NUM_STEPS):
            first, second = origins[torch.from_numpy(rng.integers(len(origins), size=(2, n)))]
            moved = levels + torch.from_numpy(rng.random((n, 1))) * (first - second) / dim**0.5
            is_kept = ((moved >= 0) & (moved <= 1)).all(-1) & self._allows(moved.clamp(0, 1))
            levels = moved.where(is_kept[:, None], levels)
        return levels


class StoredConstraint(Constraint):
    """What a record keeps of a constraint: its verdicts, and none of its code."""

    def __init__(self, verdicts: dict[str, int]) -> None:
        self.verdicts = verdicts

    def __call__(self, x: Tensor) -> Tensor:
        raise ValueError(ASK_AGAIN)

    def _verdicts_until(self, count: int) -> Tensor:
        raise ValueError(ASK_AGAIN)
