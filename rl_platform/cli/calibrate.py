"""`calibrate`: from trip records to a taxi scenario."""

import re
import shlex
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from envs.errors import InputError, unknown_name
from rl_platform.cli.options import FleetOption, JsonOption, SetOption, changed_settings, print_json
from rl_platform.cli.transfers import Transfers
from rl_platform.console import notes, out

if TYPE_CHECKING:
    from envs.calibration.zones import ZoneMap

REPORTED = ("rows", "trips_used", "days", "dropped", "trips_per_day", "warnings")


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
    from envs.calibration import calibrate as steps
    from envs.calibration.download import TLC_SOURCE, fetch, monthly_names
    from envs.calibration.output import check_target, write_scenario
    from envs.calibration.selection import Selection, date_range
    from envs.calibration.sources import list_files

    if not paths and not download:
        raise InputError("give trip files, or months to fetch such as --download 2025-07:2025-11")
    if service and not download:
        raise InputError("--service chooses what --download fetches; give both")
    files = list_files(paths or [])
    check_target(target, [*files, *filter(None, (zone_map, adjacency))], overwrite)
    months = (
        monthly_names(*date_range(download, "--download"), service or "yellow") if download else []
    )
    columns = _columns(column or [])
    city = _zone_map(zone_map, adjacency, columns)
    recipe = steps.Recipe(
        zone_map=city,
        zones=_zones(zones, borough, city, whole_map=zone_map is not None),
        selection=Selection.parse(
            weekday or "tue", hours, step_minutes, dates or (None if files else download)
        ),
        scale=scale,
        observed_durations=durations == Durations.OBSERVED,
        speed=speed,
        columns=columns,
        date_order=date_order,
        timezone=timezone,
        settings=changed_settings(assignments, fleet),
    )
    with Transfers() as shown:
        files += [fetch(name, shown.download(name)) for name in months]
        result = steps.calibrate(files, recipe, shown.reading(files))
    provenance = result.provenance
    if "weekdays" not in provenance and (weekday or dates):
        notes.print("An hourly table has no dates, so --weekday and --dates do not apply")
    if source or not paths:
        provenance["source"] = source or f"{TLC_SOURCE}: {service or 'yellow'}, {download}"
    about = f"Taxi pricing and dispatch in {len(recipe.zones)} zones, {provenance['hours']}"
    write_scenario(target, result, description or about)

    for warning in provenance["warnings"]:
        notes.print(f"warning: {warning}")
    summary = {
        "scenario": str(target),
        "zones": list(recipe.zones),
        "steps": result.city.steps,
        "fleet": result.settings.fleet,
    }
    if as_json:
        print_json(summary | {key: provenance[key] for key in REPORTED})
    else:
        _print_summary(summary | provenance)


def _columns(assignments: list[str]) -> dict[str, str]:
    from envs.calibration.columns import DEMAND_ROLES, ZONE_ROLES

    roles, columns = [*DEMAND_ROLES, *ZONE_ROLES], {}
    for assignment in assignments:
        role, _, name = (part.strip() for part in assignment.partition("="))
        if not name:
            raise InputError(f"--column {assignment}: expected ROLE=NAME, such as origin=from_zone")
        if role.lower() not in roles:
            raise InputError(f"--column {assignment}: {unknown_name('role', role, roles)}")
        columns[role.lower()] = name
    return columns


def _zone_map(path: Path | None, adjacency: Path | None, columns: dict[str, str]) -> "ZoneMap":
    from envs.calibration.zones import ZoneMap

    if path is None:
        if adjacency is not None:
            raise InputError("--adjacency lists the adjacent pairs of a --zone-map; give both")
        return ZoneMap.tlc()
    from envs.calibration.zone_files import read_zone_map

    return read_zone_map(path, adjacency, columns)


def _zones(text: str | None, borough: str | None, city: "ZoneMap", whole_map: bool) -> list[int]:
    from envs.scenario import bundled_scenarios, load_scenario

    if text and borough:
        raise InputError("give --zones or --borough, not both")
    if not text:
        if not (borough or whole_map):
            raise InputError("choose the zones: --zones 161,162,163,164 or --borough Manhattan")
        return city.connected_zones(borough.split(",") if borough else [])
    words = re.findall(r"[^\s,;]+", text)
    if words and all(re.fullmatch(r"\d{1,16}", word) for word in words):
        ids = [int(word) for word in words]
        if len(set(ids)) < len(ids):
            raise InputError(f"--zones {text:.200}: zone {max(ids, key=ids.count)} is listed twice")
        return ids
    if text.lower() in bundled_scenarios() or (len(text) < 256 and Path(text).is_file()):
        model = load_scenario(text).model
        if hasattr(model, "city"):
            return list(model.city.zones)
    raise InputError(f"--zones {text:.200}: expected ids such as 161,162, or a taxi scenario")


def _print_summary(result: dict[str, Any]) -> None:
    lines = [f"{result['rows']:>13,} rows", f"{result['trips_used']:>13,} used"]
    lines += [f"{count:>13,} dropped: {reason}" for reason, count in result["dropped"].items()]
    if "weekdays" in result:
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
