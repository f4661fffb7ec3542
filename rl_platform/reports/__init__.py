"""A sweep's results as a page, tables and figures. Nothing here needs torch or Ray."""

from rl_platform.reports.page import write_report

__all__ = ["write_report"]
