"""Credit for each zone's decisions, from what one taxi more or less would have earned.

A whole city's reward is too noisy to judge one zone's choice by. Along a recorded episode, though,
it is plain which job one more taxi would have taken, and which job one fewer would have dropped.
Following each from job to job gives two worths. Their mean is the target for the zone values. A
decision that moves a taxi is scored by the first where it goes and the second where it leaves.
A rider who would wait has a worth too, which a taxi that takes the job now uses up.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from envs.taxi.model import TaxiModel
from policies.taxi.control.dispatch import GainWeights, gain_weights, job_gains, rank_requests


class Record(NamedTuple):
    """T steps of B episodes; every array starts with the axes [T, B].

    step, fleet: numbers. idle: [R]. requests: those that the other types left to each row, [R, J].
    prices: as quoted, [M, J]. gains: [R, J + M], as judged at the time. surprise: the count action
    less its mean, [R, J + M]. shares: where waiting taxis were likely to go, [R, M].
    price_noise: the new prices less their mean, [M, M].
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
    """Targets for the zone values [T, B, L, R], and each zone's advantages in fares [T, B, M]."""

    value_targets: np.ndarray
    dispatch: np.ndarray
    pricing: np.ndarray


def left_by_others(model: TaxiModel, requests: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """The requests [B, M, J] that each row could have served beside the other types, [B, R, J]."""
    if model.n_types > 1:
        served = actions[:, :, : model.n_jobs].reshape(
            len(actions), model.n_types, -1, model.n_jobs
        )
        left = served + (requests - served.sum(axis=1))[:, None]
        requests = left.reshape(len(actions), model.n_rows, -1)
    return requests if model.rules.forbidden is None else requests * model.may_serve[:, None]


def zone_credit(
    model: TaxiModel,
    record: Record,
    values: np.ndarray,
    last_values: np.ndarray,
    ended: np.ndarray,
    trace: float,
    weights: np.ndarray | None = None,
) -> Credit:
    """Work back through the record. `trace` is the weight of hindsight against the critic's values.

    values: [T, B, L, R]. last_values: those of the state after the last step, [B, L, R].
    weights: the types', [K].
    """
    settings, zones, jobs = model.settings, model.n_zones, model.n_jobs
    targets, (length, episodes) = np.empty_like(values), ended.shape
    dispatch, pricing = np.zeros((2, length, episodes, zones), dtype=np.float32)
    # The worth of one taxi more and of one fewer, [2, B, L, R].
    worths = np.stack([np.concatenate([values[-1, :, :1], last_values[:, :-1]], axis=1)] * 2)
    # Of riders left waiting: the worth of one more and one fewer, and the share of a fare paid.
    riders = np.zeros((3, episodes, zones, jobs), dtype=np.float32)
    for t in range(length - 1, -1, -1):
        worths[:, ended[t]] = pricing[t, ended[t]] = riders[:, ended[t]] = 0
        targets[t] = (worths[0] + worths[1]) / 2
        judged = values[t] + trace * (worths - values[t])
        step, weighting = record.step[t], gain_weights(model, record.fleet[t], weights)
        hindsight = _valued(model, judged, riders, record.prices[t], step, weighting)
        dispatch[t] = _dispatch_credit(record.surprise[t], *hindsight, zones)
        if t:
            worths[:, :, 1:] = judged[:, :, :-1]
            taken = record.idle[t], record.requests[t], record.gains[t], record.shares[t]
            rates = model.request_rates(step, record.prices[t, :, :, :zones])
            market = (
                record.price_noise[t - 1] * rates,
                (weighting.fares, settings.fare_per_step * model.distances),
                (settings.elasticity, float(settings.discount)),
            )
            worths[:, :, 0], pricing[t - 1] = _margins(taken, hindsight, riders.copy(), *market)
            if settings.patience:
                # A rider's worth is the difference of two taxis' futures. In hindsight each would
                # branch again at every rider, and the noise would grow without limit.
                both = np.stack([values[t]] * 2)
                expected = _valued(model, both, riders, record.prices[t], step, weighting)
                _margins(taken, expected, riders, *market)
    return Credit(targets, dispatch, pricing)


def _valued(
    model: TaxiModel,
    worths: np.ndarray,
    riders: np.ndarray,
    prices: np.ndarray,
    step: np.ndarray,
    weighting: GainWeights,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gains [B, R, A] of a taxi more and of one fewer, and their worth if they stay."""
    more, fewer = (job_gains(model, part, prices, step, weighting) for part in worths)
    if model.settings.patience:
        # A taxi more leaves a rider fewer waiting, and a taxi fewer a rider more.
        for gains, left in ((more, riders[1]), (fewer, riders[0])):
            gains[:, :, : model.n_jobs] -= np.tile(left, (model.n_types, 1))
    return more, fewer, model.settings.discount * worths[:, :, 0]


@njit(cache=True, fastmath=True)
def _dispatch_credit(
    surprise: np.ndarray, more: np.ndarray, fewer: np.ndarray, staying: np.ndarray, zones: int
) -> np.ndarray:
    """What each zone's count action earned beyond its mean, [B, M]."""
    episodes, rows, n_actions = surprise.shape
    earned = np.zeros((episodes, zones), dtype=np.float32)
    for episode in range(episodes):
        for row in range(rows):
            extra, added, last = surprise[episode, row], more[episode, row], fewer[episode, row]
            wider = staying[1, episode, row] - staying[0, episode, row]
            total = 0.0
            for j, drive in enumerate(range(n_actions - zones, n_actions)):
                arriving, spread = 0.0, last[drive] - added[drive]
                # Surplus arrivals are in the record, and missing ones are not. So too for riders.
                for action in range(j, n_actions, zones):
                    total += extra[action] * (added[action] + last[action])
                    total += abs(extra[action]) * (last[action] - added[action] - spread)
                    arriving += extra[action]
                total += abs(arriving) * (spread + wider)
            earned[episode, row % zones] += total / 2
    return earned


@njit(cache=True, fastmath=True, inline="always")
def _last_and_next(
    taxis: int,
    jobs: tuple[np.ndarray, np.ndarray, np.ndarray],
    hindsight: tuple[np.ndarray, np.ndarray],
    ranked: np.ndarray,
    room: np.ndarray,
) -> tuple[float, float]:
    """The gains of a row's last taxi and of one more. `room` gets the taxis that reach each job."""
    (waiting, gain, shares), (more, fewer) = jobs, hindsight
    added = last = 0.0
    for j, share in enumerate(shares):
        added += share * more[len(waiting) + j]
        last += share * fewer[len(waiting) + j]
    room[:], taken = taxis, 0
    for job in ranked[: rank_requests(waiting, gain, ranked)]:
        if taken < taxis <= taken + waiting[job]:
            last = fewer[job]
        if taken <= taxis < taken + waiting[job]:
            added = more[job]
        taken += waiting[job]
        for j in range(len(waiting)):
            room[j] -= waiting[job] * (gain[job] > gain[j] or (gain[job] == gain[j] and job < j))
    return last, added


@njit(cache=True, fastmath=True)
def _margins(
    step: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    hindsight: tuple[np.ndarray, np.ndarray, np.ndarray],
    riders: np.ndarray,
    rate_times_noise: np.ndarray,
    fares: tuple[np.ndarray, np.ndarray],
    rates: tuple[float, float],
) -> tuple[np.ndarray, np.ndarray]:
    """The worth of a taxi more and a taxi fewer [2, B, R], and what the price noise earned [B, M].

    Jobs are ranked by their gains at the time and valued in hindsight. The slope in a price is an
    expectation over one more request: a higher fare if it is served, against the chance to lose it.
    The `riders` move back a step.
    """
    (idle, requests, gains, shares), (more, fewer, staying) = step, hindsight
    (weighting, slopes), (elasticity, discount) = fares, rates
    (episodes, rows), (_, _, zones, jobs) = idle.shape, riders.shape
    worths, earned = np.zeros((2, episodes, rows)), np.zeros((episodes, zones))
    ranked, room, best = np.empty(jobs, dtype=np.int64), np.empty(jobs), np.empty(jobs)
    worth, loss, paid = np.empty(jobs), np.empty(jobs), np.empty(jobs)
    for episode in range(episodes):
        for i in range(zones):
            later_worth, later_loss = riders[0, episode, i], riders[1, episode, i]
            later_paid = riders[2, episode, i]
            for job in range(jobs):
                best[job], paid[job] = 0.0, later_paid[job]
                worth[job], loss[job] = later_worth[job], later_loss[job]
            for kind, row in enumerate(range(i, rows, zones)):
                waiting, gain, taxis = (
                    requests[episode, row],
                    gains[episode, row],
                    idle[episode, row],
                )
                last, added = _last_and_next(
                    taxis,
                    (waiting, gain, shares[episode, row]),
                    (more[episode, row], fewer[episode, row]),
                    ranked,
                    room,
                )
                added += staying[0, episode, row]
                last = last + staying[1, episode, row] if taxis else added
                worths[0, episode, row], worths[1, episode, row] = added, last
                for job in range(jobs):
                    if room[job] > 0 and gain[job] > best[job]:
                        now = min(room[job] / (waiting[job] + 1), 1.0)
                        best[job], worth[job], loss[job] = (
                            gain[job],
                            later_worth[job],
                            later_loss[job],
                        )
                        paid[job] = now * weighting[episode, kind] + (1 - now) * later_paid[job]
                        if room[job] > waiting[job]:
                            ride = more[episode, row, job] + staying[0, episode, row]
                            worth[job] = later_loss[job] + ride - last
                        if room[job] >= waiting[job]:
                            ride = fewer[episode, row, job] + staying[1, episode, row]
                            loss[job] = (
                                later_worth[job] + ride - added if waiting[job] else worth[job]
                            )
            for j in range(zones):
                slope = slopes[i, j] * paid[j] - elasticity * worth[j]
                earned[episode, i] += rate_times_noise[episode, i, j] * slope
            for job in range(jobs - zones):
                later_worth[job] = discount * worth[job + zones]
                later_loss[job] = discount * loss[job + zones]
                later_paid[job] = discount * paid[job + zones]
    return worths, earned


@njit(cache=True, fastmath=True)
def mean_counts(idle: np.ndarray, requests: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Nearly the mean of the sampler's counts [B, R, A]: in proportion, up to `requests`."""
    (episodes, rows, n_actions), jobs = weights.shape, requests.shape[2]
    counts = np.zeros(weights.shape, dtype=np.float32)
    is_open = np.ones(n_actions, dtype=np.bool_)
    for episode in range(episodes):
        for i in range(rows):
            left, weight, caps = float(idle[episode, i]), weights[episode, i], requests[episode, i]
            for j in range(jobs):
                is_open[j] = caps[j] > 0
            while left > 0:
                total = 0.0
                for action in range(n_actions):
                    total += weight[action] * is_open[action]
                level, before = left / total, left
                for j in range(jobs):
                    if is_open[j] and level * weight[j] >= caps[j]:
                        counts[episode, i, j], is_open[j] = caps[j], False
                        left -= caps[j]
                if left == before:
                    for action in range(n_actions):
                        counts[episode, i, action] += level * weight[action] * is_open[action]
                    break
    return counts
