"""report.html: one offline page, made from a stored output folder alone."""

from sensemble.launcher.report.page import write_report

__all__ = ["write_report"]
