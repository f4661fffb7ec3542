"""One zone for one step: the best prices for x taxis, under Poisson demand.

The zone serves its x best requests. If those ranked above a request are served at the mean rate T,
it finds a taxi with probability y(T); call c = -ln y the crowding. It is best to rank longer trips
higher. Each pair is then priced as in the fluid problem, but pays a charge: for each step d of its
length, the markup c_r / eta times the crowding by trips of d steps or more. This is exact if a pair
can split its riders between prices, no price limit binds and trips within the zone rank last.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc

from envs.caching.kernels import kernel
from envs.core.settings import MAX_FLEET

#: The table has a row for each number of taxis up to this, and then for sizes this factor apart.
EVERY_SIZE, SIZE_SPACING = 32, 1.1
#: Its columns are even steps of the fullness z = -ln(1 - T / x).
COLUMNS, FULLNESS_STEP = 512, 1 / 32
#: A row holds c, the constant of its integral, and the rates of requests and of rides over x.
CROWDING, INTEGRAL, REQUESTS, RIDES = range(4)
MAX_FULLNESS = 300.0


class Tariff(NamedTuple):
    fare_per_step: float
    elasticity: float
    min_price: float
    max_price: float


class Zone(NamedTuple):
    """A zone's M pairs by rising distance, so its own comes first. Each array is [M].

    rates: of requests at multiplier 1. gains: the net gain of a ride at multiplier 0.
    """

    distances: np.ndarray
    rates: np.ndarray
    gains: np.ndarray


def pairs_by_distance(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each zone's destinations in the order of a `Zone`, and their distances, [M, M]."""
    order = np.argsort(distances, axis=1, kind="stable")
    return order, np.take_along_axis(distances, order, axis=1).astype(float)


@cache
def crowding_table() -> tuple[np.ndarray, np.ndarray]:
    """The numbers of taxis [X], and their rows [X, COLUMNS, 4]."""
    wide = np.arange(1, math.log(MAX_FLEET / EVERY_SIZE, SIZE_SPACING) + 1)
    sizes = np.concatenate([np.arange(1, EVERY_SIZE + 1), EVERY_SIZE * SIZE_SPACING**wide]).round()
    fullness = FULLNESS_STEP * np.arange(COLUMNS)
    table = np.empty((len(sizes), COLUMNS, 4))
    rides = table[:, :, RIDES] = -np.expm1(-fullness)
    for taxis, row in zip(sizes, table, strict=True):
        rates = taxis + taxis**0.5 * np.linspace(-6, 6 + 12 / taxis**0.5, 600)
        rates = np.concatenate([[0.0], rates[rates > 0]])
        found = gammaincc(taxis, rates)
        room = found - rates / taxis * (gammaincc(taxis - 1, rates) if taxis > 1 else 0)
        known = -np.log(room)
        crowding = row[:, CROWDING] = np.interp(fullness, known, -np.log(found))
        row[:, REQUESTS] = rides + np.interp(fullness, known, rates / taxis - 1 + room)
        slope_changes = np.diff(crowding, 2, prepend=0, append=2 * crowding[-1] - crowding[-2])
        row[:, INTEGRAL] = np.cumsum(slope_changes / FULLNESS_STEP * (1 - rides))
    return sizes, table


@kernel(fastmath=True, inline="always")
def _row_of(taxis: float) -> int:
    if taxis <= EVERY_SIZE:
        return int(taxis) - 1
    return EVERY_SIZE - 1 + round(math.log(taxis / EVERY_SIZE) / math.log(SIZE_SPACING))


@kernel(fastmath=True)
def crowding_at(row: np.ndarray, fullness: float) -> tuple[float, float, int]:
    """c, its slope in the fullness, and the column."""
    if fullness <= 0:
        return 0.0, 0.0, 0
    column = min(int(fullness / FULLNESS_STEP), COLUMNS - 2)
    slope = (row[column + 1, CROWDING] - row[column, CROWDING]) / FULLNESS_STEP
    return row[column, CROWDING] + slope * (fullness - column * FULLNESS_STEP), slope, column


@kernel(fastmath=True)
def _last_in_line(row: np.ndarray, fullness: float, rate: float) -> tuple[float, float, float]:
    """For requests that rank last, at `rate` per taxi: their rides per taxi, how many of those a
    ride ranked ahead displaces, and that number's slope in the fullness.
    """
    before, slope, column = crowding_at(row, fullness)
    rides = 1 - math.exp(-fullness)
    if column < COLUMNS - 2:
        share = (rides - row[column, RIDES]) / (row[column + 1, RIDES] - row[column, RIDES])
        rate += row[column, REQUESTS] + share * (row[column + 1, REQUESTS] - row[column, REQUESTS])
    else:
        rate += row[column, REQUESTS]
    last = COLUMNS - 1
    while last - column > 1:
        middle = (column + last) // 2
        column, last = (middle, last) if row[middle, REQUESTS] <= rate else (column, middle)
    share = min((rate - row[column, REQUESTS]) / (row[last, REQUESTS] - row[column, REQUESTS]), 1.0)
    more = row[column, RIDES] + share * (row[last, RIDES] - row[column, RIDES]) - rides
    after, later_slope, _ = crowding_at(row, (column + share) * FULLNESS_STEP)
    kept = math.exp(min(before - after, 0.0))
    later_slope *= kept * (1 - rides) / max(1 - rides - more, 1e-9)
    return max(more, 0.0), 1 - kept, max(kept * (later_slope - slope), 0.0)


@kernel(fastmath=True)
def solve_zone(
    tariff: Tariff,
    zone: Zone,
    taxis: float,
    row: np.ndarray,
    fullness: float,
    rides: np.ndarray,
    charges: np.ndarray,
) -> tuple[float, float]:
    """The zone's mean gain and its fullness, found by Newton's method from the guess `fullness`.

    Fills in each pair's mean `rides` and its charge, [M].
    """
    distances, rates, gains = zone
    per_step, elasticity, low, high = tariff
    markup, own_gain = per_step / elasticity, max(gains[0], 0.0)
    most, least = math.exp(elasticity * (1 - low)), math.exp(elasticity * (1 - high))
    below, above, earned = 0.0, MAX_FULLNESS, 0.0
    for _ in range(60):
        # Go up the ranks, handing back each pair's rides. In the end all taxis must be free.
        room = taxis * math.exp(-fullness)
        own, lost, lost_slope = _last_in_line(row, fullness, rates[0] * most / taxis)
        rides[0], charges[0] = own * taxis * (own_gain > 0), 0.0
        charge, charge_slope, room_slope = own_gain * lost, own_gain * lost_slope, -room
        earned = own_gain * rides[0] + charge * (taxis - room)
        for j in range(1, len(distances)):
            longer = markup * (distances[j] - distances[j - 1])
            if longer > 0:
                crowding, slope, column = crowding_at(row, math.log(taxis / room))
                charge += longer * crowding
                charge_slope -= longer * slope * room_slope / room
                if room < taxis:
                    earned += longer * (taxis * (crowding - row[column, INTEGRAL]) + slope * room)
            fare, margin = per_step * distances[j], markup * distances[j]
            price = (margin + charge - gains[j]) / fare
            if price <= low:
                rides[j] = rates[j] * most
                earned += rides[j] * (margin + fare * (low - price))
            elif price <= high:
                rides[j] = rates[j] * math.exp(elasticity * (1 - price))
                earned += rides[j] * margin
                room_slope -= rides[j] / margin * charge_slope
            else:  # The price can rise no more, so the pair's requests are turned down, gradually.
                gain, blur = margin + fare * (high - price), markup / 8
                taken = min(max((1 + gain / blur) / 2, 0.0), 1.0)
                rides[j] = rates[j] * least * taken
                earned += rides[j] * max(gain, blur * taken)
                room_slope -= rates[j] * least * (0 < taken < 1) / (2 * blur) * charge_slope
            room += rides[j]
            charges[j] = charge
        excess = math.log(room / taxis)
        if abs(excess) < 1e-4 or above - below < 1e-9:
            break
        below, above = (fullness, above) if excess > 0 else (below, fullness)
        fullness -= max(min(excess * room / room_slope, 2 + fullness), -2 - fullness)
        if not below < fullness < above:
            fullness = (below + above) / 2
    return earned, fullness


@kernel(fastmath=True)
def price_zone(
    tariff: Tariff,
    zone: Zone,
    taxis: float,
    table: np.ndarray,
    fullness: float,
    scratch: tuple[np.ndarray, np.ndarray],
    prices: np.ndarray,
) -> float:
    """Fill in `prices` [M, P] for P equal parts of each pair's rides, and give the fullness.

    Riders who rank lower find a taxi less often and crowd out fewer others, so they pay less.
    fullness: a guess, for `solve_zone`. scratch: two arrays [M].
    """
    (rides, charges), row = scratch, table[_row_of(taxis)]
    _, fullness = solve_zone(tariff, zone, taxis, row, fullness, rides, charges)
    per_step, elasticity, low, high = tariff
    parts, room = prices.shape[1], math.exp(-fullness)
    for part in range(parts):
        prices[0, part] = low
    for j in range(1, len(rides)):
        freed = rides[j] / parts / taxis
        for part in range(parts):
            crowding, _, _ = crowding_at(row, -math.log(room + freed / 2))
            room += freed
            cost = (charges[j] - zone.gains[j]) / (per_step * zone.distances[j])
            prices[j, part] = min(max((1 - crowding) / elasticity + cost, low), high)
    return fullness
