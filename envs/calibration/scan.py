"""One pass over trip files: count every row by hour, and set aside those that may be demand."""

import os
import threading
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pyarrow.compute as pc

from envs.calibration.cells import blank_rows, numbers, whole_numbers
from envs.calibration.days import CALENDAR_DAYS, covered_dates, wanted_hours
from envs.calibration.demand import UNKNOWN, ZoneIndex
from envs.calibration.selection import Selection
from envs.calibration.spill import Spill, kept_together
from envs.calibration.tables import Batch, Part, Table
from envs.calibration.times import DAY, MISSING, TimeReader
from envs.calibration.twins import TRIP, trip_keys
from envs.taxi.city import MAX_DURATION

TRIP_ROLES = ("pickup_time", "dropoff_time", "origin", "destination", "fare", "total")
MAX_THREADS = 4
# Longer trips are meters left running.
LONGEST_TRIP_SECONDS = 4 * 3600


class Scan:
    """Which days count is known only after the last file, so all that it keeps is by hour or day.

    hourly_rows: the rows in each hour since 1970. covered: the dates that some file covers.
    dropped_by_day: rows in the chosen hours that did not go to `spill`, by reason, except
    `outside_zones`. unreadable: an example of a time that could not be read, with its place.
    """

    def __init__(self, selection: Selection, zones: ZoneIndex, spill: Spill) -> None:
        self.selection, self.zones, self.spill = selection, zones, spill
        self.hourly_rows = np.zeros(CALENDAR_DAYS * 24, dtype=np.int64)
        self.covered = np.zeros(CALENDAR_DAYS, dtype=bool)
        self.file_rows: list[int] = []
        self.dropped: Counter[str] = Counter()
        self.dropped_by_day = {
            reason: np.zeros(CALENDAR_DAYS, dtype=np.int64)
            for reason in ("outside_hours", "unknown_zone")
        }
        self.unreadable = ""
        self._wanted = wanted_hours(selection)
        self._file_dates = np.zeros(CALENDAR_DAYS, dtype=np.int64)
        self._lock = threading.Lock()

    def read(self, table: Table, times: TimeReader, advance: Callable[[float], None]) -> None:
        """Take in one file, and tell `advance` each share of it that is done."""
        self.file_rows.append(0)
        self._file_dates[:] = 0
        stop = threading.Event()

        def work(part: Part) -> None:
            for batch, share in part():
                if stop.is_set():
                    return
                self._add(batch, table, times)
                advance(share)

        threads = min(MAX_THREADS, os.cpu_count() or 1)
        running: deque[Future[None]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            try:
                for part in table.parts([role for role in TRIP_ROLES if role in table.columns]):
                    running.append(pool.submit(work, part))
                    if len(running) > threads:
                        running.popleft().result()
                for future in running:
                    future.result()
            finally:
                stop.set()
        self.covered |= covered_dates(self._file_dates)

    def _add(self, batch: Batch, table: Table, times: TimeReader) -> None:
        if not len(batch["pickup_time"]):
            return
        pickups = times.seconds(batch["pickup_time"], "pickup_time")
        hours = pickups // 3600
        first = hours.min()
        timed = (
            slice(None) if first > MISSING // 7200 else self._drop_timeless(batch, table, pickups)
        )
        if first < 0 or hours.max() >= len(self._wanted):
            first = hours.clip(0, len(self._wanted) - 1, out=hours).min()
        midnight = first - first % 24
        counts = np.bincount(hours[timed] - midnight)
        daily = np.add.reduceat(counts, np.arange(0, len(counts), 24))
        rows = np.flatnonzero(self._wanted.take(hours))
        trips = self._trips(batch, rows, pickups, table, times) if len(rows) else np.empty(0, TRIP)
        with self._lock:
            self.hourly_rows[midnight : midnight + len(counts)] += counts
            self._file_dates[midnight // 24 : midnight // 24 + len(daily)] += daily
            self.file_rows[-1] += int(daily.sum())
            self.spill.add(trips)

    def _drop_timeless(self, batch: Batch, table: Table, pickups: np.ndarray) -> np.ndarray:
        """Count the rows without a time, but for empty ones, and say which rows have one."""
        timed = pickups > MISSING // 2
        unreadable = pickups < 2 * MISSING
        missing = np.flatnonzero(~timed & ~unreadable)
        filled = ~blank_rows(*(column.take(missing) for column in batch.values()))
        counts = Counter(missing_time=int(filled.sum()), unreadable_time=int(unreadable.sum()))
        with self._lock:
            self.dropped += counts
            self.file_rows[-1] += counts.total()
            if unreadable.any() and not self.unreadable:
                text = batch["pickup_time"][unreadable.argmax()].as_py()
                self.unreadable = f"{table.label('pickup_time')}: '{text:.60}'"
        return timed

    def _trips(
        self, batch: Batch, rows: np.ndarray, pickups: np.ndarray, table: Table, times: TimeReader
    ) -> np.ndarray:
        """Those of `rows`, which are in the chosen hours, that run between chosen zones."""

        def values(role: str) -> np.ndarray:
            return numbers(pc.take(batch[role], rows, boundscheck=False), table, role)

        def drop(reason: str, which: np.ndarray) -> None:
            days = (pickups[rows[which]] - start) // DAY
            with self._lock:
                np.add.at(self.dropped_by_day[reason], days, 1)

        start, step = self.selection.start_hour * 3600, self.selection.step_seconds
        if self.selection.hours * 3600 % step:
            late = (pickups[rows] - start) % DAY >= self.selection.steps * step
            drop("outside_hours", late)
            rows = rows[~late]
        origins, destinations = (
            self.zones(whole_numbers(values(role), table, role))
            for role in ("origin", "destination")
        )
        worse = np.minimum(origins, destinations)
        drop("unknown_zone", np.flatnonzero(worse == UNKNOWN))
        inside = np.flatnonzero(worse >= 0)
        rows = rows.take(inside)
        trips = np.zeros(len(rows), dtype=TRIP)
        if not len(rows):
            return trips

        size = self.zones.size
        pairs = origins.take(inside).astype(np.int64) * size + destinations.take(inside)
        seconds = pickups.take(rows) - start
        trips["day"] = days = seconds // DAY
        trips["cell"] = (seconds - days * DAY) // step * size**2 + pairs
        identity = [seconds * size**2 + pairs]
        if "dropoff_time" in batch:
            dropoffs = pc.take(batch["dropoff_time"], rows, boundscheck=False)
            lasted = times.seconds(dropoffs, "dropoff_time") - start - seconds
            lasted *= lasted > MISSING // 2
            plausible = (lasted > 0) & (lasted <= LONGEST_TRIP_SECONDS)
            trips["duration"] = np.minimum((lasted + step - 1) // step, MAX_DURATION) * plausible
            identity.append(lasted)
        charged: np.ndarray | bool = True
        if "fare" in batch:
            fares = values("fare").astype(float, copy=False)
            charged = _charged(batch, rows, fares, table)
            identity.append(np.rint(np.fmax(np.abs(fares), 0) * 100).view(np.int64))
        trips["source"] = 2 * len(self.file_rows) + charged
        trips["key"] = kept_together(trip_keys(*identity), days)
        return trips


def _charged(batch: Batch, rows: np.ndarray, fares: np.ndarray, table: Table) -> np.ndarray:
    """Which rows are no reversal. A Flex Fare trip has a negative fare and a positive total."""
    charged = ~(fares < 0)
    if "total" in batch and not charged.all():
        totals = pc.take(batch["total"], rows[~charged], boundscheck=False)
        charged[~charged] = numbers(totals, table, "total") > 0
    return charged
