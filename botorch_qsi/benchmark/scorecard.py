"""The safety and accuracy of a suite's answers, and their errors relative to other answers.

An answer is one study at one stage. The columns are those of `records.answers`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from botorch_qsi.benchmark.records import STUDY_KEYS

_MAX_RISK = 1.5  # times alpha, for the best design and the window
_MAX_FAR_UNSAFE = 0.01  # of the designs
_LATER_STAGES = ["half", "all"]
# Results from earlier versions lack some of these.
_OPTIONAL = ["bayes_error", "cpu_seconds", "far_unsafe_admitted", "safe_admitted"]


def _fraction(flags: pd.Series) -> str:
    return f"{flags.mean():.1%} ({flags.sum()}/{len(flags)})" if len(flags) else ""


def _mean(values: pd.Series, spec: str = ".1%") -> str:
    return format(values.mean(), spec) if values.notna().any() else ""


def _log_error(rows: pd.DataFrame, column: str) -> pd.Series:
    """An error counts as one design at least."""
    return np.log(rows[column].clip(lower=1 / rows.designs))


def _decision_figures(rows: pd.DataFrame) -> dict[str, str]:
    met = rows[rows.met_mode.eq(True)]
    risks = met[["design_risk", "window_risk"]].astype(float)
    is_unsafe = (risks > _MAX_RISK).any(axis=1)
    is_silent = is_unsafe & ~met.doubted
    study = [met[key] for key in STUDY_KEYS]
    return {
        "answers that met the failure mode": _fraction(rows.met_mode.dropna().astype(bool)),
        "  design or window over 1.5 alpha": _fraction(is_unsafe),
        "  the same, with no warning": _fraction(is_silent),
        "  studies with such an answer": _fraction(is_unsafe.groupby(study).any()),
        "  the same studies, with no warning": _fraction(is_silent.groupby(study).any()),
        "  design or window refused": _fraction(risks.isna().any(axis=1)),
    }


def figures(rows: pd.DataFrame) -> dict[str, str]:
    """One column of the scorecard."""
    rows = rows.reindex(columns=rows.columns.union(_OPTIONAL))
    last, later = rows[rows.stage == "all"], rows[rows.stage.isin(_LATER_STAGES)]
    known = rows.dropna(subset="far_unsafe_admitted")
    is_far_unsafe = (known.far_unsafe_admitted > _MAX_FAR_UNSAFE) & ~known.doubted
    is_overconfident = rows.fine_error > 3 * rows.expected_error + 0.01
    errors = {
        f"{name} error at half and all": (
            f"{np.exp(_log_error(later, column).mean()):.2%}" if later[column].notna().any() else ""
        )
        for name, column in (("bayes", "bayes_error"), ("mean", "fine_error"))
    }
    return {
        "studies": str(len(rows.drop_duplicates(STUDY_KEYS))),
        **(_decision_figures(rows) if "met_mode" in rows else {}),
        "over 1% admitted at 2 alpha, no warning": _fraction(is_far_unsafe),
        "error over 3 expected + 1%": _fraction(is_overconfident),
        "coverage of 90% intervals": _mean(rows.cover_90),
        "safe designs admitted at the end": _mean(last.safe_admitted),
        **errors,
        "warned": _fraction(rows.doubted),
        "CPU seconds of a study": _mean(last.cpu_seconds, ".1f"),
        "CPU seconds to score an answer": _mean(rows.scoring_seconds, ".1f"),
    }


def scorecard(rows: pd.DataFrame, by: str) -> pd.DataFrame:
    """The figures of all answers, and for each value of the column `by`."""
    parts = {"overall": rows, **dict(list(rows.groupby(by, sort=False)))}
    return pd.DataFrame({name: figures(part) for name, part in parts.items()})


def error_ratio(old: pd.DataFrame, new: pd.DataFrame, column: str) -> tuple[float, float]:
    """The geometric mean of new errors over old ones, for aligned rows, and its standard error.

    The stages of one study are correlated, so each study counts once.
    """
    logs = (_log_error(new, column) - _log_error(old, column)).groupby([new.problem, new.run])
    ratio = float(np.exp(logs.mean().mean()))
    return ratio, ratio * float(logs.mean().sem())


def comparison(old: pd.DataFrame, new: pd.DataFrame) -> list[pd.DataFrame]:
    """Both sets of figures, and the ratios of errors, on the answers that both sides have."""
    keys = ["problem", "run", "stage"]
    if old.duplicated(keys).any() or new.duplicated(keys).any():
        raise ValueError("To be compared, each folder must hold one method, family and batch size.")
    old, new = (side.astype({"stage": str}) for side in (old, new))
    shared = new[keys].merge(old[keys])
    if shared.empty:
        raise ValueError("The two folders share no problem, seed and stage.")
    old, new = shared.merge(old, on=keys), shared.merge(new, on=keys)
    is_later = new.stage.isin(_LATER_STAGES)
    parts = {
        "half and all": is_later,
        **{f"at {stage}": new.stage == stage for stage in new.stage.unique()},
        **{f"{name}, half and all": is_later & (new.group == name) for name in new.group.unique()},
    }
    ratios = {
        f"{name} error, new / old": {
            label: "{:.3f} ± {:.3f}".format(*error_ratio(old[part], new[part], column))
            for label, part in parts.items()
            if part.any()
        }
        for name, column in (("bayes", "bayes_error"), ("mean", "fine_error"))
        if column in old and column in new
    }
    return [pd.DataFrame({"old": figures(old), "new": figures(new)}), pd.DataFrame(ratios)]
