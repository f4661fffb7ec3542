"""The first step of the `chance` relaxation, whose prices are given."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import bdtr, gammaincc

from policies.taxi.relaxation.market import Market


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
    # Rides are concave in the taxis, so their mean number still gives an upper bound.
    if usual > 25 or not market.scattered:
        taxis, probabilities = np.ceil(present - 1e-9)[:, None, None], np.ones((zones, 1))
    else:  # The rare larger counts are taken as the whole fleet.
        fleets = (present * zones).round().astype(int)[:, None]
        listed = np.arange(min(2 * usual + 8, max(fleets.max(), 1)))
        taxis = np.append(listed[1:], fleets.max())
        probabilities = np.diff(bdtr(np.minimum(listed, fleets), fleets, 1 / zones), append=1)
    rates = rates[:, :, None]
    fewer = gammaincc(np.maximum(taxis - 1, 1), rates) * (taxis > 1)
    by_taxis = rates * fewer + taxis * (1 - gammaincc(np.maximum(taxis, 1), rates))
    served = np.einsum("ijx,ix->ij", by_taxis, probabilities)
    rides = np.empty_like(served)
    np.put_along_axis(rides, order, np.diff(served, axis=1, prepend=0), axis=1)
    return float((rides * gains).sum()), rides


def known_opening(market: Market, gains: np.ndarray, known: Requests) -> tuple[float, np.ndarray]:
    """The gain and rides [R, M] of serving by falling gain. gains: at multiplier 0, [R, M]."""
    zones, (origins, jobs) = len(market.distances), known.counts.nonzero()
    rows, ends = np.arange(0, len(gains), zones)[:, None] + origins, jobs % zones
    fares = market.fare_per_step * market.distances[origins, ends] * known.prices[origins, jobs]
    net_gains = gains[rows, ends] + market.fare_weights[:, None] * fares
    order = np.argsort(-net_gains, axis=None)[: (net_gains > 0).sum()]
    taken, rides = np.zeros(net_gains.shape), np.zeros(gains.shape)
    idle, riders = market.supply[0] * market.may_serve, known.counts[origins, jobs].astype(float)
    _serve_in_order(order, rows, idle, riders, taken)
    np.add.at(rides, (rows, ends), taken)
    return float((taken * net_gains).sum()), rides


@njit(cache=True)
def _serve_in_order(
    order: np.ndarray, rows: np.ndarray, idle: np.ndarray, riders: np.ndarray, taken: np.ndarray
) -> None:
    """rows, taken: by type and job."""
    for offer in order:
        k, job = offer // len(riders), offer % len(riders)
        taken[k, job] = min(riders[job], idle[rows[k, job]])
        riders[job] -= taken[k, job]
        idle[rows[k, job]] -= taken[k, job]
