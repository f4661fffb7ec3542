"""Credit for each zone's decisions, from what one taxi more or less would have earned.

A whole city's reward is too noisy to judge one zone's choice by. Along a recorded episode, though,
it is plain which job one more taxi would have taken, and which job one fewer would have dropped.
Following each from job to job gives two worths. Their mean is the target for the zone values. A
decision that moves a taxi is scored by the first where it goes and the second where it leaves.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from envs.taxi.model import TaxiModel
from policies.taxi.dispatch import job_gains, rank_requests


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
    # The worth of one taxi more and of one fewer, [2, B, L, M].
    worths = np.stack([np.concatenate([values[-1, :, :1], last_values[:, :-1]], axis=1)] * 2)
    for t in range(len(values) - 1, -1, -1):
        worths[:, ended[t]] = pricing[t, ended[t]] = 0
        targets[t] = (worths[0] + worths[1]) / 2
        judged = values[t] + trace * (worths - values[t])
        more, fewer = (job_gains(model, part, record.prices[t], record.fleet[t]) for part in judged)
        staying = settings.discount * judged[:, :, 0]
        dispatch[t] = _dispatch_credit(record.surprise[t], more, fewer, staying)
        if t:
            worths[:, :, 1:] = judged[:, :, :-1]
            worths[:, :, 0], pricing[t - 1] = _margins(
                (record.idle[t], record.requests[t], record.gains[t], record.shares[t]),
                (more, fewer, staying),
                record.price_noise[t - 1] * model.request_rates(record.step[t], record.prices[t]),
                settings.fare_per_step * model.durations,
                settings.elasticity,
            )
    return Credit(targets, dispatch, pricing)


@njit(cache=True, fastmath=True)
def _dispatch_credit(
    surprise: np.ndarray, more: np.ndarray, fewer: np.ndarray, staying: np.ndarray
) -> np.ndarray:
    """What each zone's count action earned beyond its mean, [B, M]."""
    episodes, zones, _ = surprise.shape
    earned = np.zeros((episodes, zones), dtype=np.float32)
    for episode in range(episodes):
        for i in range(zones):
            extra, added, last = surprise[episode, i], more[episode, i], fewer[episode, i]
            wider = staying[1, episode, i] - staying[0, episode, i]
            total = 0.0
            for j in range(zones):
                for action in (j, zones + j):
                    total += extra[action] * (added[action] + last[action])
                # Surplus arrivals are in the record, and missing ones are not.
                total += abs(extra[j] + extra[zones + j]) * (last[j] - added[j] + wider)
            earned[episode, i] = total / 2
    return earned


@njit(cache=True, fastmath=True)
def _margins(
    step: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    hindsight: tuple[np.ndarray, np.ndarray, np.ndarray],
    rate_times_noise: np.ndarray,
    fare_slopes: np.ndarray,
    elasticity: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The worth of a taxi more and a taxi fewer [2, B, M], and what the price noise earned [B, M].

    Jobs are ranked by their gains at the time and valued in hindsight. The slope in a price is an
    expectation over one more request: a higher fare if it is served, against the chance to lose it.
    """
    idle, requests, gains, shares = step
    more, fewer, staying = hindsight
    episodes, zones = idle.shape
    worths, earned = np.zeros((2, episodes, zones)), np.zeros((episodes, zones))
    ranked, room = np.empty(zones, dtype=np.int64), np.empty(zones)
    for episode in range(episodes):
        for i in range(zones):
            waiting, gain, taxis = requests[episode, i], gains[episode, i], idle[episode, i]
            added = last = 0.0
            for j in range(zones):
                added += shares[episode, i, j] * more[episode, i, zones + j]
                last += shares[episode, i, j] * fewer[episode, i, zones + j]
            room[:], taken = taxis, 0
            for job in ranked[: rank_requests(waiting, gain, ranked)]:
                if taken < taxis <= taken + waiting[job]:
                    last = fewer[episode, i, job]
                if taken <= taxis < taken + waiting[job]:
                    added = more[episode, i, job]
                taken += waiting[job]
                for j in range(zones):
                    room[j] -= waiting[job] * (
                        gain[job] > gain[j] or (gain[job] == gain[j] and job < j)
                    )
            added += staying[0, episode, i]
            last = last + staying[1, episode, i] if taxis else added
            worths[0, episode, i], worths[1, episode, i] = added, last
            for j in range(zones):
                if room[j] > 0 and gain[j] > 0:
                    slope = fare_slopes[i, j] * min(room[j] / (waiting[j] + 1), 1.0)
                    if room[j] > waiting[j]:
                        slope -= elasticity * (more[episode, i, j] + staying[0, episode, i] - last)
                    earned[episode, i] += rate_times_noise[episode, i, j] * slope
    return worths, earned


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
