"""Credit for each zone's decisions, from what one taxi more or less would have earned.

A whole city's reward is too noisy to judge one zone's choice by. Along a recorded episode, though,
it is plain which job an extra taxi would have taken. Following it from job to job gives a target
for the zone values, and those values then score each zone's dispatch and prices.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from envs.taxi.model import TaxiModel
from policies.taxi.dispatch import job_gains, rank_requests

#: At fixed prices one more taxi understates a taxi's worth, and one fewer overstates it.
ADDED_SHARE = 0.7


class Record(NamedTuple):
    """T steps of B episodes; every array starts with the axes [T, B].

    step, fleet: numbers. idle: [M]. requests, prices: the major state, [M, M]. gains: [M, 2M], as
    judged at the time. surprise: the count action less its mean, [M, 2M]. shares: where waiting
    taxis were likely to go, [M, M]. price_noise: the new prices less their mean, [M, M].
    """

    step: np.ndarray
    fleet: np.ndarray
    idle: np.ndarray
    requests: np.ndarray
    prices: np.ndarray
    gains: np.ndarray
    surprise: np.ndarray
    shares: np.ndarray
    price_noise: np.ndarray


class Credit(NamedTuple):
    """Targets for the zone values [T, B, L, M], and each zone's advantages in fares [T, B, M]."""

    value_targets: np.ndarray
    dispatch: np.ndarray
    pricing: np.ndarray


def zone_credit(
    model: TaxiModel,
    record: Record,
    values: np.ndarray,
    last_values: np.ndarray,
    ended: np.ndarray,
    trace: float,
) -> Credit:
    """Work back through the record. `trace` is the weight of hindsight against the critic's values.

    values: [T, B, L, M]. last_values: those of the state after the last step, [B, L, M].
    """
    settings = model.settings
    targets = np.empty_like(values)
    dispatch, pricing = np.zeros((2, *record.idle.shape), dtype=np.float32)
    targets[-1, :, 0], targets[-1, :, 1:] = values[-1, :, 0], last_values[:, :-1]
    for t in range(len(values) - 1, -1, -1):
        targets[t, ended[t]] = pricing[t, ended[t]] = 0
        judged = values[t] + trace * (targets[t] - values[t])
        hindsight = job_gains(model, judged, record.prices[t], record.fleet[t])
        dispatch[t] = np.einsum("bia,bia->bi", record.surprise[t], hindsight)
        if t:
            marginal, pricing[t - 1] = _margins(
                record.idle[t],
                record.requests[t],
                record.gains[t],
                hindsight,
                record.shares[t],
                record.price_noise[t - 1] * model.request_rates(record.step[t], record.prices[t]),
                settings.fare_per_step * model.durations,
                settings.elasticity,
                ADDED_SHARE,
            )
            targets[t - 1, :, 0] = marginal + settings.discount * judged[:, 0]
            targets[t - 1, :, 1:] = judged[:, :-1]
    return Credit(targets, dispatch, pricing)


@njit(cache=True, fastmath=True)
def _margins(
    idle: np.ndarray,
    requests: np.ndarray,
    gains: np.ndarray,
    hindsight: np.ndarray,
    shares: np.ndarray,
    rate_times_noise: np.ndarray,
    fare_slopes: np.ndarray,
    elasticity: float,
    added_share: float,
) -> tuple[np.ndarray, np.ndarray]:
    """For each zone [B, M]: the gain of its marginal taxi, and what its price noise earned.

    Jobs are ranked by `gains` and valued by `hindsight`. The slope in a price is an expectation
    over one more request: a higher fare if it is served, against the chance of losing it.
    """
    episodes, zones = idle.shape
    marginal, earned = np.zeros((2, episodes, zones), dtype=np.float32)
    ranked, room = np.empty(zones, dtype=np.int64), np.empty(zones)
    for episode in range(episodes):
        for i in range(zones):
            waiting, gain, worth = requests[episode, i], gains[episode, i], hindsight[episode, i]
            spare = 0.0
            for j in range(zones):
                spare += shares[episode, i, j] * worth[zones + j]
            size, taxis = rank_requests(waiting, gain, ranked), idle[episode, i]
            last = added = spare
            taken = 0
            for j in ranked[:size]:
                if taken < taxis <= taken + waiting[j]:
                    last = worth[j]
                if taken <= taxis < taken + waiting[j]:
                    added = worth[j]
                taken += waiting[j]
            marginal[episode, i] = added + (1 - added_share) * (last - added) if taxis else added
            room[:] = taxis
            for better in ranked[:size]:
                for j in range(zones):
                    room[j] -= waiting[better] * (gain[better] > gain[j])
            for j in range(zones):
                if room[j] > 0 and gain[j] > 0:
                    slope = fare_slopes[i, j] * min(room[j] / (waiting[j] + 1), 1.0)
                    if room[j] > waiting[j]:
                        slope -= elasticity * (worth[j] - last)
                    earned[episode, i] += rate_times_noise[episode, i, j] * slope
    return marginal, earned


@njit(cache=True, fastmath=True)
def mean_counts(idle: np.ndarray, requests: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Nearly the mean of the sampler's counts [B, M, 2M]: in proportion, up to each pair's cap."""
    episodes, zones = idle.shape
    counts = np.zeros(weights.shape, dtype=np.float32)
    is_open = np.ones(2 * zones, dtype=np.bool_)
    for episode in range(episodes):
        for i in range(zones):
            left, weight, caps = float(idle[episode, i]), weights[episode, i], requests[episode, i]
            for j in range(zones):
                is_open[j] = caps[j] > 0
            while left > 0:
                total = 0.0
                for action in range(2 * zones):
                    total += weight[action] * is_open[action]
                level, before = left / total, left
                for j in range(zones):
                    if is_open[j] and level * weight[j] >= caps[j]:
                        counts[episode, i, j], is_open[j] = caps[j], False
                        left -= caps[j]
                if left == before:
                    for action in range(2 * zones):
                        counts[episode, i, action] += level * weight[action] * is_open[action]
                    break
    return counts
