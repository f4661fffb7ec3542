"""The compiled inner loops of the taxi simulator."""

import math

import numpy as np
from numba import njit

# Above this rate, inversion is slower than NumPy's rejection sampler.
INVERSION_LIMIT = 60.0


@njit(cache=True)
def poisson_counts(
    rates: np.ndarray, uniforms: np.ndarray, spare: np.random.Generator
) -> np.ndarray:
    """Poisson draws by inversion, so that the same uniforms give more requests at a higher rate.

    Both arrays are flat. Large rates are drawn from `spare` instead, in constant time.
    """
    counts = np.zeros(len(rates), dtype=np.int64)
    for index in range(len(rates)):
        rate, left = rates[index], uniforms[index]
        if rate > INVERSION_LIMIT:
            counts[index] = spare.poisson(rate)
        elif left >= 1 - rate:  # Otherwise it is below exp(-rate) too, and the draw is 0.
            mass = math.exp(-rate)
            count = 0
            while left >= mass and mass > 0:
                left -= mass
                count += 1
                mass *= rate / count
            counts[index] = count
    return counts


@njit(cache=True)
def moved_counts(counts: np.ndarray, actions: np.ndarray, successors: np.ndarray) -> np.ndarray:
    """The counts [B, S] after taxis on the road advance and idle ones act [B, M, 2M]."""
    zones = len(successors)
    moved = np.zeros_like(counts)
    for episode in range(len(counts)):
        moved[episode, :-zones] = counts[episode, zones:]
        for origin in range(zones):
            for action in range(2 * zones):
                moved[episode, successors[origin, action]] += actions[episode, origin, action]
    return moved


@njit(cache=True)
def trip_totals(actions: np.ndarray, prices: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """Per episode: trips served, their steps weighted by price, and all steps driven, [3, B]."""
    zones = len(durations)
    totals = np.zeros((3, len(actions)))
    for episode in range(len(actions)):
        trips = priced_steps = driven = 0.0
        for i in range(zones):
            for j in range(zones):
                served = actions[episode, i, j]
                trips += served
                priced_steps += served * prices[episode, i, j] * durations[i, j]
                driven += (served + actions[episode, i, zones + j]) * durations[i, j]
        totals[0, episode], totals[1, episode], totals[2, episode] = trips, priced_steps, driven
    return totals
