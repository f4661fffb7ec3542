"""`check`: whether a problem keeps the contract that training and evaluation rely on."""

from typing import Annotated

import typer

from rl_platform.cli.options import FleetOption, JsonOption, SetOption, changed_settings, print_json
from rl_platform.terminal.console import out


def check(
    scenario: Annotated[
        str, typer.Argument(metavar="FILE", help="A scenario, or a problem's Python file.")
    ],
    fleet: FleetOption = None,
    assignments: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Test a problem of your own, and say what fails. Exits with 1 if anything does."""
    import rl_platform

    result = rl_platform.check(scenario, settings=changed_settings(assignments, fleet))
    if as_json:
        print_json(result)
    else:
        failed = {failure["check"]: failure["message"] for failure in result["failures"]}
        for name in result["checks"]:
            line = f"FAILED  {name}: {failed[name]}" if name in failed else f"ok      {name}"
            out.print(line, soft_wrap=True)
    if not result["passed"]:
        raise typer.Exit(1)
