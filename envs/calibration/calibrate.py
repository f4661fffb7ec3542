"""The steps of a calibration, from files and choices to a scenario."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from envs.calibration.columns import COLUMN_HINT, DEMAND_ROLES
from envs.calibration.demand import Demand, ZoneIndex, by_reason
from envs.calibration.durations import graph_durations, observed_durations
from envs.calibration.od_tables import demand_from_od_tables
from envs.calibration.selection import Selection
from envs.calibration.sources import is_hourly, open_sources
from envs.calibration.tables import Table
from envs.calibration.times import check_timezone
from envs.calibration.trips import Progress, demand_from_trips
from envs.calibration.zones import ZoneMap
from envs.errors import InputError
from envs.taxi.city import MAX_RATE_ENTRIES, MAX_ZONES, City
from envs.taxi.settings import TaxiSettings

#: The step for which the default fare and cost per step are meant.
DEFAULT_STEP_MINUTES = 3.0
MAX_PRICE_RANK = 10
MAX_SCALE = 1e6
PERCENTS = (10, 25, 50, 75, 90)
DIGITS = 6


@dataclass(frozen=True)
class Recipe:
    """Every choice of a calibration, checked before any file is read or fetched.

    scale: multiplies the trips, for a sample. speed: in km/h, for durations from the zone graph.
    columns: the files' own column for a role. settings: changes to the scenario's settings.
    """

    zone_map: ZoneMap
    zones: Sequence[int]
    selection: Selection
    scale: float = 1.0
    observed_durations: bool = False
    speed: float = 20.0
    columns: Mapping[str, str] = field(default_factory=dict)
    date_order: str | None = None
    timezone: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        size, steps = len(self.zones), self.selection.steps
        if size > MAX_ZONES or steps * size**2 > MAX_RATE_ENTRIES:
            raise InputError(
                f"{size:,} zones and {steps:,} steps: the limits are {MAX_ZONES} zones, and "
                f"{MAX_RATE_ENTRIES:,} for steps x zones x zones"
            )
        self.zone_map.positions(self.zones)
        if not 0 < self.scale <= MAX_SCALE:
            raise InputError(f"--scale {self.scale:g}: expected above 0, up to {MAX_SCALE:,.0f}")
        if not 0 < self.speed < math.inf:
            raise InputError(f"--speed {self.speed:g}: expected km/h above 0")
        check_timezone(self.timezone)
        if (horizon := self.scenario_settings(fleet=1).horizon) > steps:
            raise InputError(f"--set horizon={horizon}: the hours hold only {steps} steps")
        if not self.observed_durations:
            self.durations(None)

    def scenario_settings(self, fleet: int) -> TaxiSettings:
        defaults = TaxiSettings.parse({}, "defaults")
        stretch = self.selection.step_minutes / DEFAULT_STEP_MINUTES
        fitted = {
            "fleet": fleet,
            "horizon": self.selection.steps,
            "price_rank": min(len(self.zones), MAX_PRICE_RANK),
            "fare_per_step": round(defaults.fare_per_step * stretch, DIGITS),
            "cost_per_step": round(defaults.cost_per_step * stretch, DIGITS),
        }
        return TaxiSettings.parse({**fitted, **self.settings}, "--set")

    def durations(self, trips_by_duration: np.ndarray | None) -> np.ndarray:
        km = self.zone_map.distances_km(self.zones)
        if trips_by_duration is None:
            return graph_durations(km, self.speed * self.selection.step_minutes / 60, self.zones)
        return observed_durations(trips_by_duration, km, self.zones)


@dataclass(frozen=True)
class Calibration:
    city: City
    settings: TaxiSettings
    provenance: dict[str, Any]


def calibrate(
    files: Sequence[Path], recipe: Recipe, progress: Progress = lambda number, share: None
) -> Calibration:
    """The city stores the plain mean over days; its `base_rates` apply the Gaussian filter."""
    tables = open_sources(files, recipe.columns)
    demand = _read_demand(tables, recipe, progress)
    zone_map, positions = recipe.zone_map, recipe.zone_map.positions(recipe.zones)
    mean_trips = (demand.mean_trips * recipe.scale).round(DIGITS)
    if not 0 < mean_trips.max() <= 1e9:
        raise InputError(f"--scale {recipe.scale:g}: leaves no trips, or over a billion a step")
    city = City(
        zones=tuple(recipe.zones),
        names=tuple(zone_map.names[position] for position in positions),
        centroids_km=zone_map.centroids_km[positions],
        adjacency=zone_map.adjacency[np.ix_(positions, positions)],
        durations=recipe.durations(demand.duration_counts),
        start_hour=float(recipe.selection.start_hour),
        step_minutes=recipe.selection.step_minutes,
        period_minutes=demand.period_minutes,
        mean_trips=mean_trips,
    )
    settings = recipe.scenario_settings(_busy_taxis(city))
    return Calibration(city, settings, _provenance(files, recipe, demand, city))


def _read_demand(tables: Sequence[Table], recipe: Recipe, progress: Progress) -> Demand:
    zones = ZoneIndex(recipe.zone_map, recipe.zones)
    if is_hourly(tables[0]):
        if recipe.observed_durations:
            raise InputError(f"{tables[0].path}: an hourly table has no durations to observe")
        return demand_from_od_tables(tables, recipe.selection, zones)
    for table in tables if recipe.observed_durations else ():
        table.require(DEMAND_ROLES, "dropoff_time", hint=COLUMN_HINT)
    return demand_from_trips(
        tables,
        recipe.selection,
        zones,
        date_order=recipe.date_order,
        timezone=recipe.timezone,
        with_durations=recipe.observed_durations,
        progress=progress,
    )


def _busy_taxis(city: City) -> int:
    """The taxis that serving every trip would keep busy on average, and at least one a zone."""
    taxi_steps = (city.mean_trips.sum(axis=0) * (city.durations + 1)).sum()
    return min(max(math.ceil(taxi_steps / city.steps), len(city.zones)), 1_000_000)


def _provenance(
    files: Sequence[Path], recipe: Recipe, demand: Demand, city: City
) -> dict[str, Any]:
    kind = "Trip records" if demand.dates else "An hourly origin-destination table"
    more = f" and {len(files) - 1} more" if len(files) > 1 else ""
    idle = np.array(city.zones)[city.mean_trips.sum(axis=(0, 2)) == 0]
    warnings = list(demand.warnings)
    if len(idle):
        warnings.append(f"no trips start in these zones: {', '.join(map(str, idle))}")
    provenance = {
        "source": f"{kind}: {files[0].name}{more}",
        "files": [
            {"name": file.name, "rows": rows}
            for file, rows in zip(files, demand.file_rows, strict=True)
        ],
        "zone_map": recipe.zone_map.source,
        "hours": recipe.selection.clock_range,
        "scale": recipe.scale,
        "durations": "observed" if recipe.observed_durations else f"graph, {recipe.speed:g} km/h",
        "rows": sum(demand.file_rows),
        "trips_used": demand.used,
        "dropped": by_reason(demand.dropped),
        "days": len(demand.dates) or 1,
        "trips_per_day": round(float(city.mean_trips.sum()), 2),
        "warnings": warnings,
    }
    if demand.daily_trips is None:
        return provenance
    levels = (np.percentile(demand.daily_trips, PERCENTS, axis=0) * recipe.scale).round(3)
    return provenance | {
        "weekdays": recipe.selection.weekday_names,
        "first_day": demand.dates[0].isoformat(),
        "last_day": demand.dates[-1].isoformat(),
        "demand_percentiles": {
            f"p{p}": row for p, row in zip(PERCENTS, levels.tolist(), strict=True)
        },
    }
