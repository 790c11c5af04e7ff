"""report.html: one page for all studies, which needs no other file and no network."""

from tipcal.report.page import write_report

__all__ = ["write_report"]
