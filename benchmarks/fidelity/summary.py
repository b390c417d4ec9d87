"""Set the studies that mix levels against those of fine runs alone, and against the targets.

An error is the geometric mean over seeds. Coverage, a frequency, is a mean over seeds and stages.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.stats import gmean

from benchmarks.fidelity.base import FINE_SUFFIX, MIXED_STAGES, SHARES
from benchmarks.fidelity.problems import SUITE
from benchmarks.tables import against_targets


def errors(scores: pd.DataFrame, arm: str) -> pd.DataFrame:
    """One arm's error, with a row for each problem and a column for each stage."""
    rows = scores[scores.arm == arm]
    logs = np.log(rows.fine_error.clip(lower=1 / rows.designs)).groupby([rows.problem, rows.stage])
    return np.exp(logs.mean().unstack().reindex(columns=list(SHARES)).astype(float))


def meeting_share(ratios: pd.Series) -> str:
    """The share of the cost from which the ratio of errors stays at most 1, on log-log axes."""
    ratios = ratios[MIXED_STAGES].dropna()
    shares, logs = [SHARES[stage] for stage in ratios.index], np.log(ratios.to_numpy(float))
    if not shares:
        return ""
    if logs.max() <= 0:
        return f"at most {shares[0]:.2f}"
    if logs[-1] > 0:
        return f"not reached by {shares[-1]:.2f}"
    last = np.flatnonzero(logs > 0)[-1]
    along = logs[last] / (logs[last] - logs[last + 1])
    return f"{shares[last] * (shares[last + 1] / shares[last]) ** along:.2f}"


def summarise(scores: pd.DataFrame) -> pd.DataFrame:
    """The mixed error at each cost over the fine one at the whole budget, and the coverage.

    The last row, `useful`, is the geometric mean over the useful coarse models that have both arms.
    """
    fine, names = errors(scores, "fine")["all"], scores.problem.unique()
    table = errors(scores, "mixed")[[*MIXED_STAGES, "all"]].div(fine, axis=0).reindex(names)
    table.insert(0, "fine_error", fine)
    useful = table[[SUITE[name].is_useful for name in names]].dropna(subset=MIXED_STAGES)
    table.loc["useful"] = gmean(useful) if len(useful) else np.nan
    table["meets_at"] = [meeting_share(row) for _, row in table.iterrows()]
    for arm in ("mixed", "fine"):
        table[f"cover_{arm}"] = scores[scores.arm == arm].groupby("problem").cover_90.mean()
    return table


def targets(table: pd.DataFrame) -> pd.DataFrame:
    """The targets for accuracy. The time of a step among many runs is not scored here."""
    return against_targets(
        [
            ("useful: error ratio at a third of the cost", table.third["useful"], 0, 1),
            ("useful: error ratio at a fifth (the aim)", table.fifth["useful"], 0, 1),
            ("useless: error ratio at the same cost", table["all"].max(), 0, 1.5),
            ("90% coverage, overall", table.cover_mixed.mean(), 0.85, 1),
            ("90% coverage, worst problem", table.cover_mixed.min(), 0.75, 1),
        ]
    )


def tables(scores: pd.DataFrame) -> list[pd.DataFrame]:
    scores = scores.assign(
        arm=np.where(scores.problem.str.endswith(FINE_SUFFIX), "fine", "mixed"),
        problem=scores.problem.str.removesuffix(FINE_SUFFIX),
    )
    table = summarise(scores)
    return [errors(scores, "fine").dropna(axis=1, how="all"), table, targets(table)]
