"""Write report.html, a self-contained page about a run or a fit."""

from mixmix.report.page import write_report

__all__ = ["write_report"]
