"""The words that a table may use to say how a run ended.

A cell must match as a whole, so "error-free" is not taken for an error.
"""

from __future__ import annotations

import re
from typing import Literal

from botorch_qsi.tables.cells import fold

Status = Literal["blank", "finished", "passed", "failed", "crashed", "unfinished"]

_SUBJECT = r"((solver|run|job|mesh|meshing|simulation) )"
_DETAIL = r"( (at|after|by|due to|during|in|on|with) .+)?"
_PATTERNS: dict[Status, str] = {
    "blank": r"|-|na|n/a|\N{EN DASH}|\N{EM DASH}",
    "finished": rf"{_SUBJECT}?(ok|okay|good|valid|done|success(ful)?|succeeded|completed?"
    r"|converged|finished)|(no|0|without) errors?|error free",
    "passed": r"pass(ed)?",
    "failed": r"fail(ed|ure)?",  # either a crash or a broken limit
    "crashed": rf"{_SUBJECT}?(crash(ed)?|error(ed)?|abort(ed)?|diverged|divergence|killed"
    r"|timed? ?out|segfault|segmentation fault|exception|invalid|out of memory|oom|dnf"
    r"|(not? |non ?|un|did not |failed to )converge(d|nce|nt)?)"
    rf"|{_SUBJECT}fail(ed|ure)?"
    rf"|{_SUBJECT}?(crashed|aborted|diverged|killed|timed out){_DETAIL}",
    # These say nothing about the simulator at the run's inputs.
    "unfinished": r"pending|queued|submitted|running|in progress|waiting|to ?do|not (run|started)"
    rf"|skipped|preempted|node fail|cancell?ed{_DETAIL}",
}


def read_status(text: str) -> Status | None:
    """What a cell says about its run; `None` if the words are not known."""
    words = re.sub(r"(?<=\w)-(?=\w)", " ", fold(text)).rstrip(".!")
    return next((key for key, known in _PATTERNS.items() if re.fullmatch(known, words)), None)
