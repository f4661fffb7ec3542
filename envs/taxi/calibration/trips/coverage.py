"""Which days the files really cover, judged from their rows per hour in all zones."""

from collections import Counter

import numpy as np

from envs.files.times import to_date
from envs.taxi.calibration.selection import Selection

#: Days are counted from 1970 to the end of 2099. Rows on the first and the last are strays.
CALENDAR_DAYS = 47_482
COVERED_SHARE = 0.1
LEAST_SHARE = 0.01
FAR_DAYS = 31
FAR_SHARE = 0.05
GAP_SHARE = 0.1
GAP_ROWS = 40


def covered_dates(rows: np.ndarray) -> np.ndarray:
    """Which dates one file covers, from its `rows` on each date. The others are strays.

    A date is covered if it has a tenth of the rows of the file's typical date. So is one with a
    tenth of a covered neighbour's, down to a hundredth of the typical: demand can collapse, as in
    March 2020. A small group of dates far from the rest must be nearly as busy as they are.
    """
    covered = np.zeros(len(rows), dtype=bool)
    dates = np.flatnonzero(rows[1:-1]) + 1
    if not len(dates):
        return covered
    counts = rows[dates]
    ranked = np.sort(counts)
    # The median row's date, which any number of thin strays leaves alone.
    typical = ranked[np.searchsorted(ranked.cumsum(), counts.sum() / 2)]
    group = np.cumsum(np.diff(dates, prepend=dates[0]) > FAR_DAYS)
    group_rows = np.bincount(group, counts)
    far = group_rows[group] < FAR_SHARE * group_rows.max()
    covered[dates] = counts >= np.where(far, max(typical / 2, 3), COVERED_SHARE * typical)
    for side in (-1, 1):
        for date in dates[counts >= LEAST_SHARE * typical][::-side]:
            covered[date] |= (
                covered[date + side] and rows[date] >= COVERED_SHARE * rows[date + side]
            )
    return covered


def wanted_hours(selection: Selection) -> np.ndarray:
    """Whether each hour since 1970 is in the selection, bool [CALENDAR_DAYS * 24]."""
    days = np.arange(CALENDAR_DAYS)
    wanted = np.zeros((CALENDAR_DAYS, 24), dtype=bool)
    wanted[:, : selection.hours] = selection.includes(days)[:, None]
    wanted[[0, -2, -1]] = False
    return np.roll(wanted.ravel(), selection.start_hour)


def choose_days(
    hourly_rows: np.ndarray, covered: np.ndarray, selection: Selection
) -> tuple[np.ndarray, np.ndarray, Counter[str]]:
    """The days to average over, their rows by hour of the window, and the other rows by reason.

    hourly_rows: [CALENDAR_DAYS * 24]. covered: bool [CALENDAR_DAYS], the dates of any file.
    """
    dates = np.flatnonzero(covered)
    days = np.union1d(dates - 1, dates)
    hours = days[:, None] * 24 + selection.start_hour + np.arange(24)
    known = covered[hours // 24]
    rows = hourly_rows[hours] * known
    window = rows[:, : selection.hours]

    used = selection.includes(days) & known[:, : selection.hours].all(axis=1)
    used[used] = ~_has_gap(rows[used], selection.hours)
    # The small hours belong to the window of the day before, but read best under their own date.
    own_date = np.where(np.arange(24) < selection.hours, days[:, None], hours // 24)
    in_range, chosen = selection.within_dates(own_date), selection.includes(own_date)
    dropped = {
        "stray_date": hourly_rows.sum() - rows.sum(),
        "outside_dates": rows[~in_range].sum(),
        "other_weekday": rows[in_range & ~chosen].sum(),
        "outside_hours": (rows * chosen)[:, selection.hours :].sum(),
        "partial_day": window[chosen[:, 0] & ~used].sum(),
    }
    return days[used], window[used], Counter({why: int(count) for why, count in dropped.items()})


def describe_coverage(hourly_rows: np.ndarray, covered: np.ndarray) -> str:
    """The first and last hour with data, for messages."""
    hours = np.flatnonzero(hourly_rows * np.repeat(covered, 24))
    if not len(hours):
        return "no dates"
    first, last = (f"{to_date(hour // 24):%a %Y-%m-%d} {hour % 24:02}" for hour in hours[[0, -1]])
    return f"{first}:00 to {last}:59"


def _has_gap(rows: np.ndarray, window_hours: int) -> np.ndarray:
    """Which days of `rows` [days, 24] have more empty hours in the window than noise explains."""
    if not len(rows):
        return np.zeros(0, dtype=bool)
    usual, empty = np.median(rows, axis=0), rows == 0
    # A day from a sampled file has fewer rows to miss.
    level = np.minimum((rows.sum(axis=1) + 1) / (~empty @ usual + 1), 1)
    missed = empty[:, :window_hours] @ usual[:window_hours]
    return (missed * level >= GAP_ROWS) & (missed > GAP_SHARE * usual[:window_hours].sum())
