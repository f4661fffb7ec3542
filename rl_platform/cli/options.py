"""Arguments and output that several commands share."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from envs.errors import InputError
from envs.files.documents import parse_value

ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A bundled name, or the path of a scenario file.")
]
SourceArgument = Annotated[
    str, typer.Argument(metavar="RUN|SCENARIO", help="A run folder, or a scenario with --method.")
]
MethodOption = Annotated[
    str | None,
    typer.Option("--method", help="An untrained method that `describe` lists, or FILE.py:NAME."),
]
FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="A sweep's folder.")]
FleetOption = Annotated[
    int | None, typer.Option("--fleet", help="The number of taxis, machines or other participants.")
]
SeedOption = Annotated[int, typer.Option("--seed", min=0, help="The random seed.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting. May be repeated."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def pairs(
    flag: str, assignments: list[str] | None, form: str = "KEY=VALUE", blank: bool = False
) -> Iterator[tuple[str, str]]:
    """The two sides of each `KEY=VALUE` given to `flag`. blank: whether a value may be empty."""
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        if not (equals and key.strip() and (blank or text.strip())):
            raise InputError(f"{flag} {assignment}: expected {form}")
        yield key.strip(), text


def changed_settings(assignments: list[str] | None, fleet: int | None = None) -> dict[str, Any]:
    """The settings that `--set` and `--fleet` ask for."""
    changes: dict[str, Any] = {}
    for key, text in pairs("--set", assignments):
        changes[key] = parse_value(text, f"--set {key}={text}")
    if fleet is not None and changes.setdefault("fleet", fleet) != fleet:
        raise InputError(f"--fleet {fleet} and --set fleet={changes['fleet']} disagree")
    return changes


def print_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False))
