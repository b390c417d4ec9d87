"""A study as one HTML page that needs no network."""

from botorch_qsi.report.page import write_report

__all__ = ["write_report"]
