"""`calibrate`: from trip records to a taxi scenario."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from envs.errors import InputError
from rl_platform.cli.options import FleetOption, JsonOption, SetOption, changed_settings, print_json
from rl_platform.console import out


class Durations(StrEnum):
    GRAPH = "graph"
    OBSERVED = "observed"


class DateOrder(StrEnum):
    MDY = "mdy"
    DMY = "dmy"


def _option(metavar: str, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text)


def calibrate(
    target: Annotated[Path, _option("SCENARIO", "The file to write: .json or .json.gz.", "--out")],
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FILE...", help="Trip records or hourly tables: Parquet or CSV."),
    ] = None,
    zones: Annotated[
        str | None, _option("IDS", "Zone ids such as 161,162, or a scenario to take them from.")
    ] = None,
    borough: Annotated[str | None, _option("NAMES", "The connected zones of boroughs.")] = None,
    weekday: Annotated[
        str | None, _option("DAYS", "Such as sat,sun or mon-fri, or all.  [default: tue]")
    ] = None,
    hours: Annotated[str, _option("FROM-TO", "Whole hours; 22-4 runs past midnight.")] = "8-18",
    dates: Annotated[str | None, _option("FIRST:LAST", "Such as 2025-07-01:2025-11-30.")] = None,
    step_minutes: Annotated[float, _option("MINUTES", "The length of a step.")] = 3.0,
    scale: Annotated[float, _option("FACTOR", "Multiplies demand: 100 for a 1% sample.")] = 1.0,
    durations: Annotated[
        Durations, typer.Option(case_sensitive=False, help="From the zone graph or from the trips.")
    ] = Durations.GRAPH,
    speed: Annotated[float, _option("KM/H", "The speed on the zone graph.")] = 20.0,
    download: Annotated[
        str | None, _option("FIRST:LAST", "Fetch the TLC's files for months: 2025-07:2025-11.")
    ] = None,
    service: Annotated[
        str | None, _option("NAMES", "What to fetch: yellow, green, fhv, fhvhv.  [default: yellow]")
    ] = None,
    zone_map: Annotated[
        Path | None, _option("FILE", "Another city's zones: a shapefile or a table of centroids.")
    ] = None,
    adjacency: Annotated[Path | None, _option("FILE", "The adjacent pairs of --zone-map.")] = None,
    column: Annotated[
        list[str] | None, _option("ROLE=NAME", "The files' column for a role. May be repeated.")
    ] = None,
    date_order: Annotated[
        DateOrder | None, typer.Option(case_sensitive=False, help="How to read 01/02/2025.")
    ] = None,
    timezone: Annotated[str | None, _option("NAME", "The city's, for times marked as UTC.")] = None,
    description: Annotated[str | None, _option("TEXT", "One line on the scenario.")] = None,
    source: Annotated[str | None, _option("TEXT", "Where the data came from.")] = None,
    fleet: FleetOption = None,
    assignments: SetOption = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Make a taxi scenario from trip records or from an hourly origin-destination table."""
    from rl_platform.taxi.calibrating import calibrate as make_scenario

    result = make_scenario(
        paths or [],
        out=target,
        zones=zones,
        borough=borough,
        weekday=weekday,
        hours=hours,
        dates=dates,
        step_minutes=step_minutes,
        scale=scale,
        durations=durations.value,
        speed=speed,
        download=download,
        service=service,
        zone_map=zone_map,
        adjacency=adjacency,
        columns=_columns(column or []),
        date_order=date_order and date_order.value,
        timezone=timezone,
        description=description,
        source=source,
        settings=changed_settings(assignments, fleet),
        overwrite=overwrite,
    )
    if as_json:
        print_json(result)
    else:
        _print_summary(result)


def _columns(assignments: list[str]) -> dict[str, str]:
    columns = {}
    for assignment in assignments:
        role, _, name = (part.strip() for part in assignment.partition("="))
        if not name:
            raise InputError(f"--column {assignment}: expected ROLE=NAME, such as origin=from_zone")
        columns[role.lower()] = name
    return columns


def _print_summary(result: dict[str, Any]) -> None:
    lines = [f"{result['rows']:>13,} rows", f"{result['trips_used']:>13,} used"]
    lines += [f"{count:>13,} dropped: {reason}" for reason, count in result["dropped"].items()]
    if result["weekdays"]:
        lines.append(
            f"Days: {result['days']:,} ({result['weekdays']}), "
            f"from {result['first_day']} to {result['last_day']}"
        )
    lines += [
        f"Demand: {result['trips_per_day']:,.1f} trips a day in {len(result['zones'])} zones, "
        f"{result['hours']}, {result['steps']} steps",
        f"Wrote {result['scenario']}, with a fleet of {result['fleet']:,}. Next: "
        f"rl-platform evaluate {shlex.quote(result['scenario'])} --method fluid",
    ]
    out.print("\n".join(lines), soft_wrap=True)
