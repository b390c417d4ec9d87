"""The hard suite's figures, and two revisions' against the targets for a new model.

A problem's figure is the median over seeds, but for coverage, which is a frequency and so a mean,
and for counts, which are sums.
"""

from __future__ import annotations

import pandas as pd
from scipy.stats import gmean

from benchmarks.tables import against_targets

_GEOMETRIC = ["error_half", "error_all", "bayes_half", "bayes_all", "step_seconds"]
_COUNTS = ["overconfident", "unsafe_in_95"]


def _measures(rows: pd.DataFrame) -> pd.Series:
    """One problem's figures, from its rows."""
    error = rows.fine_error.clip(lower=1 / rows.designs).groupby(rows.stage).median()
    bayes = rows.get("bayes_error", rows.fine_error * float("nan"))  # older scores have none
    bayes = bayes.clip(lower=1 / rows.designs).groupby(rows.stage).median()
    started = rows[rows.total >= rows.num_initial].sort_values("total")
    started = started.drop_duplicates(["run", "total"])
    studies = started.groupby("run")[["cpu_seconds", "total"]]
    since_start = studies.last() - studies.first()
    seconds = since_start.cpu_seconds / since_start.total
    last = rows[rows.stage == "all"]
    return pd.Series(
        {
            "error_half": error["half"],
            "error_all": error["all"],
            "bayes_half": bayes["half"],
            "bayes_all": bayes["all"],
            "cover_90": started.cover_90.mean(),
            "overconfident": rows.run[rows.fine_error > 5 * rows.expected_error + 0.002].nunique(),
            "safe_in_95": last.safe_admitted.median(),
            "unsafe_in_95": last.num_unsafe_admitted.sum(),
            "step_seconds": seconds.median(),
            "studies": len(last),
        }
    )


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each problem, then `overall`: geometric means of errors and times."""
    groups = rows.groupby("problem", sort=False)
    table = pd.DataFrame({name: _measures(part) for name, part in groups}).T
    overall, counts = table.mean(), [*_COUNTS, "studies"]
    overall[_GEOMETRIC], overall[counts] = gmean(table[_GEOMETRIC]), table[counts].sum()
    table.loc["overall"] = overall
    return table


def targets(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Each target, with what the new summary reaches and whether that meets it."""
    ratio, overall = new[_GEOMETRIC] / old[_GEOMETRIC], new.loc["overall"]
    lines = [
        ("error ratio at half, overall", ratio.error_half["overall"], 0, 0.7),
        ("error ratio at all, overall", ratio.error_all["overall"], 0, 0.7),
        ("error ratio, worst problem", ratio[["error_half", "error_all"]].max(axis=None), 0, 1.3),
        ("90% coverage, overall", overall.cover_90, 0.85, 0.96),
        ("90% coverage, worst problem", new.cover_90.min(), 0.8, 1),
        ("studies with error > 5 expected + 0.2%", overall.overconfident, 0, 0),
        ("safe designs in the 95% set", overall.safe_in_95, 0.85, 1),
        ("time ratio of a step", ratio.step_seconds["overall"], 0, 2),
    ]
    return against_targets(lines)


def tables(scores: pd.DataFrame) -> list[pd.DataFrame]:
    return [summarise(scores)]


def comparison(old: pd.DataFrame, new: pd.DataFrame) -> list[pd.DataFrame]:
    """Both summaries, their ratios and the targets, on the studies that both sides hold."""
    key = ["problem", "run"]
    shared = old[key].merge(new[key]).drop_duplicates()
    if shared.empty:
        raise ValueError("The two sets of scores share no study.")
    old, new = summarise(shared.merge(old)), summarise(shared.merge(new))
    ratios = (new[_GEOMETRIC] / old[_GEOMETRIC]).dropna(axis=1)
    titled = {"old": old, "new": new, "new / old": ratios}
    return [*(table.rename_axis(columns=name) for name, table in titled.items()), targets(old, new)]
