"""Set the scores of the stochastic suite against the peer's and against the targets.

A problem's error is the geometric mean over seeds. Coverage, a frequency, is a plain mean.
"""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from scipy.stats import gmean

from benchmarks.tables import against_targets
from benchmarks.truth import StoredCase

PEER_SCORES = Path(__file__).parents[1] / "results" / "stochastic-hetgpy.csv"


def _typical(errors: pd.Series) -> float:
    return gmean(errors.clip(lower=1 / StoredCase.num_designs))


def peer_errors(scores: pd.DataFrame) -> pd.Series:
    """The peer's error on each problem, with the kernel and the reading that serve it best."""
    errors = scores.groupby(["problem", "kernel", "reading"]).error.agg(_typical)
    return errors.groupby("problem").min()


def summarise(scores: pd.DataFrame) -> pd.DataFrame:
    """A row for each problem, then `overall`."""
    table = scores.groupby("problem", sort=False).agg(
        error=("fine_error", _typical),
        bayes_error=("bayes_error", _typical),
        expected_error=("expected_error", _typical),
        cover_90=("cover_90", "mean"),
        worst_in_95=("worst_in_95", "max"),
        safe_in_95=("safe_admitted", "mean"),
        studies=("run", "size"),
    )
    table.insert(1, "peer_error", peer_errors(pd.read_csv(PEER_SCORES)))
    table.insert(2, "over_peer", table.error / table.peer_error)
    geometric = ["error", "peer_error", "over_peer", "bayes_error", "expected_error"]
    how = dict.fromkeys(table, "mean") | dict.fromkeys(geometric, gmean)
    how |= {"worst_in_95": "max", "studies": "sum"}
    table.loc["overall"] = {name: table[name].agg(rule) for name, rule in how.items()}
    return table


def targets(table: pd.DataFrame) -> pd.DataFrame:
    """The targets for accuracy. Those for time are relative to a release, and not scored here."""
    overall = table.loc["overall"]
    return against_targets(
        [
            ("error over the peer's", overall.over_peer, 0, 0.6),
            ("90% coverage, overall", overall.cover_90, 0.85, 1),
            ("90% coverage, worst problem", table.cover_90.min(), 0.75, 1),
            ("largest true τ / α in the 95% set", overall.worst_in_95, 0, 1.5),
        ]
    )


def tables(scores: pd.DataFrame) -> list[pd.DataFrame]:
    table = summarise(scores)
    return [table, targets(table)]
