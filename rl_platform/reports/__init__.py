"""A sweep's results as a page, tables and figures. Nothing here needs torch or Ray."""

from pathlib import Path


def write_report(folder: Path) -> Path:
    """Write `folder`/report from whatever the sweep has done so far, and return its page."""
    # Those who only read results are spared importing matplotlib.
    from rl_platform.reports import page

    return page.write_report(folder)
