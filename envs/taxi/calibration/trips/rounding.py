"""Times that a city rounded before it published them, and spreading them out again."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from envs.files.times import DAY, MISSING, TimeReader
from envs.taxi.calibration.trips.duplicates import copy_numbers, trip_keys
from envs.taxi.calibration.trips.reading import ReadingOptions

#: What times may be rounded to, in seconds.
UNITS = (3600, 1800, 900, 600, 300, 60)
ROUND_SHARE = 0.98
LEAST_ROWS = 20
#: The first rows of a sorted file can all be on the hour, though it is rounded to the quarter.
ENOUGH_CLOCK_TIMES = 8

log = logging.getLogger("rl_platform")


@dataclass(frozen=True)
class Rounding:
    """A time stands for the `unit` seconds from `lead` before it. Exact times have a unit of 0."""

    unit: int = 0
    lead: int = 0


def find_rounding(times: TimeReader, reading: ReadingOptions) -> Rounding:
    """The rounding of one file's pickups, unless it is too fine to move any to another step."""
    if reading.stored.rounding == "off":
        return Rounding()
    by_clock, selection = np.zeros(DAY, dtype=np.int64), reading.selection
    for batch in times.table.batches(["pickup_time"]):
        seconds = times.seconds(batch["pickup_time"], "pickup_time")
        by_clock += np.bincount(seconds[seconds > MISSING // 2] % DAY, minlength=DAY)
        if np.count_nonzero(by_clock) >= ENOUGH_CLOCK_TIMES:
            break
    # Dates without times look like midnights.
    telling = by_clock[1:].any() and by_clock.sum() >= LEAST_ROWS
    known = reading.stored.rounded
    units = [known] * bool(known) + list(UNITS) * bool(telling)
    unit = next((u for u in units if by_clock[::u].sum() >= ROUND_SHARE * by_clock.sum() > 0), 0)
    lead = unit // 2 if reading.stored.rounding == "nearest" else 0
    if not unit or not (lead or selection.step_seconds % unit or selection.start % unit):
        return Rounding()
    log.info(
        f"{times.table.label('pickup_time')}: rounded to {unit // 60} min, so each trip is spread "
        f"over as long {'around' if lead else 'after'} its time; see --rounding"
    )
    return Rounding(unit, lead)


def spread(
    seconds: np.ndarray, trips: np.ndarray, used: np.ndarray, roundings: Sequence[Rounding]
) -> np.ndarray:
    """Move the rounded `seconds` of the `used` trips, and return those rows.

    A trip's time is uniform, by a hash of the trip and of which copy of it this is. So the order of
    rows and files does not matter. `trips` must hold every row of their keys.
    """
    files = trips["source"] // 2 - 1
    units, leads = np.array([(r.unit, r.lead) for r in roundings]).T[:, files]
    rows = np.flatnonzero(used & (units > 0) & (seconds % np.maximum(units, 1) == 0))
    rows = rows[trips["key"][rows].argsort()]
    keys = trips["key"][rows]
    draws = (trip_keys(keys, copy_numbers(keys)) >> 32).astype(np.int64)
    seconds[rows] += (draws * units[rows] >> 32) - leads[rows]
    return rows
