"""The `rl-platform` command: its subcommands and exit codes."""

import logging
import sys

import typer

from envs.errors import InputError
from rl_platform import __version__
from rl_platform.cli.backtest import backtest
from rl_platform.cli.calibrate import calibrate
from rl_platform.cli.decide import decide
from rl_platform.cli.describe import check, describe
from rl_platform.cli.evaluate import evaluate
from rl_platform.cli.solve import solve
from rl_platform.cli.status import cancel, dashboard, status
from rl_platform.cli.sweep import report, submit, sweep
from rl_platform.cli.train import train
from rl_platform.terminal.console import notes

app = typer.Typer(
    help="Share scarce resources fairly over time: train, bound and compare policies.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

COMMANDS = (
    describe,
    calibrate,
    check,
    solve,
    train,
    evaluate,
    backtest,
    decide,
    sweep,
    submit,
    status,
    dashboard,
    cancel,
    report,
)
for command in COMMANDS:
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rl-platform {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Show the version."
    ),
) -> None: ...


def main() -> None:
    """Exit with 0 when done, 2 on bad input and 1 on anything else."""
    # The library's notices, such as a solver falling back, go to standard error.
    logging.getLogger("rl_platform").addHandler(logging.StreamHandler())
    logging.getLogger("rl_platform").setLevel(logging.INFO)
    logging.getLogger("rl_platform").propagate = False
    try:
        app()
    except (InputError, OSError) as error:
        named = (
            isinstance(error, OSError) and error.filename and f"{error.filename}: {error.strerror}"
        )
        notes.print(f"error: {named or error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
