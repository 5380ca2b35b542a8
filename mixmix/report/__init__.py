"""report.html: one page about a run, which opens offline and runs no script."""

from mixmix.report.page import write_report

__all__ = ["write_report"]
