"""Opening the files to calibrate from, and telling trip records from hourly tables."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from envs.errors import InputError
from envs.files.tables import Roles, Table, open_table, plain_name
from envs.taxi.calibration.columns import (
    COLUMN_HINT,
    COORDINATE_ROLES,
    DEMAND_ROLES,
    ENDS,
    OD_ROLES,
    with_names,
)


def open_sources(
    files: Sequence[Path], names: Mapping[str, str], earlier: Mapping[str, str] | None = None
) -> list[Table]:
    """Check every file's header before any rows are read.

    `names` gives some roles' columns. So do those of `earlier` files, which these need not have.
    """
    # Files may differ, so one without the named column may still have the usual one.
    named = {**(earlier or {}), **names}
    roles = with_names(DEMAND_ROLES, named, keep_usual=True)
    tables = [open_table(file, roles) for file in files]
    for role, name in names.items():
        headers = (column for table in tables for column in table.header)
        if role in roles and plain_name(name) not in map(plain_name, headers):
            raise InputError(
                f"--column {role}={name}: no file has that column; {tables[0].path} has "
                f"{', '.join(tables[0].header):.400}"
            )
    for table in tables:
        if {"pickup_time", "trips"} <= set(table.columns):
            raise InputError(
                f"{table.label('trips')}: counts of trips beside dates are ambiguous; give one row "
                "a trip without this column, or a table of hour, origin, destination and "
                "trips_per_hour"
            )
        table.require(
            roles, *(OD_ROLES if is_hourly(table) else ("pickup_time",)), hint=COLUMN_HINT
        )
        _choose_places(table, roles, named)
        if is_hourly(table) != is_hourly(tables[0]):
            raise InputError(
                f"{tables[0].path} and {table.path}: one holds trips and the other is an hourly "
                "table; give files of one kind"
            )
    return tables


def is_hourly(table: Table) -> bool:
    return "pickup_time" not in table.columns and bool({"hour", "trips"} & set(table.columns))


def has_coordinates(table: Table) -> bool:
    """Whether the zones of an opened table are to be found from its coordinates."""
    return "origin_lon" in table.columns


def _choose_places(table: Table, roles: Roles, named: Mapping[str, str]) -> None:
    """Keep the columns of zone ids or those of coordinates. Ids win unless the user named these."""
    present = table.columns.keys()
    asked = bool(named.keys() & COORDINATE_ROLES) and present >= {*COORDINATE_ROLES}
    needed = present & COORDINATE_ROLES and not present >= {*ENDS}
    located = (asked or needed) and not is_hourly(table)
    kept, unused = (COORDINATE_ROLES, ENDS) if located else (ENDS, COORDINATE_ROLES)
    table.require(roles, *kept, hint=COLUMN_HINT)
    for role in unused:
        table.columns.pop(role, None)
