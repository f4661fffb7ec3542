"""What calibration learns from its files, and the zones that it looks at."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np
from scipy.sparse import csr_array

from envs.calibration.travel_times import TravelTimes

UNKNOWN, OUTSIDE = -2, -1
LOOKUP_IDS = 2**20
#: Why a row is dropped. It counts under the first reason that applies.
REASONS = (
    *("missing_time", "unreadable_time", "stray_date", "outside_dates", "other_weekday"),
    *("outside_hours", "partial_day", "unknown_zone", "outside_zones"),
    *("duplicate", "negative_fare", "reversed"),
)


@dataclass(frozen=True)
class Demand:
    """mean_trips: [periods, M, M], on a mean day. file_rows: the rows of each file.

    Trip records also give their `dates`, `daily_trips` [days, steps], the seconds to which their
    times are `rounded` (0 if they are not) and the `date_order` that they showed. If asked, they
    give `daily_cells` [days, steps x M x M] and the trips' `travel_times`.
    """

    mean_trips: np.ndarray
    period_minutes: float
    file_rows: list[int]
    used: int
    dropped: Counter[str]
    dates: Sequence[date] = ()
    daily_trips: np.ndarray | None = None
    rounded: int = 0
    date_order: str | None = None
    daily_cells: csr_array | None = None
    travel_times: TravelTimes | None = None
    warnings: list[str] = field(default_factory=list)


def by_reason(dropped: Counter[str]) -> dict[str, int]:
    return {reason: int(dropped[reason]) for reason in REASONS if dropped[reason]}


def list_reasons(dropped: Counter[str]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in by_reason(dropped).items())


class ZoneIndex:
    """Turns zone ids into positions among the chosen zones, or `OUTSIDE` them, or `UNKNOWN`."""

    def __init__(self, known: Sequence[int], chosen: Sequence[int]) -> None:
        self.size = len(chosen)
        self._ids = np.sort(known)
        self._positions = np.full(len(self._ids), OUTSIDE, dtype=np.int16)
        self._positions[np.searchsorted(self._ids, chosen)] = np.arange(self.size)
        self._table = None
        if self._ids[-1] < LOOKUP_IDS:
            self._table = self._search(np.arange(-1, self._ids[-1] + 2))

    def __call__(self, ids: np.ndarray) -> np.ndarray:
        if self._table is None:
            return self._search(ids)
        return self._table.take(np.add(ids, 1, dtype=np.int64, casting="unsafe"), mode="clip")

    def _search(self, ids: np.ndarray) -> np.ndarray:
        nearest = np.searchsorted(self._ids, ids).clip(max=len(self._ids) - 1)
        return np.where(self._ids[nearest] == ids, self._positions[nearest], np.int16(UNKNOWN))
