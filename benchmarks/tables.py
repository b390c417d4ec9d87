"""What the suites' summaries share."""

from __future__ import annotations

import pandas as pd


def against_targets(lines: list[tuple[str, float, float, float]]) -> pd.DataFrame:
    """A table of (target, reached, least, most), with whether each is met."""
    table = pd.DataFrame(lines, columns=["target", "reached", "least", "most"]).set_index("target")
    is_met = table.reached.between(table.least, table.most)
    return table.assign(met=is_met.astype(object).where(table.reached.notna(), "not run"))
