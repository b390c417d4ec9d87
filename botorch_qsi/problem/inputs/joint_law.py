"""The joint law of the uncertain inputs S: marginals, a Gaussian copula, a table of scenarios.

The marginals' values are F⁻¹(Φ(L z)), where z is standard normal and L Lᵀ is their correlation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_qsi.problem.inputs.marginal import (
    SCORES,
    Categorical,
    Marginal,
    QuantileTable,
    law_from_record,
    read_marginal,
)
from botorch_qsi.utils.checks import as_count, as_tensor
from botorch_qsi.utils.limits import MAX_INPUTS, MAX_S_POINTS, MAX_SCENARIOS
from botorch_qsi.utils.points import distances, in_chunks, one_hot, sobol

_MAX_SEARCHED = 4096  # scenarios among which the nearest is sought, which bounds the cost
_OTHER_CATEGORY = 1e3  # in standard deviations: farther than any scenario of the same category


class Law:
    """The first columns of S follow `marginals`, and the rest are a row of `scenarios`.

    Args:
        marginals: A law for each of the first columns.
        scenarios: Equally likely rows of finite values, independent of those columns. Not copied.
        correlation: Of the marginals' normal scores.
        labels: For each column of `scenarios`, the names that its values index, or `None`.

    Attributes:
        categories: Those names for each column of S.
        num_scores: How many independent standard normal scores make one value of S.
    """

    def __init__(
        self,
        marginals: Sequence[Marginal] = (),
        scenarios: Tensor | None = None,
        correlation: Any = None,
        labels: Sequence[Sequence[str] | None] | None = None,
    ) -> None:
        self.marginals = list(marginals)
        self.scenarios = torch.zeros(1, 0, dtype=torch.double) if scenarios is None else scenarios
        self.dim = len(marginals) + self.scenarios.shape[1]
        as_count(self.dim, "the number of inputs in uncertain", MAX_INPUTS, least=0)
        self.categories = [law.categories for law in marginals]
        for names in labels or [None] * self.scenarios.shape[1]:
            self.categories.append(tuple(names) if names else None)
        self.num_scores = len(marginals) + (scenarios is not None)
        self.correlation = None if correlation is None else as_tensor(correlation, "correlation")
        self._mixer = None if correlation is None else np.linalg.cholesky(np.array(correlation)).T

    @cached_property
    def columns(self) -> list[Marginal]:
        """The law of each column alone."""
        if not self.scenarios.shape[1]:
            return list(self.marginals)
        tables = np.quantile(self.scenarios.numpy(), special.ndtr(SCORES), axis=0).T
        columns = list(self.marginals)
        for values, table in zip(self.scenarios.T, tables, strict=True):
            if names := self.categories[len(columns)]:
                columns.append(Categorical(names, np.bincount(values.long()) / len(values)))
            else:
                columns.append(Marginal(QuantileTable(table)))
        return columns

    def correlate(self, scores: Tensor) -> Tensor:
        """Give the marginals' independent scores their correlation."""
        if self._mixer is None:
            return scores
        size = len(self.marginals)
        mixed = scores[..., :size] @ torch.from_numpy(self._mixer)
        return torch.cat([mixed, scores[..., size:]], dim=-1)

    def from_scores(self, scores: Tensor) -> Tensor:
        """`... x d_s` values of S, from `... x num_scores` independent standard normal scores."""
        from botorch_qsi.utils.table_loop import look_up

        flat = self.correlate(scores).reshape(-1, self.num_scores).contiguous()
        values = flat.new_empty(len(flat), self.dim)
        look_up(flat.numpy(), self._tables, SCORES[0], SCORES[-1], values.numpy())
        for index, law in enumerate(self.marginals):
            if law.atoms is not None:  # interpolation would give values between its own
                values[:, index] = torch.from_numpy(law.at_scores(flat[:, index].numpy()))
        if self.scenarios.shape[1]:
            values[:, len(self.marginals) :] = self._rows(torch.special.ndtr(flat[:, -1]))
        return values.view(*scores.shape[:-1], self.dim)

    def from_column_scores(self, scores: Tensor) -> Tensor:
        """`n x d_s` values of S, from an independent standard normal score for each column.

        Runs are spread by it, so each name of a category comes equally often, however rare it is.
        """
        if not self.dim:
            return scores
        pairs = zip(self.columns, self.correlate(scores).T.numpy(), strict=True)
        s = torch.from_numpy(np.column_stack([law.at_scores(column) for law, column in pairs]))
        for j, names in enumerate(self.categories):
            if names:
                s[:, j] = (torch.special.ndtr(scores[:, j]) * len(names)).floor()
        if (first := len(self.marginals)) < self.dim:
            # Only the scenarios themselves show which combinations occur.
            rows = self.scenarios[:: math.ceil(len(self.scenarios) / _MAX_SEARCHED)]
            spread = self.scenarios.std(0)

            def scaled(part: Tensor) -> Tensor:
                columns = [
                    _OTHER_CATEGORY * one_hot(part[:, j], len(names))
                    if names
                    else part[:, j, None] / spread[j]
                    for j, names in enumerate(self.categories[first:])
                ]
                return torch.cat(columns, dim=-1)

            def nearest(part: Tensor) -> Tensor:
                return distances(scaled(part), scaled(rows)).argmin(-1)

            s[:, first:] = rows[in_chunks(nearest, s[:, first:], len(rows))]
        return s

    def column_scores(self, s: Tensor) -> Tensor:
        """The normal score of each entry of `n x d_s` values, under its column's distribution.

        A value that has a probability of its own gets the score of the middle of that.
        """
        scores = torch.empty_like(s)
        for j, marginal in enumerate(self.columns):
            values, table = s[:, j].numpy(), marginal.table
            above = np.interp(values, table, SCORES)
            below = -np.interp(-values, -table[::-1], SCORES)
            middle = (special.ndtr(below) + special.ndtr(above)) / 2
            scores[:, j] = torch.from_numpy(special.ndtri(middle))
        return scores

    def at_column_scores(self, scores: Tensor) -> Tensor:
        """The inverse of `column_scores`, for `... x d_s` scores."""
        from botorch_qsi.utils.table_loop import look_up

        flat = scores.reshape(-1, self.dim).contiguous()
        values = torch.empty_like(flat)
        look_up(flat.numpy(), self._column_tables, SCORES[0], SCORES[-1], values.numpy())
        for j, marginal in enumerate(self.columns):
            if marginal.atoms is not None:
                values[:, j] = torch.from_numpy(marginal.at_scores(flat[:, j].numpy()))
        return values.view(scores.shape)

    @cached_property
    def column_correlation(self) -> Tensor:
        """The `d_s x d_s` correlation of the column scores. It is positive definite."""
        matrix, first = torch.eye(self.dim, dtype=torch.double), len(self.marginals)
        if self.correlation is not None:
            matrix[:first, :first] = self.correlation
        if self.dim - first > 1:
            rows = self.scenarios[:: math.ceil(len(self.scenarios) / _MAX_SEARCHED)]
            scores = self.column_scores(torch.nn.functional.pad(rows, (first, 0)))[:, first:]
            observed = scores.T.corrcoef().nan_to_num(0.0).fill_diagonal_(1.0)
            matrix[first:, first:] = torch.lerp(observed, matrix[first:, first:], 0.01)
        return matrix

    @cached_property
    def _column_tables(self) -> np.ndarray:
        return np.array([law.table for law in self.columns]).reshape(-1, len(SCORES))

    @cached_property
    def _tables(self) -> np.ndarray:
        return np.array([law.table for law in self.marginals]).reshape(-1, len(SCORES))

    @cached_property
    def ordered_scenarios(self) -> Tensor:
        """The scenarios, in the order in which the last score picks them."""
        if not self.scenarios.shape[1]:
            return self.scenarios
        return self.scenarios[self.scenarios[:, 0].argsort(stable=True)]

    def _rows(self, levels: Tensor) -> Tensor:
        size = len(self.scenarios)
        return self.ordered_scenarios[(levels * size).long().clamp_max(size - 1)]

    def points(self, n: int, rng: np.random.Generator | None) -> Tensor:
        """`n x d_s` equally likely values; fewer if there are fewer scenarios."""
        if not self.marginals:
            if len(self.scenarios) <= n:
                return self.scenarios
            # One scenario from each of n strata of the first input.
            offsets = (rng or np.random.default_rng(0)).random(n)
            return self._rows(torch.from_numpy((np.arange(n) + offsets) / n))
        levels = sobol(n, self.num_scores, rng)
        if self._mixer is not None or self.scenarios.shape[1]:
            return self.from_scores(torch.special.ndtri(levels))
        columns = zip(self.marginals, levels.numpy().T, strict=True)
        return torch.from_numpy(np.column_stack([law.quantile(u) for law, u in columns]))

    @cached_property
    def atoms(self) -> tuple[Tensor, Tensor] | None:
        """Every value of S with its probability, if they are few enough to list."""
        parts = [law.atoms for law in self.marginals if law.atoms is not None]
        size = math.prod(len(values) for values, _ in parts) * len(self.scenarios)
        is_many = size > max(MAX_S_POINTS, len(self.scenarios))
        if len(parts) < len(self.marginals) or self._mixer is not None or is_many:
            return None
        rows = self.scenarios
        weights = rows.new_full((len(rows),), 1 / len(rows))
        for values, masses in reversed(parts):
            column = torch.from_numpy(values).repeat_interleave(len(rows))
            rows = torch.cat([column[:, None], rows.repeat(len(values), 1)], dim=-1)
            weights = torch.outer(torch.from_numpy(masses), weights).flatten()
        return rows, weights

    def box(self, tail: float) -> Tensor:
        """The support, with each infinite end cut where `tail` of the mass is left out."""
        levels, rows = np.array([tail, 1 - tail]), self.scenarios.numpy()
        ends = [
            np.where(np.isfinite(law.support()), law.support(), law.quantile(levels))
            for law in self.marginals
        ]
        table = torch.from_numpy(np.stack([rows.min(0), rows.max(0)]))
        return torch.cat([torch.from_numpy(np.array(ends).reshape(-1, 2).T), table], dim=-1)

    def is_like(self, other: Law) -> bool:
        """Whether the two have the same marginals, correlation and scenarios."""
        return (
            len(self.marginals) == len(other.marginals)
            and self.categories == other.categories
            and all(a.is_like(b) for a, b in zip(self.marginals, other.marginals, strict=True))
            and np.array_equal(np.asarray(self.correlation), np.asarray(other.correlation))
            and torch.equal(self.scenarios, other.scenarios)
        )

    def to_record(self) -> dict[str, Any]:
        labels = [names and list(names) for names in self.categories[len(self.marginals) :]]
        record = {
            "labels": labels if any(labels) else None,
            "marginals": [law.to_record() for law in self.marginals],
            "scenarios": self.scenarios.tolist() if self.scenarios.shape[1] else None,
            "correlation": None if self.correlation is None else self.correlation.tolist(),
        }
        return {key: value for key, value in record.items() if value}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Law:
        laws = map(law_from_record, record.get("marginals", ()))
        marginals, rows = [read_marginal(law, "uncertain") for law in laws], record.get("scenarios")
        scenarios = None if rows is None else read_scenarios(rows)
        return cls(marginals, scenarios, record.get("correlation"), record.get("labels"))

    def __repr__(self) -> str:
        table = [f"{len(self.scenarios)} scenarios"] if self.scenarios.shape[1] else []
        return f"[{', '.join([*map(repr, self.marginals), *table])}]"


def read_scenarios(scenarios: Any) -> Tensor:
    """A copy of the user's `n x d_s` table, every column of which must vary."""
    as_count(len(scenarios), "the number of scenarios in uncertain", MAX_SCENARIOS, least=2)
    table = as_tensor(scenarios, "uncertain")
    if table.dim() > 2:
        raise ValueError(f"Scenarios in `uncertain` must be n x d_s, not {tuple(table.shape)}.")
    table = table.reshape(len(table), -1)
    if constant := (table == table[0]).all(0).nonzero()[:, 0].tolist():
        raise ValueError(
            f"Column {constant[0]} of the scenarios in `uncertain` is constant. An input that "
            "does not vary belongs in the simulator."
        )
    return table
