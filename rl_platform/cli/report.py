"""`report`: a sweep's page, tables and figures."""

from rl_platform.cli.options import FolderArgument, JsonOption, print_json
from rl_platform.terminal.console import out


def report(path: FolderArgument, as_json: JsonOption = False) -> None:
    """Write a sweep's report into DIR/report, from the trials that have finished so far."""
    from rl_platform.reports import write_report

    page = write_report(path)
    if as_json:
        print_json({"page": str(page)})
    else:
        out.print(f"Report: {page}", soft_wrap=True)
