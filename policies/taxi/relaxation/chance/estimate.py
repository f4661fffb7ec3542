"""A smooth estimate of the `chance` bound, and the flows of taxis that give its gradient.

A zone's types are pooled. It hires taxis at a soft minimum of their opportunity costs, and each
pair's riders go to the types by a soft maximum of their net gains.
"""

import math
from typing import NamedTuple

import numpy as np

from envs.caching.kernels import kernel
from policies.taxi.relaxation.chance.crowding import Tariff, Zone, solve_zone
from policies.taxi.relaxation.market import Market

#: A number of taxis ends the soft maximum once it is this many temperatures below the best.
SOFT_RANGE = 5.0


class Flows(NamedTuple):
    """What a search fills in, [T, R]. The `rides` and `shares` of empty drives are [T, R, M].

    hired, spare: the taxis that a row hires at its opportunity cost, and those beyond.
    rows, fullness: of a zone's best number of taxis, where the next evaluation starts, [T, M].
    """

    values: np.ndarray
    hired: np.ndarray
    spare: np.ndarray
    rides: np.ndarray
    shares: np.ndarray
    rows: np.ndarray
    fullness: np.ndarray


@kernel(fastmath=True)
def backward_pass(
    market: Market,
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray],
    crowding: tuple[np.ndarray, np.ndarray, np.ndarray],
    flows: Flows,
    costs: np.ndarray,
    first: int,
    temperatures: tuple[float, float, float],
) -> float:
    """Fill in `flows` backwards, and give the discounted sum of the zones' soft maxima.

    costs: the opportunity costs of the steps from `first`, [steps, R].
    pairs: from `pairs_by_distance`, and the market's decay. temperatures: as in `Stage`.
    """
    (order, distances, decay), (sizes, table, last_rows) = pairs, crowding
    hiring, driving, sharing = temperatures
    tariff = Tariff(market.fare_per_step, market.elasticity, market.min_price, market.max_price)
    travel, weights, may_serve = market.travel, market.fare_weights, market.may_serve
    horizon, zones, types = len(travel), len(order), len(weights)
    rates, pooled, rides = np.empty(zones), np.empty(zones), np.empty(zones)
    charges, mean_rides = np.empty(zones), np.empty(zones)
    # A last column stands for a taxi that gets no rider.
    gains, takers = np.empty((types, zones + 1)), np.empty((types, zones + 1))
    priors = np.empty(types)
    total = fleet = 0.0
    for k in range(types):
        fleet += market.fleets[k]
    for t in range(first + len(costs) - 1, first - 1, -1):
        total *= market.discount
        for i in range(zones):
            serving = 0.0
            for k in range(types):
                row, drive_cost = k * zones + i, weights[k] * market.drive_costs[k]
                cost, shares, best, odds = costs[t - first, row], flows.shares[t, row], -1e300, 0.0
                for n in range(zones):
                    j = order[i, n]
                    end = t + travel[t, i, j] + 1
                    later = flows.values[end, k * zones + j] if end < horizon else 0.0
                    gains[k, n] = decay[end - t - 1] * later - drive_cost * distances[i, n]
                    best = max(best, gains[k, n])
                for n in range(zones):
                    behind = (gains[k, n] - best) / driving
                    shares[order[i, n]] = math.exp(behind) if behind > -30 else 0.0
                    odds += shares[order[i, n]]
                value = flows.values[t, row] = best + driving * math.log(odds) + cost
                markup = math.log(weights[k]) * market.fare_per_step / market.elasticity
                for n in range(zones):
                    shares[n] /= odds
                    # At a weight of 1, this gain has the fluid surplus that the type's own has.
                    gain = (gains[k, n] - value) / weights[k] + market.fixed_fare
                    gains[k, n] = gain + markup * distances[i, n]
                gains[k, zones], priors[k] = -cost, market.fleets[k] / fleet * may_serve[row]
                serving += priors[k]
                if priors[k]:  # A barrier stands for the taxis beyond any that the zone could use.
                    flows.spare[t, row] = hiring * priors[k] / cost
                    total -= hiring * priors[k] * math.log(cost)
            if not serving:
                continue
            cost = -_pool(gains, priors, serving, sharing, zones, takers)
            for n in range(zones):
                pooled[n] = _pool(gains, priors, serving, sharing, n, takers) + cost
                rates[n], mean_rides[n] = market.base_rates[t, i, order[i, n]], 0.0

            # Walk up and then down from the size that was best last time. No taxi at all gains 0.
            zone, middle = Zone(distances[i], rates, pooled), flows.rows[t, i]
            best, odds, hired, peak, from_middle = 0.0, 1.0, 0.0, -1e300, flows.fullness[t, i]
            for direction in (1, -1):
                row, fullness = middle - (direction < 0), from_middle
                while 0 <= row <= last_rows[t, i]:
                    taxis = sizes[row]
                    earned, fullness = solve_zone(
                        tariff, zone, taxis, table[row], fullness, rides, charges
                    )
                    earned -= cost * taxis
                    if row == middle:
                        from_middle = fullness
                    if earned > peak:
                        peak, flows.rows[t, i], flows.fullness[t, i] = earned, row, fullness
                    weight = math.exp(-abs(earned - best) / hiring)
                    old, new = (weight, 1.0) if earned > best else (1.0, weight)
                    best, odds = max(best, earned), old * odds + new
                    hired = old * hired + new * taxis
                    for n in range(zones):
                        mean_rides[n] = old * mean_rides[n] + new * rides[n]
                    if earned < peak - SOFT_RANGE * hiring:
                        break
                    row += direction
            total += best + hiring * math.log(odds)
            unused = hired
            for n in range(zones):
                unused -= mean_rides[n]
            for k in range(types):
                row, used = k * zones + i, 0.0
                for n in range(zones):
                    taken = takers[k, n] * mean_rides[n] / (weights[k] * odds)
                    flows.rides[t, row, order[i, n]] = taken
                    used += taken
                flows.hired[t, row] = used + takers[k, zones] * unused / odds
    return total


@kernel(fastmath=True, inline="always")
def _pool(
    gains: np.ndarray,
    priors: np.ndarray,
    serving: float,
    temperature: float,
    column: int,
    takers: np.ndarray,
) -> float:
    """The soft maximum of a column of `gains` [K, M + 1]. Fills in the types' shares of it."""
    if len(priors) == 1:
        takers[0, column] = 1.0
        return gains[0, column]
    best, odds = -1e300, 0.0
    for k in range(len(priors)):
        if priors[k]:
            best = max(best, gains[k, column])
    for k in range(len(priors)):
        behind = (gains[k, column] - best) / temperature
        takers[k, column] = priors[k] * math.exp(behind) if priors[k] and behind > -30 else 0.0
        odds += takers[k, column]
    for k in range(len(priors)):
        takers[k, column] /= odds
    return best + temperature * math.log(odds / serving)


@kernel(fastmath=True)
def forward_pass(market: Market, flows: Flows, idle: np.ndarray, first: int, end: int) -> None:
    """Add to `idle` [T, R] the taxis that set off from step `first` until `end`."""
    (horizon, rows), travel, zones = idle.shape, market.travel, len(market.distances)
    for t in range(first, end):
        for row in range(rows):
            i, waiting = row % zones, idle[t, row]
            for j in range(zones):
                waiting -= flows.rides[t, row, j]
            for j in range(zones):
                back = t + travel[t, i, j] + 1
                if back < horizon:
                    empty = waiting * flows.shares[t, row, j]
                    idle[back, row - i + j] += flows.rides[t, row, j] + empty
