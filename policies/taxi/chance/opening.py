"""The first step, whose prices are given, so that there is nothing to maximise."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import bdtr, gammaincc

from policies.taxi.market import Market


class Requests(NamedTuple):
    """Riders who are already there, and their multipliers, [M, J]. Column a M + j goes to j."""

    counts: np.ndarray
    prices: np.ndarray


def opening(market: Market, gains: np.ndarray) -> tuple[float, np.ndarray]:
    """The mean gain and rides [M, M] of Poisson requests that bring `gains` [M, M].

    It counts all taxis that may serve in a zone as alike.
    """
    order, zones = np.argsort(-gains, axis=1), len(gains)
    rates = np.take_along_axis(market.base_rates[0] * (gains > 0), order, axis=1).cumsum(axis=1)
    present = (market.supply[0] * market.may_serve).reshape(-1, zones).sum(axis=0)
    usual = math.ceil(present.max() - 1e-9)
    if (
        usual > 25 or not market.scattered
    ):  # Rides are concave in the taxis: a mean overstates them.
        taxis, chances = np.ceil(present - 1e-9)[:, None, None], np.ones((zones, 1))
    else:  # The rare larger counts are taken as the whole fleet.
        fleets = (present * zones).round().astype(int)[:, None]
        listed = np.arange(min(2 * usual + 8, max(fleets.max(), 1)))
        taxis = np.append(listed[1:], fleets.max())
        chances = np.diff(bdtr(np.minimum(listed, fleets), fleets, 1 / zones), append=1)
    rates = rates[:, :, None]
    fewer = gammaincc(np.maximum(taxis - 1, 1), rates) * (taxis > 1)
    by_taxis = rates * fewer + taxis * (1 - gammaincc(np.maximum(taxis, 1), rates))
    served = np.einsum("ijx,ix->ij", by_taxis, chances)
    rides = np.empty_like(served)
    np.put_along_axis(rides, order, np.diff(served, axis=1, prepend=0), axis=1)
    return float((rides * gains).sum()), rides


@njit(cache=True)
def known_opening(market: Market, gains: np.ndarray, known: Requests) -> tuple[float, np.ndarray]:
    """The gain and rides [R, M] of serving by falling gain. gains: at multiplier 0, [R, M]."""
    zones, types = len(market.distances), len(market.fleets)
    rides, idle, total = np.zeros(gains.shape), market.supply[0] * market.may_serve, 0.0
    for i in range(zones):
        jobs = np.flatnonzero(known.counts[i])
        riders, worths = known.counts[i][jobs], np.empty(len(jobs) * types)
        for offer in range(len(worths)):
            job, k = jobs[offer // types], offer % types
            fare = market.fare_per_step * market.distances[i, job % zones] * known.prices[i, job]
            worths[offer] = gains[k * zones + i, job % zones] + market.fare_weights[k] * fare
        for offer in np.argsort(-worths):
            place, row = offer // types, offer % types * zones + i
            taken = min(riders[place], idle[row]) if worths[offer] > 0 else 0.0
            riders[place] -= taken
            idle[row] -= taken
            rides[row, jobs[place] % zones] += taken
            total += taken * worths[offer]
    return total, rides
