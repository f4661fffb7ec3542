"""Mean demand from trip records."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from envs.calibration.days import CALENDAR_DAYS, choose_days, describe_coverage
from envs.calibration.demand import Demand, ZoneIndex, list_reasons
from envs.calibration.scan import Scan
from envs.calibration.selection import Selection
from envs.calibration.spill import Spill
from envs.calibration.tables import Table
from envs.calibration.times import TimeReader, to_date
from envs.calibration.twins import TRIP, Fate, fates
from envs.errors import InputError
from envs.taxi.city import MAX_DURATION

MAX_STORED_RATES = 4_000_000
FEW_DAYS = 4
FEW_TRIPS_PER_PAIR_AND_HOUR = 5
FEW_TRIPS_PER_STEP = 5
QUIET_SHARE = 0.25
QUIET_FROM_ROWS = 100
UNKNOWN_SHARE = 0.1
REPEATED_SHARE = 0.02

#: Told a file's number and a further share of it that is done.
Progress = Callable[[int, float], None]

log = logging.getLogger("rl_platform")


def demand_from_trips(
    tables: Sequence[Table],
    selection: Selection,
    zones: ZoneIndex,
    *,
    date_order: str | None,
    timezone: str | None,
    with_durations: bool,
    progress: Progress,
) -> Demand:
    with Spill(TRIP) as spill:
        scan = Scan(selection, zones, spill)
        for number, table in enumerate(tables):
            scan.read(table, TimeReader(table, date_order, timezone), partial(progress, number))
        days, window_rows, dropped = choose_days(scan.hourly_rows, scan.covered, selection)
        counts = _Counts(days, selection.steps, zones.size, with_durations)
        for trips in spill.groups():
            counts.add(trips)

    late = Counter({why: int(rows[days].sum()) for why, rows in scan.dropped_by_day.items()})
    late["outside_zones"] = int(window_rows.sum() - late.total() - counts.fates.sum())
    late.update({fate.name.lower(): int(counts.fates[fate]) for fate in Fate})
    repeated = late.pop("repeated")
    used = late.pop("used") + repeated
    dropped += scan.dropped + late
    if not used:
        raise InputError(_why_no_trips(tables, scan, dropped))
    merged = _steps_per_period(selection.steps, zones.size)
    trips = counts.cells.reshape(-1, merged, zones.size, zones.size).sum(axis=1)
    return Demand(
        mean_trips=trips / len(days),
        period_minutes=merged * selection.step_minutes,
        file_rows=scan.file_rows,
        used=used,
        dropped=dropped,
        dates=[to_date(day) for day in days],
        daily_trips=counts.daily.reshape(len(days), -1),
        duration_counts=counts.durations.reshape(*trips.shape[1:], -1) if with_durations else None,
        warnings=_warnings(scan, days, window_rows, used, repeated, dropped),
    )


class _Counts:
    """The trips on `days` in flat tables, by step and pair, day and step, pair and duration."""

    def __init__(self, days: np.ndarray, steps: int, zones: int, with_durations: bool) -> None:
        self.steps, self.pairs = steps, zones**2
        self.fates = np.zeros(len(Fate), dtype=np.int64)
        self.cells = np.zeros(steps * self.pairs, dtype=np.int64)
        self.daily = np.zeros(len(days) * steps, dtype=np.int64)
        self.durations = np.zeros(self.pairs * (MAX_DURATION + 1) * with_durations, dtype=np.int64)
        self._day_starts = np.full(CALENDAR_DAYS, -1)
        self._day_starts[days] = np.arange(len(days)) * steps

    def add(self, trips: np.ndarray) -> None:
        fate = fates(trips)
        day_starts = self._day_starts.take(trips["day"])
        counted = day_starts >= 0
        self.fates += [np.count_nonzero(counted & (fate == kind.value)) for kind in Fate]
        used = counted & ((fate == Fate.USED.value) | (fate == Fate.REPEATED.value))
        cells = np.ascontiguousarray(trips["cell"])[used].astype(np.int64)
        np.add.at(self.cells, cells, 1)
        np.add.at(self.daily, day_starts[used] + cells // self.pairs, 1)
        if len(self.durations):
            bins = cells % self.pairs * (MAX_DURATION + 1) + trips["duration"][used]
            np.add.at(self.durations, bins, 1)


def _steps_per_period(steps: int, zones: int) -> int:
    """1, unless the scenario file would be too large to load quickly."""
    least = math.ceil(steps * zones**2 / MAX_STORED_RATES)
    merged = next(count for count in range(least, steps + 1) if steps % count == 0)
    if merged > 1:
        log.info(f"With {zones} zones, demand is stored as totals over {merged} steps at a time")
    return merged


def _why_no_trips(tables: Sequence[Table], scan: Scan, dropped: Counter[str]) -> str:
    files = f"{tables[0].path}" + (f" and {len(tables) - 1} more" if len(tables) > 1 else "")
    if not dropped:
        return f"{files}: has a header and no rows"
    if scan.unreadable and not scan.covered.any():
        return f"{scan.unreadable} is not a date and time; write times like 2025-07-01 08:30:00"
    return (
        f"{files}: no trips match the zones, --weekday {scan.selection.weekday_names} and the "
        f"hours {scan.selection.clock_range}. The data covers "
        f"{describe_coverage(scan.hourly_rows, scan.covered)}. "
        f"Rows dropped: {list_reasons(dropped)}"
    )


def _warnings(
    scan: Scan,
    days: np.ndarray,
    window_rows: np.ndarray,
    used: int,
    repeated: int,
    dropped: Counter[str],
) -> list[str]:
    selection, warnings = scan.selection, []
    enough = max(
        FEW_TRIPS_PER_STEP * selection.steps,
        FEW_TRIPS_PER_PAIR_AND_HOUR * selection.hours * scan.zones.size**2,
    )
    if used < enough:
        warnings.append(
            f"thin data: {used:,} trips, where these zones and hours call for {enough:,}, so the "
            "rates are noisy; add files or weekdays, or choose fewer zones"
        )
    if len(days) < FEW_DAYS:
        warnings.append(f"thin data: the mean is over only {len(days)} day{'s' * (len(days) > 1)}")
    if len(empty := np.flatnonzero(~window_rows.any(axis=0))):
        hours = ", ".join(str(hour) for hour in (empty + selection.start_hour) % 24)
        warnings.append(
            f"the files have no rows at all in the hours {hours}, which get no demand; "
            "narrow --hours if the files leave them out"
        )
    totals = window_rows.sum(axis=1)
    usual = np.percentile(totals, 75)
    if usual >= QUIET_FROM_ROWS and len(quiet := days[totals < QUIET_SHARE * usual]):
        warnings.append(
            f"{len(quiet)} of the {len(days)} days, first {to_date(quiet[0])}, have under a "
            "quarter of a busy day's rows and lower the mean; check for a missing or sampled file"
        )
    if dropped["unknown_zone"] > UNKNOWN_SHARE * totals.sum():
        warnings.append(
            f"{dropped['unknown_zone'] / totals.sum():.0%} of the rows in the chosen hours have "
            "a zone that is blank or not on the map, so demand is understated"
        )
    if repeated > REPEATED_SHARE * used:
        warnings.append(
            f"{repeated:,} rows repeat another of the same file, and count as separate trips; if "
            "the file joins overlapping exports, give those as separate files"
        )
    if scan.unreadable:
        warnings.append(
            f"{scan.unreadable} is not a date and time; "
            f"rows dropped for this: {dropped['unreadable_time']:,}"
        )
    return warnings
