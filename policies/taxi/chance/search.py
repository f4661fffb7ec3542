"""The search for zone values that make the bound small, by L-BFGS on a smoothed estimate of it.

The variables are rents: what an idle taxi is worth beyond one that gets no rider. Zone values
follow from them backwards in time. The slope in a rent is the taxis that reach the zone, which
follow forwards, less those that it would hire at that rent.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.optimize import minimize
from scipy.special import expit

from policies.taxi.chance.certificate import drive_worths, opening, tariff_of
from policies.taxi.chance.crowding import Tariff, Zone, by_duration, crowding_table, share_out
from policies.taxi.dual import Market

#: A search covers the steps until this share of the weight is left.
SEARCHED_WEIGHT = 0.01
#: A number of taxis ends the soft maximum once it is this many temperatures below the best.
SOFT_RANGE = 5.0
#: Rents fall no lower than exp of this. Their barrier goes on as the line that it has become.
LOWEST = -40.0


class Stage(NamedTuple):
    """The temperatures of the maxima over taxis and empty drives, in typical fares."""

    hiring: float
    driving: float
    evaluations: int


class Flows(NamedTuple):
    """What a search fills in, [T, M]. The `rides` and `shares` of empty drives are [T, M, M].

    hired, spare: the taxis that a zone has a use for at its rent, and those beyond.
    rows, fullness: of the best number of taxis, where the next evaluation starts.
    """

    values: np.ndarray
    hired: np.ndarray
    spare: np.ndarray
    rides: np.ndarray
    shares: np.ndarray
    rows: np.ndarray
    fullness: np.ndarray


def searched_steps(market: Market) -> int:
    steps = math.ceil(math.log(SEARCHED_WEIGHT, market.discount)) + 1
    return min(steps, len(market.base_rates))


def busy_taxis(market: Market) -> float:
    """About how many taxis find a rider in one zone and step."""
    zones = len(market.durations)
    return min(market.base_rates[: searched_steps(market)].sum(axis=2).mean(), market.fleet / zones)


class Search:
    """Improves `values` [T, M] over a stretch of steps at a time. Later ones stay as they are."""

    def __init__(self, market: Market, values: np.ndarray) -> None:
        self._market = market
        rates = market.base_rates
        self._pairs = by_duration(market.durations)
        self._fare = market.fixed_fare + market.fare_per_step / market.elasticity
        demand = rates.sum(axis=2) * math.exp(market.elasticity * (1 - market.min_price) - 0.5)
        most = np.minimum(demand + 3 * np.sqrt(demand) + 1, market.fleet)
        self._last_rows = np.searchsorted(crowding_table()[0], most, side="right") - 1
        # Where zones are large, listed sizes lie far apart and need more smoothing.
        self._size = max(busy_taxis(market) / 20, 1.0)
        self.flows = Flows(
            values.copy(),
            np.zeros(values.shape),
            np.zeros(values.shape),
            np.zeros(rates.shape),
            np.zeros(rates.shape),
            np.zeros(values.shape, dtype=np.int64),
            np.ones(values.shape),
        )
        #: The mean idle taxis, [T, M].
        self.idle = np.zeros(values.shape)

    def improve(self, first: int, stage: Stage) -> None:
        """Search from step `first`, which is at least 1. The flows before it stay as they are."""
        market, flows = self._market, self.flows
        steps = np.arange(first, min(first + searched_steps(market), len(flows.values)))
        if not len(steps):
            return
        hiring, driving = self._fare * stage.hiring * self._size, self._fare * stage.driving
        weights = market.discount ** (steps - first)[:, None]
        scale = weights**0.5 / self._fare
        # Rents are positive. Small ones matter by their ratio, and large ones by their difference.
        bend = self._fare * stage.hiring**0.5
        rents = flows.values[steps] - drive_worths(market, flows.values, steps).max(axis=2)
        rents = np.maximum(rents, hiring * len(rents[0]) / market.fleet) / bend
        start = bend * (rents + np.log(-np.expm1(-rents)))
        arriving = np.zeros(flows.values.shape)
        if first > 1:
            _move(market, flows, arriving, 0, first)
        unit = self._fare * self._size

        def estimate(point: np.ndarray) -> tuple[float, np.ndarray]:
            raw = point.reshape(start.shape) / scale / bend
            beyond = np.maximum(LOWEST - raw, 0)
            raw += beyond
            rents = bend * np.logaddexp(raw, 0)
            total = _work_back(
                market,
                tariff_of(market),
                self._pairs,
                (*crowding_table(), self._last_rows),
                flows,
                rents,
                first,
                (hiring, driving),
            )
            if first == 1:
                total += self._open(driving) / market.discount
            else:
                total += (weights * arriving[steps] * flows.values[steps]).sum()
            self.idle = arriving.copy()
            _move(market, flows, self.idle, first if first > 1 else 0, steps[-1] + 1)
            excess = self.idle[steps] - flows.hired[steps] - flows.spare[steps]
            slopes = weights * excess * expit(raw) / scale
            return (total + hiring * (weights * beyond).sum()) / unit, slopes.ravel() / unit

        options = {"maxfun": stage.evaluations, "maxcor": 20, "ftol": 1e-7, "gtol": 0}
        point = (start * scale).ravel()
        found = minimize(estimate, point, method="L-BFGS-B", jac=True, options=options)
        estimate(found.x)  # The last point tried need not be the best.

    def _open(self, driving: float) -> float:
        """Fill in step 0, and give its part of the estimate."""
        market, flows = self._market, self.flows
        drives = drive_worths(market, flows.values, np.zeros(1, dtype=int))[0]
        best = drives.max(axis=1, keepdims=True)
        odds = np.exp((drives - best) / driving)
        spare = best + driving * np.log(odds.sum(axis=1, keepdims=True))
        flows.shares[0] = odds / odds.sum(axis=1, keepdims=True)
        gain, flows.rides[0] = opening(market, market.fixed_fare + drives - spare)
        return gain + market.fleet * spare.mean()


@njit(cache=True, fastmath=True)
def _work_back(
    market: Market,
    tariff: Tariff,
    pairs: tuple[np.ndarray, np.ndarray],
    crowding: tuple[np.ndarray, np.ndarray, np.ndarray],
    flows: Flows,
    rents: np.ndarray,
    first: int,
    temperatures: tuple[float, float],
) -> float:
    """Fill in the steps of `rents`, and give the discounted sum of the zones' soft maxima."""
    (order, durations), (sizes, table, last_rows), (hiring, driving) = pairs, crowding, temperatures
    horizon, zones = flows.values.shape
    rates, gains, rides = np.empty(zones), np.empty(zones), np.empty(zones)
    charges, mean_rides = np.empty(zones), np.empty(zones)
    decay = np.empty(durations.max() + 1)
    for steps in range(len(decay)):
        decay[steps] = market.discount ** (steps + 1.0)
    total = 0.0
    for t in range(first + len(rents) - 1, first - 1, -1):
        total *= market.discount
        for i in range(zones):
            rent, shares, best, odds = rents[t - first, i], flows.shares[t, i], -1e300, 0.0
            for k in range(zones):
                j, steps = order[i, k], durations[i, k]
                later = flows.values[t + steps + 1, j] if t + steps + 1 < horizon else 0.0
                gains[k] = decay[steps] * later - market.drive_cost * steps
                rates[k], best = market.base_rates[t, i, j], max(best, gains[k])
            for k in range(zones):
                behind = (gains[k] - best) / driving
                shares[order[i, k]] = math.exp(behind) if behind > -30 else 0.0
                odds += shares[order[i, k]]
            spare = best + driving * math.log(odds)
            flows.values[t, i] = spare + rent
            for k in range(zones):
                shares[k] /= odds
                gains[k] += market.fixed_fare - spare
                mean_rides[k] = 0.0

            # Walk up and then down from the size that was best last time. No taxi at all gains 0.
            zone, middle = Zone(durations[i], rates, gains), flows.rows[t, i]
            best, odds, hired, peak, from_middle = 0.0, 1.0, 0.0, -1e300, flows.fullness[t, i]
            for direction in (1, -1):
                row, fullness = middle - (direction < 0), from_middle
                while 0 <= row <= last_rows[t, i]:
                    taxis = sizes[row]
                    worth, fullness = share_out(
                        tariff, zone, taxis, table[row], fullness, rides, charges
                    )
                    worth -= rent * taxis
                    if row == middle:
                        from_middle = fullness
                    if worth > peak:
                        peak, flows.rows[t, i], flows.fullness[t, i] = worth, row, fullness
                    weight = math.exp(-abs(worth - best) / hiring)
                    old, new = (weight, 1.0) if worth > best else (1.0, weight)
                    best, odds = max(best, worth), old * odds + new
                    hired = old * hired + new * taxis
                    for k in range(zones):
                        mean_rides[k] = old * mean_rides[k] + new * rides[k]
                    if worth < peak - SOFT_RANGE * hiring:
                        break
                    row += direction
            for k in range(zones):
                flows.rides[t, i, order[i, k]] = mean_rides[k] / odds
            # A barrier stands for the taxis beyond any that the zone could use.
            flows.hired[t, i], flows.spare[t, i] = hired / odds, hiring / rent
            total += best + hiring * math.log(odds / rent)
    return total


@njit(cache=True, fastmath=True)
def _move(market: Market, flows: Flows, idle: np.ndarray, first: int, end: int) -> None:
    """Add to `idle` [T, M] the taxis that set off from step `first` until `end`."""
    horizon, zones = idle.shape
    for t in range(first, end):
        for i in range(zones):
            if t == 0:
                idle[t, i] = market.fleet / zones
            waiting = idle[t, i]
            for j in range(zones):
                waiting -= flows.rides[t, i, j]
            for j in range(zones):
                back = t + market.durations[i, j] + 1
                if back < horizon:
                    idle[back, j] += flows.rides[t, i, j] + waiting * flows.shares[t, i, j]
