"""Dispatch from zone values.

`values` [B, L, M] holds what one more idle taxi is worth in each zone 1, 2, ... L steps from now,
in fare units. A job's gain is its fare less its cost, plus the value of where it ends, less the
value of staying.
"""

import numpy as np
from numba import njit

from envs.disaggregation import rank_used
from envs.model import State
from envs.taxi.model import TaxiModel


def job_gains(
    model: TaxiModel, values: np.ndarray, prices: np.ndarray, fleets: np.ndarray
) -> np.ndarray:
    """The gain of every action, float32 [B, M, 2M], for requests that were quoted `prices`."""
    settings = model.settings
    return _job_gains(
        np.ascontiguousarray(values, dtype=np.float32),
        prices,
        model.drive_cost(fleets),
        model.durations,
        settings.fixed_fare,
        settings.fare_per_step,
        settings.discount,
    )


@njit(cache=True, fastmath=True)
def _job_gains(
    values: np.ndarray,
    prices: np.ndarray,
    drive_costs: np.ndarray,
    durations: np.ndarray,
    fixed_fare: float,
    fare_per_step: float,
    discount: float,
) -> np.ndarray:
    episodes, ahead, zones = values.shape
    gains = np.empty((episodes, zones, 2 * zones), dtype=np.float32)
    decay = discount ** np.arange(1, ahead + 1)
    for episode in range(episodes):
        for i in range(zones):
            staying = discount * values[episode, 0, i]
            for j in range(zones):
                steps = durations[i, j]
                gain = decay[steps] * values[episode, steps, j] - drive_costs[episode] * steps
                gain = gain - staying if steps else 0.0
                gains[episode, i, zones + j] = gain
                fare = fixed_fare + fare_per_step * steps * prices[episode, i, j]
                gains[episode, i, j] = gain + fare
    return gains


@njit(cache=True, inline="always")
def rank_requests(requests: np.ndarray, scores: np.ndarray, ranked: np.ndarray) -> int:
    """Put the destinations with requests and a positive score in `ranked`, best first."""
    size = rank_used(requests, scores, ranked)
    while size and scores[ranked[size - 1]] <= 0:
        size -= 1
    return size


@njit(cache=True)
def serve_best(counts: np.ndarray, requests: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Each zone serves its requests by falling positive score, and the rest stay: [B, M, 2M]."""
    episodes, zones, _ = requests.shape
    actions = np.zeros((episodes, zones, 2 * zones), dtype=np.int64)
    ranked = np.empty(zones, dtype=np.int64)
    for episode in range(episodes):
        for i in range(zones):
            idle, waiting = counts[episode, i], requests[episode, i]
            for j in ranked[: rank_requests(waiting, scores[episode, i], ranked)]:
                actions[episode, i, j] = min(idle, waiting[j])
                idle -= actions[episode, i, j]
            actions[episode, i, zones + i] = idle
    return actions


def stocks(state: State, durations: np.ndarray, spans: int) -> tuple[np.ndarray, np.ndarray]:
    """If zones serve what they can: the taxis left in each [B, M], and those due there [B, K, M].

    They are due in 1, 2, ... K steps, where the last of the K `spans` takes in all later ones.
    """
    return _stocks(state.counts, state.major["requests"], durations, spans)


@njit(cache=True)
def _stocks(
    counts: np.ndarray, requests: np.ndarray, durations: np.ndarray, spans: int
) -> tuple[np.ndarray, np.ndarray]:
    episodes, zones, _ = requests.shape
    left, due = np.zeros((episodes, zones)), np.zeros((episodes, spans, zones))
    for episode in range(episodes):
        for away in range(1, counts.shape[1] // zones):
            for j in range(zones):
                due[episode, min(away, spans) - 1, j] += counts[episode, away * zones + j]
        for i in range(zones):
            leaving = requests[episode, i].sum() - requests[episode, i, i]
            served = min(leaving, counts[episode, i])
            left[episode, i] = counts[episode, i] - served
            due[episode, 0, i] += left[episode, i]
            for j in range(zones if served else 0):
                if j != i:
                    span = min(durations[i, j], spans - 1)
                    due[episode, span, j] += requests[episode, i, j] * served / leaving
    return left, due
