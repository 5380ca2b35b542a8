"""report.html: one page about a run or a fit, which opens offline."""

from mixmix.report.page import write_report

__all__ = ["write_report"]
