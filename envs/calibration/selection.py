"""The days and hours that a scenario's demand is taken from."""

import calendar
import re
from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from envs.calibration.times import to_day
from envs.errors import InputError

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
WEEKDAY_GROUPS = {"all": "mon-sun", "weekdays": "mon-fri", "weekend": "sat-sun"}
MIN_STEP_SECONDS = 30


@dataclass(frozen=True)
class Selection:
    """`hours` hours from `start_hour`, on some weekdays (Monday is 0) between two dates.

    A window that runs past midnight belongs to the day on which it starts.
    """

    weekdays: tuple[int, ...]
    start_hour: int
    hours: int
    step_seconds: int
    first_date: date
    last_date: date

    @classmethod
    def parse(
        cls, weekdays: str = "tue", hours: str = "8-18", step: float = 3, dates: str | None = None
    ) -> Self:
        start, length = _hours(hours)
        seconds = step * 60
        if not MIN_STEP_SECONDS <= seconds <= length * 3600 or abs(seconds - round(seconds)) > 1e-6:
            raise InputError(
                f"--step-minutes {step:g}: expected whole seconds, from {MIN_STEP_SECONDS / 60:g} "
                f"to the {length * 60} minutes of --hours"
            )
        span = (date.min, date.max) if dates is None else date_range(dates, "--dates")
        return cls(_weekdays(weekdays), start, length, round(seconds), *span)

    @property
    def steps(self) -> int:
        return self.hours * 3600 // self.step_seconds

    @property
    def step_minutes(self) -> float:
        return self.step_seconds / 60

    def within_dates(self, days: np.ndarray) -> np.ndarray:
        """`days` count from 1970-01-01."""
        return (days >= to_day(self.first_date)) & (days <= to_day(self.last_date))

    def on_weekdays(self, days: np.ndarray) -> np.ndarray:
        return np.isin((days + calendar.THURSDAY) % 7, self.weekdays)

    @property
    def weekday_names(self) -> str:
        return (
            "all" if len(self.weekdays) == 7 else ",".join(WEEKDAYS[d][:3] for d in self.weekdays)
        )

    @property
    def clock_range(self) -> str:
        return f"{self.start_hour:02}:00-{(self.start_hour + self.hours - 1) % 24 + 1:02}:00"


def date_range(text: str, flag: str) -> tuple[date, date]:
    """The first and last day of `FIRST:LAST` or `ONE`, each a day, a month or a year."""
    first, colon, last = (part.strip() for part in text.partition(":"))
    try:
        start = _span(first)[0] if first or not colon else date.min
        end = date.max if colon and not last else _span(last or first)[1]
    except ValueError:
        raise InputError(
            f"{flag} {text}: expected FIRST:LAST, such as 2025-07:2025-11, with the year first"
        ) from None
    if start > end:
        raise InputError(f"{flag} {text}: the first date is after the last")
    return start, end


def _span(text: str) -> tuple[date, date]:
    match = re.fullmatch(r"(\d{4})(?:[-/](\d\d?)(?:[-/](\d\d?))?)?", text)
    if match is None:
        raise ValueError(text)
    year, month, day = match.groups()
    start = date(int(year), int(month or 1), int(day or 1))
    if day:
        return start, start
    last_month = int(month or 12)
    return start, date(start.year, last_month, calendar.monthrange(start.year, last_month)[1])


def _hours(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d\d?)(?::00)?\s*[-–]\s*(\d\d?)(?::00)?\s*", text)
    start, end = map(int, match.groups()) if match else (0, 0)
    if start == end or start > 23 or end > 24:
        raise InputError(f"--hours {text}: expected whole hours, such as 8-18, 0-24 or 22-4")
    return start, (end - start) % 24 or 24


def _weekdays(text: str) -> tuple[int, ...]:
    def number(word: str) -> int:
        for day, name in enumerate(WEEKDAYS):
            if len(word.strip()) >= 2 and f"{name}s".startswith(word.strip()):
                return day
        raise InputError(
            f"--weekday {text}: expected days such as tue, sat,sun or mon-thu, "
            f"or one of {', '.join(WEEKDAY_GROUPS)}"
        )

    chosen: set[int] = set()
    for item in text.lower().split(","):
        start, dash, end = WEEKDAY_GROUPS.get(item.strip(), item).partition("-")
        first, last = number(start), number(end if dash else start)
        chosen.update((first + offset) % 7 for offset in range((last - first) % 7 + 1))
    return tuple(sorted(chosen))
