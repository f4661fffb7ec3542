"""The first step of the `chance` relaxation, whose prices are given."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, gammaincc

from policies.taxi.matching import serve_best
from policies.taxi.relaxation.market import Market


class Requests(NamedTuple):
    """Riders who are already there, and their multipliers, [M, J]. Column a M + j goes to j."""

    counts: np.ndarray
    prices: np.ndarray


def mean_gain(market: Market, gains: np.ndarray) -> tuple[float, np.ndarray]:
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


def known_gain(market: Market, gains: np.ndarray, known: Requests) -> tuple[float, np.ndarray]:
    """The gain and rides [R, M] of serving by falling gain. gains: at multiplier 0, [R, M]."""
    (rows, zones), ages = gains.shape, known.counts.shape[1] // gains.shape[1]
    fares = market.fare_per_step * np.tile(market.distances, ages) * known.prices
    gains = np.tile(gains, ages) + (market.fare_weights[:, None, None] * fares).reshape(rows, -1)
    idle, riders = (market.supply[:1] * market.may_serve).round(), known.counts[None].round()
    taken = serve_best(idle.astype(int), riders.astype(int), gains[None])[0, :, :-zones]
    return float((taken * gains).sum()), taken.reshape(rows, ages, zones).sum(axis=1)
