"""Arguments and output that several commands share."""

import json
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


def changed_settings(assignments: list[str] | None, fleet: int | None = None) -> dict[str, Any]:
    """The settings that `--set` and `--fleet` ask for."""
    changes: dict[str, Any] = {}
    for assignment in assignments or []:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip() or not text.strip():
            raise InputError(f"--set {assignment}: expected KEY=VALUE")
        changes[key.strip()] = parse_value(text, f"--set {assignment}")
    if fleet is not None and changes.setdefault("fleet", fleet) != fleet:
        raise InputError(f"--fleet {fleet} and --set fleet={changes['fleet']} disagree")
    return changes


def print_json(document: Any) -> None:
    print(json.dumps(document, allow_nan=False))
