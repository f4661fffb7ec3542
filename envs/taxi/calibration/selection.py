"""The days and hours that a scenario's demand is taken from."""

import calendar
import math
import re
from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from envs.errors import InputError
from envs.files.times import DAY, to_day

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
WEEKDAY_GROUPS = {"all": "mon-sun", "weekdays": "mon-fri", "weekend": "sat-sun"}
MIN_STEP_SECONDS = 30


@dataclass(frozen=True)
class Selection:
    """`length` seconds from `start` after midnight, on some weekdays (Monday is 0) between dates.

    A window that runs past midnight belongs to the day on which it starts.
    """

    weekdays: tuple[int, ...]
    start: int
    length: int
    step_seconds: int
    first_date: date
    last_date: date

    @classmethod
    def parse(
        cls, weekdays: str = "tue", hours: str = "8-18", step: float = 3, dates: str | None = None
    ) -> Self:
        start, length = _hours(hours)
        seconds = step * 60
        if not MIN_STEP_SECONDS <= seconds <= length or abs(seconds - round(seconds)) > 1e-6:
            raise InputError(
                f"--step-minutes {step:g}: expected whole seconds, from {MIN_STEP_SECONDS / 60:g} "
                f"to the {length // 60} minutes of --hours"
            )
        span = (date.min, date.max) if dates is None else date_range(dates, "--dates")
        return cls(_weekdays(weekdays), start, length, round(seconds), *span)

    @property
    def start_hour(self) -> int:
        return self.start // 3600

    @property
    def hours(self) -> int:
        """How many hours of the clock the window touches."""
        return math.ceil((self.start + self.length) / 3600) - self.start_hour

    @property
    def steps(self) -> int:
        return self.length // self.step_seconds

    @property
    def step_minutes(self) -> float:
        return self.step_seconds / 60

    @property
    def step_middles(self) -> np.ndarray:
        """The middle of each step, in seconds after the first day's midnight."""
        return self.start + (np.arange(self.steps) + 0.5) * self.step_seconds

    def within_dates(self, days: np.ndarray) -> np.ndarray:
        """`days` count from 1970-01-01."""
        return (days >= to_day(self.first_date)) & (days <= to_day(self.last_date))

    def includes(self, days: np.ndarray) -> np.ndarray:
        return self.within_dates(days) & np.isin((days + calendar.THURSDAY) % 7, self.weekdays)

    @property
    def weekday_names(self) -> str:
        return (
            "all" if len(self.weekdays) == 7 else ",".join(WEEKDAYS[d][:3] for d in self.weekdays)
        )

    @property
    def clock_range(self) -> str:
        ends = self.start, (self.start + self.length - 1) % DAY + 1
        return "-".join(f"{end // 3600:02}:{end // 60 % 60:02}" for end in ends)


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
    """The start and the length, in seconds."""
    clock = r"\s*(\d\d?)(?:[:h]([0-5]\d))?\s*"
    match = re.fullmatch(f"{clock}[-–]{clock}", text)
    parts = [int(part or 0) for part in match.groups()] if match else [0] * 4
    start, end = (hour * 3600 + minute * 60 for hour, minute in (parts[:2], parts[2:]))
    if start == end or start >= DAY or end > DAY:
        raise InputError(f"--hours {text}: expected times such as 8-18, 8:30-9:30, 0-24 or 22-4")
    length = (end - start) % DAY or DAY
    if start % 3600 + length > DAY:
        raise InputError(f"--hours {text}: must end by {start // 3600}:00 on the next day")
    return start, length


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
