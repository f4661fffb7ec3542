"""The bound that keeps chance. It holds for any zone values, however they were found.

docs/planner.md derives it. Prices from `crowding` only choose where tangents touch: poor ones
loosen the bound, and cannot break it.
"""

import math

import numpy as np
from numba import njit
from scipy.special import bdtr, gammaincc

from policies.taxi.chance.crowding import (
    Tariff,
    Zone,
    by_duration,
    crowding_table,
    row_of,
    share_out,
    spread_prices,
)
from policies.taxi.dual import Market

#: More taxis than this in one zone are bounded as if they were endless.
MOST_LISTED = 400
#: exp(-rate) is a normal float up to here.
LARGEST_TANGENT = 600.0
#: The tangents touch where each pair's riders are split between this many prices.
PARTS = 3
#: They are moved at most this often, until those prices come within this share of the limit.
ATTEMPTS, CLOSE_ENOUGH = 7, 0.002
#: Steps that weigh less than this get the fluid bound's term, which costs far less.
NEGLIGIBLE_WEIGHT = 1e-3


def tariff_of(market: Market) -> Tariff:
    return Tariff(market.fare_per_step, market.elasticity, market.min_price, market.max_price)


def drive_worths(market: Market, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """What an empty drive, or a wait, that starts at each of `steps` is worth, [len, M, M]."""
    durations = market.durations
    later = np.pad(values, ((0, durations.max() + 1), (0, 0)))
    arriving = later[steps[:, None, None] + durations + 1, np.arange(len(durations))]
    return market.discount ** (durations + 1) * arriving - market.drive_cost * durations


def certified_bound(market: Market, values: np.ndarray) -> float:
    """No policy's mean objective exceeds this, in fare units. values: any v(t, i), [T, M]."""
    order, durations = by_duration(market.durations)
    bound = 0.0
    for step, rates in enumerate(market.base_rates):
        drives = drive_worths(market, values, np.array([step]))[0]
        spare = drives.max(axis=1)
        gains = market.fixed_fare + drives - spare[:, None]
        if step == 0:
            bound += market.fleet * spare.mean() + opening(market, gains)[0]
            continue
        weight = market.discount**step
        rates, gains = (np.take_along_axis(part, order, axis=1) for part in (rates, gains))
        bound += weight * _step_bound(
            tariff_of(market),
            Zone(durations, rates, gains),
            values[step] - spare,
            (int(market.fleet), MOST_LISTED if weight > NEGLIGIBLE_WEIGHT else 0),
            crowding_table()[1],
        )
    return bound


def opening(market: Market, gains: np.ndarray) -> tuple[float, np.ndarray]:
    """The first step's mean gain and rides [M, M], from the `gains` at multiplier 0.

    Its multipliers are 1 and each zone's taxis are binomial, so there is nothing to maximise.
    """
    gains = gains + market.fare_per_step * market.durations
    order = np.argsort(-gains, axis=1)
    rates = np.take_along_axis(market.base_rates[0] * (gains > 0), order, axis=1).cumsum(axis=1)
    fleet, zones = int(market.fleet), len(gains)
    usual = math.ceil(fleet / zones)
    if usual > 25:  # Rides are concave in the taxis, so their mean overstates them.
        taxis, chances = np.array([usual]), np.ones(1)
    else:  # The rare larger counts are taken as the whole fleet.
        listed = np.arange(min(2 * usual + 8, fleet))
        taxis = np.append(listed[1:], fleet)
        chances = np.diff(bdtr(listed, fleet, 1 / zones), append=1)
    rates = rates[:, :, None]
    fewer = gammaincc(np.maximum(taxis - 1, 1), rates) * (taxis > 1)
    served = (rates * fewer + taxis * (1 - gammaincc(taxis, rates))) @ chances
    rides = np.empty_like(served)
    np.put_along_axis(rides, order, np.diff(served, axis=1, prepend=0), axis=1)
    return float((rides * gains).sum()), rides


@njit(cache=True)
def _step_bound(
    tariff: Tariff, zones: Zone, rents: np.ndarray, limits: tuple[int, int], table: np.ndarray
) -> float:
    """The sum over zones of the most that x taxis gain, less `rents` [M] for each, over all x."""
    fleet, most_listed = limits
    size, total = len(rents), 0.0
    rides, charges, prices = np.empty(size), np.empty(size), np.empty((size, PARTS))
    for i in range(size):
        zone, rent = Zone(zones.durations[i], zones.rates[i], zones.gains[i]), rents[i]
        endless = _surplus(tariff, zone, 0.0)
        best, fullness, taxis = 0.0, 1.0, 1
        while taxis <= min(fleet, most_listed) and rent > 0 and endless - rent * taxis > best:
            row = table[row_of(taxis)]
            _, fullness = share_out(tariff, zone, float(taxis), row, fullness, rides, charges)
            spread_prices(tariff, zone, float(taxis), row, fullness, rides, charges, prices)
            worth = endless
            for attempt in range(ATTEMPTS):
                reached, most = _tangent_bound(tariff, zone, taxis, prices, attempt % PARTS)
                worth = min(worth, most)
                if worth - rent * taxis <= best or worth <= reached * (1 + CLOSE_ENOUGH):
                    break
            best = max(best, worth - rent * taxis)
            taxis += 1
        if taxis <= fleet:  # Those not listed gain at most what endless taxis do.
            best = max(best, endless - rent * (taxis if rent > 0 else fleet))
        total += min(best, _surplus(tariff, zone, rent)) if rent > 0 else best
    return total


@njit(cache=True)
def _surplus(tariff: Tariff, zone: Zone, rent: float) -> float:
    """The most that endless taxis gain, if each ride pays `rent`."""
    per_step, elasticity, low, high = tariff
    total = 0.0
    for j in range(len(zone.rates)):
        fare, gain = per_step * zone.durations[j], zone.gains[j] - rent
        price = min(max(1 / elasticity - gain / fare, low), high) if fare else low
        total += zone.rates[j] * math.exp(elasticity * (1 - price)) * max(gain + fare * price, 0.0)
    return total


@njit(cache=True)
def _tangent_bound(
    tariff: Tariff, zone: Zone, taxis: int, prices: np.ndarray, renewed: int
) -> tuple[float, float]:
    """The mean gain of `taxis` at `prices` [M, PARTS], and a limit to it at any prices.

    The column `renewed` of the prices becomes those that attain the limit, for a next attempt.
    """
    per_step, elasticity, low, high = tariff
    size = prices.size
    # Piece k of the step function y runs from edges[k] to edges[k + 1]. The last is endless.
    edges, rates = np.empty(size + 2), np.empty(size + 2)
    edges[0], edges[-1] = 0.0, np.inf
    for part in range(size):
        j, place = part // PARTS, part + 1
        price = prices[j, part % PARTS]
        gain = max(zone.gains[j] + per_step * zone.durations[j] * price, 0.0)
        while edges[place - 1] > gain:
            edges[place], rates[place] = edges[place - 1], rates[place - 1]
            place -= 1
        edges[place] = gain
        rates[place] = zone.rates[j] * math.exp(elasticity * (1 - price)) / PARTS

    slopes, offsets = np.empty(size + 1), np.empty(size + 1)
    slopes[size], offsets[0] = 1.0, 0.0
    reached = limit = rate = 0.0
    for piece in range(size - 1, -1, -1):
        rate = min(rate + rates[piece + 1], LARGEST_TANGENT)
        mass, below = math.exp(-rate), 0.0
        for count in range(1, taxis + 1):
            below += mass
            mass *= rate / count
        # The tangent to E min(x, Poisson) at this rate: its slope, and its height at rate 0.
        slopes[piece], height = min(below, slopes[piece + 1]), taxis * (1 - below - mass)
        limit += height * (edges[piece + 1] - edges[piece])
        reached += (height + below * rate) * (edges[piece + 1] - edges[piece])
    for piece in range(size):
        offsets[piece + 1] = offsets[piece] + edges[piece + 1] * (slopes[piece + 1] - slopes[piece])

    # W, the integral of y, is the largest of the lines slope * gain - offset. So the best price is
    # a line's best price: a price limit, or else a peak that lies on the line's own piece.
    for j in range(len(prices)):
        fare, gain, most = per_step * zone.durations[j], zone.gains[j], 0.0
        for piece in range(size + 1):
            slope, offset, price = slopes[piece], offsets[piece], low
            if fare > 0 and slope > 0:
                price = min(max(1 / elasticity + (offset / slope - gain) / fare, low), high)
            peak = gain + fare * price
            margin = 1e-9 * (abs(gain) + fare * price)
            if edges[piece] - margin <= peak <= edges[piece + 1] + margin:
                worth = math.exp(elasticity * (1 - price)) * (slope * peak - offset)
                if worth > most:
                    most, prices[j, renewed] = worth, price
        limit += zone.rates[j] * most
    return reached, limit
