"""How an estimate's diagnostic warnings are shown beside each answer that it gives."""

from __future__ import annotations

import html
from collections.abc import Sequence

HEADLINE = "This answer cannot be trusted yet."


def as_text(answer: str, doubts: Sequence[str]) -> str:
    """The answer, followed by any warnings."""
    return " ".join([answer, HEADLINE, *doubts]) if doubts else answer


def as_html(answer: str, doubts: Sequence[str]) -> str:
    """The answer as a paragraph, and any warnings as a second one."""
    paragraph = f"<p>{html.escape(answer)}</p>"
    if not doubts:
        return paragraph
    return f"{paragraph}<p><strong>{HEADLINE}</strong> {html.escape(' '.join(doubts))}</p>"
