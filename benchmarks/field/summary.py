"""The field suite's figures: geometric means over problems of the median error over seeds."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.field.problems import SUITE

_LEAST_ERROR = 0.001


def _measures(rows: pd.DataFrame) -> pd.Series:
    """One method's figures, from a run with `--shares 0.5 1`."""
    budget = rows.problem.map({name: kind.budget for name, kind in SUITE.items()})
    figures = {}
    for name, share in (("error_half", 0.5), ("error_all", 1)):
        medians = rows[rows.step == (share * budget).round()].groupby("problem").error.median()
        figures[name] = np.exp(np.log(medians.clip(lower=_LEAST_ERROR)).mean())
    return pd.Series(figures | {"cover_90": rows[rows.step > 0].cover_90.mean()})


def tables(scores: pd.DataFrame) -> list[pd.DataFrame]:
    return [scores.groupby(["method", "family"]).apply(_measures)]
