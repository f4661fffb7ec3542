"""The `chance` bound at given zone values. It is valid however they were found.

In each step a zone hires x taxis at their opportunity cost, and sets prices, before it sees its
requests. Tangents to E min(x, Poisson) bound its gain; docs/concepts/taxi-bounds.md derives this.
Prices from `crowding` only choose where they touch, so poor ones merely loosen the bound.
"""

import math
from typing import NamedTuple

import numpy as np

from envs.caching.kernels import kernel
from policies.taxi.relaxation.chance import first_step
from policies.taxi.relaxation.chance.crowding import (
    Tariff,
    Zone,
    crowding_table,
    pairs_by_distance,
    price_zone,
)
from policies.taxi.relaxation.fluid.dual import reduced_costs
from policies.taxi.relaxation.market import Market

#: More taxis than this in one zone are bounded as if they were unlimited.
MOST_LISTED = 400
#: exp(-rate) is a normal float up to here.
LARGEST_TANGENT = 600.0
#: The tangents touch where each pair's riders are split between this many prices.
PARTS = 3
#: They are moved at most this often, until those prices come within this share of the bound.
ATTEMPTS, CLOSE_ENOUGH = 7, 0.002
#: Steps that weigh less than this get the fluid bound's term, which costs far less.
NEGLIGIBLE_WEIGHT = 1e-3
#: Where the level varies, numbers of taxis are listed for one this many standard deviations up.
BUSY_STDS = 4.0
#: The gain of a type that may not serve.
BARRED = -1e30


class Offers(NamedTuple):
    """A `Zone` with `gains` [K, M] for each type, and the types' `weights` [K]."""

    distances: np.ndarray
    rates: np.ndarray
    gains: np.ndarray
    weights: np.ndarray


def drive_values(market: Market, values: np.ndarray) -> np.ndarray:
    """The value of each empty drive or wait, [T, R, M]."""
    return values[:, :, None] - reduced_costs(market, values)


def certified_bound(market: Market, values: np.ndarray, variances: np.ndarray) -> float:
    """No policy's mean objective exceeds this, in the market's units. values: any v, [T, R].

    variances: of a random factor with mean 1 on each step's rates, [T]. A policy may know it.
    """
    assert not market.patience and not len(market.extra_rates)
    (order, distances), zones = pairs_by_distance(market.distances), len(market.distances)
    tariff = Tariff(market.fare_per_step, market.elasticity, market.min_price, market.max_price)
    weights, may_serve = market.fare_weights, market.may_serve.reshape(-1, zones)
    fleets = np.ceil(market.fleets @ may_serve).astype(np.int64)
    bound = 0.0
    for step, drives in enumerate(drive_values(market, values)):
        spare = drives.max(axis=1)
        gains = (drives - spare[:, None]).reshape(-1, zones, zones)
        gains += weights[:, None, None] * market.fixed_fare
        gains[~may_serve] = BARRED
        if step == 0:
            gains += weights[:, None, None] * market.fare_per_step * market.distances
            bound += market.supply[0] @ spare + first_step.mean_gain(market, gains.max(axis=0))[0]
            continue
        weight, costs = market.discount**step, (values[step] - spare).reshape(-1, zones)
        # A negative opportunity cost is paid out to a type's whole fleet at most.
        paid_out = market.fleets @ (-costs).clip(min=0).sum(axis=1)
        bound += weight * (market.supply[step] @ values[step] + paid_out)
        # A taxi pays its zone's lowest opportunity cost, and a ride the rest of its type's.
        costs = costs.clip(min=0)
        lowest = np.where(may_serve, costs, costs.max()).min(axis=0)
        gains = np.take_along_axis(gains - (costs - lowest)[..., None], order[None], axis=2)
        rates = np.take_along_axis(market.base_rates[step], order, axis=1)
        offers = Offers(distances, rates, np.ascontiguousarray(gains.swapaxes(0, 1)), weights)
        bound += weight * _step_bound(
            tariff,
            offers,
            _as_one_type(tariff, offers, lowest),
            (lowest, fleets, MOST_LISTED if weight > NEGLIGIBLE_WEIGHT else 0),
            math.sqrt(variances[step]),
            crowding_table()[1],
        )
    return float(bound)


def _as_one_type(tariff: Tariff, zones: Offers, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gains at a weight of 1 with the same fluid surplus, and what their prices lack, [M, M]."""
    markups, cost = np.log(zones.weights) / tariff.elasticity, costs[:, None, None]
    gains = (zones.gains - cost) / zones.weights[:, None] + cost
    gains += tariff.fare_per_step * zones.distances[:, None] * markups[:, None]
    return gains.max(axis=1), markups[gains.argmax(axis=1)] * (zones.distances > 0)


@kernel
def _step_bound(
    tariff: Tariff,
    zones: Offers,
    as_one_type: tuple[np.ndarray, np.ndarray],
    hire: tuple[np.ndarray, np.ndarray, int],
    std: float,
    table: np.ndarray,
) -> float:
    """The sum over zones of max over x of (the gain of x taxis - x times their opportunity cost).

    zones: arrays by zone first. hire: the zones' costs and most taxis, and how many to enumerate.
    std: the standard deviation of the demand level.
    """
    (costs, fleets, most_listed), (pooled, markups) = hire, as_one_type
    size, total, busy = len(costs), 0.0, 1 + BUSY_STDS * std
    scratch, prices = (np.empty(size), np.empty(size)), np.empty((size, PARTS))
    # For each x, a limit to its gain at the mean level, and the slope of that limit in the level.
    limits, slopes = np.empty(most_listed + 2), np.empty(most_listed + 2)
    limits[0] = slopes[0] = 0.0
    for i in range(size):
        offers = Offers(zones.distances[i], zones.rates[i], zones.gains[i], zones.weights)
        zone, cost = Zone(offers.distances, offers.rates, pooled[i]), costs[i]
        unlimited = _surplus(tariff, offers, 0.0)
        best, fullness, taxis = 0.0, 1.0, np.int64(1)
        while taxis <= min(fleets[i], most_listed) and 0 < cost * taxis < busy * unlimited - best:
            fullness = price_zone(tariff, zone, float(taxis), table, fullness, scratch, prices)
            for j in range(size):
                for part in range(PARTS):
                    prices[j, part] += markups[i, j]
            limit = slopes[taxis] = unlimited
            for attempt in range(ATTEMPTS):
                near, most, slope = _tangent_bound(tariff, offers, taxis, prices, attempt % PARTS)
                if most < limit:
                    limit, slopes[taxis] = most, slope
                if busy * limit - cost * taxis <= best or limit <= near * (1 + CLOSE_ENOUGH):
                    break
            limits[taxis] = limit - cost * taxis
            best = max(best, limits[taxis])
            taxis += 1
        if taxis <= fleets[i]:  # Those not listed gain at most what unlimited taxis do.
            limits[taxis], slopes[taxis] = unlimited - cost * taxis, unlimited
            best = max(best, limits[taxis])
            taxis += 1
        if std > 0 and unlimited > 0:
            best = _mean_maximum(limits, slopes, taxis, std, unlimited)
        total += min(best, _surplus(tariff, offers, cost))
    return total


@kernel
def _mean_maximum(
    heights: np.ndarray, slopes: np.ndarray, lines: int, std: float, steepest: float
) -> float:
    """A bound on E max(heights + slopes X) over so many `lines`, for X of mean 0 and this `std`.

    For any b and c > 0, a line is at most height + (slope - b)^2 / 4c + b X + c X^2.
    """
    least = np.inf
    for power in range(1, 25):
        low, high, curvature = 0.0, steepest, steepest / std * 0.7**power
        for _ in range(16):
            centre = (low + high) / 2
            upper, leading = -np.inf, 0.0
            for line in range(lines):
                gap = slopes[line] - centre
                own = heights[line] + gap * gap / (4 * curvature)
                if own > upper:
                    upper, leading = own, gap
            least = min(least, upper + curvature * std * std)
            low, high = (centre, high) if leading > 0 else (low, centre)
    return least


@kernel
def _surplus(tariff: Tariff, offers: Offers, cost: float) -> float:
    """The most that unlimited taxis gain, if each ride pays `cost`."""
    (per_step, elasticity, low, high), weights = tariff, offers.weights
    total = 0.0
    for j in range(len(offers.rates)):
        most = 0.0
        for k in range(len(weights)):
            fare, gain = weights[k] * per_step * offers.distances[j], offers.gains[k, j] - cost
            price = min(max(1 / elasticity - gain / fare, low), high) if fare else low
            most = max(most, math.exp(elasticity * (1 - price)) * (gain + fare * price))
        total += offers.rates[j] * most
    return total


@kernel
def _tangent_bound(
    tariff: Tariff, offers: Offers, taxis: int, prices: np.ndarray, renewed: int
) -> tuple[float, float, float]:
    """The mean gain of `taxis` at `prices` [M, PARTS], and a bound on it at any prices.

    Third comes the part of the bound that grows in proportion to the rates. The column `renewed` of
    the prices becomes those that attain the bound, for a next attempt.
    """
    (per_step, elasticity, low, high), weights = tariff, offers.weights
    size = prices.size
    # Piece k of the step function y runs from edges[k] to edges[k + 1]. The last is unbounded.
    edges, rates = np.empty(size + 2), np.empty(size + 2)
    edges[0], edges[-1] = 0.0, np.inf
    for part in range(size):
        j, place = part // PARTS, part + 1
        price, gain = min(max(prices[j, part % PARTS], low), high), 0.0
        for k in range(len(weights)):
            fare = weights[k] * per_step * offers.distances[j]
            gain = max(gain, offers.gains[k, j] + fare * price)
        while edges[place - 1] > gain:
            edges[place], rates[place] = edges[place - 1], rates[place - 1]
            place -= 1
        edges[place] = gain
        rates[place] = offers.rates[j] * math.exp(elasticity * (1 - price)) / PARTS

    slopes, offsets = np.empty(size + 1), np.empty(size + 1)
    slopes[size], offsets[0] = 1.0, 0.0
    reached = upper = rate = 0.0
    for piece in range(size - 1, -1, -1):
        rate = min(rate + rates[piece + 1], LARGEST_TANGENT)
        mass, below = math.exp(-rate), 0.0
        for count in range(1, taxis + 1):
            below += mass
            mass *= rate / count
        # The tangent to E min(x, Poisson) at this rate: its slope, and its height at rate 0.
        slopes[piece], height = min(below, slopes[piece + 1]), taxis * (1 - below - mass)
        upper += height * (edges[piece + 1] - edges[piece])
        reached += (height + below * rate) * (edges[piece + 1] - edges[piece])
    for piece in range(size):
        offsets[piece + 1] = offsets[piece] + edges[piece + 1] * (slopes[piece + 1] - slopes[piece])

    # W, the integral of y, is the largest of the lines slope * gain - offset. So the best price is
    # a line's best price: a price limit, or else a peak that lies on the line's own piece.
    growing = 0.0
    for j in range(len(prices)):
        most = 0.0
        for k in range(len(weights)):
            fare, gain = weights[k] * per_step * offers.distances[j], offers.gains[k, j]
            for piece in range(size + 1):
                slope, offset, price = slopes[piece], offsets[piece], low
                if fare > 0 and slope > 0:
                    price = min(max(1 / elasticity + (offset / slope - gain) / fare, low), high)
                peak = gain + fare * price
                margin = 1e-9 * (abs(gain) + fare * price)
                if edges[piece] - margin <= peak <= edges[piece + 1] + margin:
                    limit = math.exp(elasticity * (1 - price)) * (slope * peak - offset)
                    if limit > most:
                        most, prices[j, renewed] = limit, price
        growing += offers.rates[j] * most
    return reached, upper + growing, growing
