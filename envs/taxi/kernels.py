"""The compiled inner loops of the taxi simulator."""

import math

import numpy as np

from envs.caching.kernels import kernel

# Above this rate, inversion is slower than NumPy's rejection sampler.
INVERSION_LIMIT = 60.0


@kernel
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


@kernel
def moved_counts(
    counts: np.ndarray, actions: np.ndarray, travel: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The counts [B, S] after taxis on the road advance and idle ones act [B, R, J + M]."""
    (_, rows, n_actions), zones = actions.shape, travel.shape[1]
    moved = np.zeros_like(counts)
    for episode, step in enumerate(steps):
        moved[episode, :-rows] = counts[episode, rows:]
        for first in range(0, rows, zones):
            for i in range(zones):
                if counts[episode, first + i]:
                    taken, away = actions[episode, first + i], travel[min(step, len(travel) - 1), i]
                    for block in range(0, n_actions, zones):
                        for j in range(zones):
                            moved[episode, away[j] * rows + first + j] += taken[block + j]
    return moved


@kernel
def trip_totals(actions: np.ndarray, prices: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Each type's trips served, their distance weighted by price, and all driven, [3, B, K]."""
    (episodes, rows, _), zones, jobs = actions.shape, len(distances), prices.shape[2]
    totals, ages = np.zeros((3, episodes, rows // zones)), jobs // zones
    for episode in range(episodes):
        for kind in range(rows // zones):
            trips = priced = driven = 0.0
            for i in range(zones):
                taken, quoted = actions[episode, kind * zones + i], prices[episode, i]
                for age in range(ages):
                    for j in range(zones):
                        served = taken[age * zones + j]
                        trips += served
                        priced += served * quoted[age * zones + j] * distances[i, j]
                        driven += served * distances[i, j]
                for j in range(zones):
                    driven += taken[jobs + j] * distances[i, j]
            totals[0, episode, kind], totals[1, episode, kind] = trips, priced
            totals[2, episode, kind] = driven
    return totals


@kernel
def queued(
    new: tuple[np.ndarray, np.ndarray], old: tuple[np.ndarray, np.ndarray], actions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Requests and their prices [B, M, J]: the `new` [B, M, M], then the `old` that still wait."""
    episodes, zones, jobs = old[0].shape
    requests, prices = np.empty_like(old[0]), np.empty_like(old[1])
    for episode in range(episodes):
        for i in range(zones):
            waiting, quoted = requests[episode, i], prices[episode, i]
            for j in range(zones):
                waiting[j], quoted[j] = new[0][episode, i, j], new[1][episode, i, j]
            for job in range(jobs - zones):
                waiting[zones + job] = old[0][episode, i, job]
                quoted[zones + job] = old[1][episode, i, job]
            for row in range(i, actions.shape[1], zones):
                for job in range(jobs - zones):
                    waiting[zones + job] -= actions[episode, row, job]
    return requests, prices
