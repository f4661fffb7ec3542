"""The demand estimated from the files, and the reasons why rows were dropped."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np
from scipy.sparse import csr_array

from envs.taxi.calibration.travel.travel_times import TravelTimes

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
