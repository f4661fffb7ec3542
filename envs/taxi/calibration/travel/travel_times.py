"""How long recorded trips took, by pair of zones and time of day."""

from functools import reduce
from operator import add

import numpy as np

from envs.errors import InputError
from envs.files.tables import Table
from envs.taxi.calibration.columns import COLUMN_HINT, DEMAND_ROLES
from envs.taxi.calibration.selection import Selection
from envs.taxi.calibration.sparse_counts import SparseCounts
from envs.taxi.city import MAX_DURATION

#: The bins' upper ends, in steps. Each whole step is one, so that a median is rounded up exactly.
BIN_ENDS = np.r_[0.125:5:0.125, 5:10:0.25, 10:20:0.5, 20 : MAX_DURATION + 2]
BIN_MIDDLES = BIN_ENDS - np.diff(BIN_ENDS, prepend=0) / 2
#: A shorter window has its travel times by the quarter of an hour, and not by the hour.
SHORT_SECONDS = 3 * 3600
LEAST_IN_PERIOD = 30


def check_timed(table: Table, rounded: int, selection: Selection) -> None:
    """Refuse a file that does not show how long its trips took."""
    if "trip_seconds" in table.columns:
        return
    table.require(DEMAND_ROLES, "dropoff_time", hint=COLUMN_HINT)
    if rounded > max(selection.step_seconds, 60):
        raise InputError(
            f"{table.label('pickup_time')}: times that are rounded to {rounded // 60} minutes do "
            "not show durations; name a column with --column trip_seconds=NAME, or give --routes"
        )


class TravelTimes:
    """A histogram of the trips' durations, for each period and pair of zones.

    periods: int [steps], the hour or the quarter of an hour that each step's middle is in, from 0.
    """

    def __init__(self, selection: Selection, zones: int) -> None:
        self.step_seconds, self.zones = selection.step_seconds, zones
        length = 900 if selection.length < SHORT_SECONDS else 3600
        self.periods = np.unique(selection.step_middles // length, return_inverse=True)[1]
        self._histogram = SparseCounts((self.periods[-1] + 1) * zones**2, len(BIN_ENDS))
        self._bins = np.searchsorted(BIN_ENDS[:-1], np.arange(2**16) / self.step_seconds)

    def add(self, steps: np.ndarray, pairs: np.ndarray, seconds: np.ndarray) -> None:
        """seconds: uint16. Trips that took 0 are skipped."""
        rows, timed = self.periods.take(steps) * self.zones**2 + pairs, seconds > 0
        self._histogram.add(rows[timed], self._bins.take(seconds[timed]))

    def medians(self, period: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's median in steps, NaN if there is none, and its trips. Both are [M, M]."""
        pairs, steps, trips = self._cells(period)
        so_far = np.cumsum(trips)
        totals = np.bincount(pairs, trips, self.zones**2)
        middles = (np.cumsum(totals) - totals / 2)[totals > 0]
        medians = np.full(len(totals), np.nan)
        medians[totals > 0] = steps[np.searchsorted(so_far, middles)]
        return medians.reshape(self.zones, -1), totals.reshape(self.zones, -1)

    def by_step(self, usual: np.ndarray) -> np.ndarray:
        """The unrounded steps of a trip that starts in each step, [steps, M, M].

        A pair with few trips in a period takes its `usual` time, slowed as the whole city's are.
        """
        periods = []
        for period in range(self.periods[-1] + 1):
            medians, trips = self.medians(period)
            slowed = usual * self._slowdown(period, usual)
            periods.append(np.where(trips >= LEAST_IN_PERIOD, medians, slowed))
        return np.array(periods)[self.periods]

    def _slowdown(self, period: int, usual: np.ndarray) -> float:
        """The median, over the period's trips between zones, of their time over the usual."""
        pairs, steps, trips = self._cells(period)
        between = pairs % (self.zones + 1) > 0
        if trips[between].sum() < LEAST_IN_PERIOD:
            return 1.0
        ratios = steps[between] / usual.ravel()[pairs[between]]
        return float(np.quantile(ratios, 0.5, weights=trips[between], method="inverted_cdf"))

    def _cells(self, period: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pairs, the steps that they took and the trips that did, sorted in that order."""
        table, pairs = self._histogram.table(), self.zones**2
        chosen = range(self.periods[-1] + 1) if period is None else [period]
        cells = reduce(add, (table[at * pairs : (at + 1) * pairs] for at in chosen)).tocoo()
        return cells.row, BIN_MIDDLES[cells.col], cells.data
