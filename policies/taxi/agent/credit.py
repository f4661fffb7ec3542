"""Credit assignment by perturbation analysis: what one taxi more or fewer would have earned.

A whole city's reward is too noisy to judge one zone's choice by. A recorded episode, though, shows
which job one more taxi would have taken, and which job one fewer would have dropped. Following each
from job to job gives two marginal values, whose mean is the target for the zone values. A decision
that moves a taxi is scored by the first where it goes and the second where it leaves. A rider who
would wait has marginal values too, which a taxi that takes the job now uses up.
"""

from typing import NamedTuple

import numpy as np

from envs.caching.kernels import kernel
from envs.taxi.model import TaxiModel
from policies.taxi.control.dispatch import GainWeights, gain_weights, job_gains
from policies.taxi.matching import rank_requests

#: The first axis of marginal values: of one more, of one fewer, and for riders the fare's share.
MORE, FEWER, PAID = range(3)
#: The net gains of a taxi more and of one fewer, [B, R, A], and their values if they stay.
MarginalGains = tuple[np.ndarray, np.ndarray, np.ndarray]


class Record(NamedTuple):
    """T steps of B episodes; every array starts with the axes [T, B].

    step, fleet: numbers. idle: [R]. requests: those that the other types left to each row, [R, J].
    prices: as quoted, [M, J]. gains: the net gains at the time, [R, A]. deviation: the count action
    less its mean, [R, A]. shares: where waiting taxis were likely to go, [R, M].
    price_noise: the new prices less their mean, [M, M].
    """

    step: np.ndarray
    fleet: np.ndarray
    idle: np.ndarray
    requests: np.ndarray
    prices: np.ndarray
    gains: np.ndarray
    deviation: np.ndarray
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
        served = actions[:, :, : model.n_jobs].reshape(-1, model.n_types, *requests.shape[1:])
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
    """Work back through the record. `trace` is the lambda of TD(lambda), and `weights` the types'.

    values: the critic's, [T, B, L, R]. last_values: those after the last step, [B, L, R].
    """
    settings, zones, jobs = model.settings, model.n_zones, model.n_jobs
    targets, (length, episodes) = np.empty_like(values), ended.shape
    dispatch, pricing = np.zeros((2, length, episodes, zones), dtype=np.float32)
    # The marginal values of a taxi, MORE and FEWER, [2, B, L, R].
    taxis = np.stack([np.concatenate([values[-1, :, :1], last_values[:, :-1]], axis=1)] * 2)
    # Those of a rider who is left waiting, and the share of the fare that is PAID.
    riders = np.zeros((3, episodes, zones, jobs), dtype=np.float32)
    for t in range(length - 1, -1, -1):
        taxis[:, ended[t]] = pricing[t, ended[t]] = riders[:, ended[t]] = 0
        targets[t] = (taxis[MORE] + taxis[FEWER]) / 2
        blended = values[t] + trace * (taxis - values[t])
        now = Record(*(column[t] for column in record))
        weighting = gain_weights(model, now.fleet, weights)
        hindsight = _marginal_gains(model, now, blended, riders, weighting)
        dispatch[t] = _dispatch_credit(now.deviation, hindsight, zones)
        if not t:
            break
        marginal, room = _marginal_jobs(now.idle, now.requests, now.gains)
        idle = _taxi_values(marginal, now.idle, now.shares, hindsight)
        taxis[:, :, 0], taxis[:, :, 1:] = idle, blended[:, :, :-1]
        ranks = now.requests, now.gains, room, weighting.fares
        # A higher price earns more from a rider who is served, and may lose one.
        new = _rider_values(ranks, hindsight, idle, riders, 0, zones)
        slopes = settings.fare_per_step * model.distances * new[PAID]
        slopes -= settings.elasticity * new[MORE]
        slopes *= model.request_rates(now.step, now.prices[:, :, :zones])
        pricing[t - 1] = np.einsum("bij,bij->bi", record.price_noise[t - 1], slopes)
        if settings.patience:
            # A rider's value is the difference of two taxis' futures, so it uses the critic's. In
            # hindsight each would branch again at every rider, and the variance would explode.
            expected = _marginal_gains(model, now, np.stack([values[t]] * 2), riders, weighting)
            idle = _taxi_values(marginal, now.idle, now.shares, expected)
            older = _rider_values(ranks, expected, idle, riders, zones, jobs)
            riders[..., :-zones] = settings.discount * older
    return Credit(targets, dispatch, pricing)


def _marginal_gains(
    model: TaxiModel, now: Record, taxis: np.ndarray, riders: np.ndarray, weighting: GainWeights
) -> MarginalGains:
    more, fewer = (job_gains(model, part, now.prices, now.step, weighting) for part in taxis)
    if model.settings.patience:
        # A taxi more leaves a rider fewer waiting, and a taxi fewer a rider more.
        for gains, left in ((more, riders[FEWER]), (fewer, riders[MORE])):
            gains[:, :, : model.n_jobs] -= np.tile(left, (model.n_types, 1))
    return more, fewer, model.settings.discount * taxis[:, :, 0]


@kernel(fastmath=True)
def _dispatch_credit(deviation: np.ndarray, gains: MarginalGains, zones: int) -> np.ndarray:
    """What each zone's count action earned beyond its mean, [B, M]."""
    (episodes, rows, n_actions), (more, fewer, staying) = deviation.shape, gains
    earned = np.zeros((episodes, zones), dtype=np.float32)
    for episode in range(episodes):
        for row in range(rows):
            extra, added, last = deviation[episode, row], more[episode, row], fewer[episode, row]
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


@kernel(fastmath=True)
def _marginal_jobs(
    idle: np.ndarray, requests: np.ndarray, gains: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Serving by falling gain: the job of one taxi more and of the last one, or -1, [2, B, R].

    Second come the taxis that are left when each job's turn comes, [B, R, J].
    """
    marginal, room = np.full((2, *idle.shape), -1), np.empty(requests.shape)
    ranked = np.empty(requests.shape[2], dtype=np.int64)
    for episode, row in np.ndindex(idle.shape):
        waiting, gain, taxis = requests[episode, row], gains[episode, row], idle[episode, row]
        room[episode, row] = taxis
        for job in ranked[: rank_requests(waiting, gain, ranked)]:
            if 0 <= taxis < waiting[job]:
                marginal[MORE, episode, row] = job
            if 0 < taxis <= waiting[job]:
                marginal[FEWER, episode, row] = job
            taxis -= waiting[job]
            for j in range(len(waiting)):
                behind = gain[job] > gain[j] or (gain[job] == gain[j] and job < j)
                room[episode, row, j] -= waiting[job] * behind
    return marginal, room


@kernel(fastmath=True)
def _taxi_values(
    marginal: np.ndarray, idle: np.ndarray, shares: np.ndarray, marginal_gains: MarginalGains
) -> np.ndarray:
    """The marginal values of an idle taxi, [2, B, R]. With no job, it drives as `shares` say."""
    values, zones = marginal_gains[2].astype(np.float64), shares.shape[2]
    for side, gains in enumerate(marginal_gains[:2]):
        for episode, row in np.ndindex(idle.shape):
            job = marginal[side, episode, row]
            if side == FEWER and not idle[episode, row]:
                values[FEWER, episode, row] = values[MORE, episode, row]
            elif job >= 0:
                values[side, episode, row] += gains[episode, row, job]
            else:
                for j in range(zones):
                    drive = gains[episode, row, gains.shape[2] - zones + j]
                    values[side, episode, row] += shares[episode, row, j] * drive
    return values


@kernel(fastmath=True)
def _rider_values(
    ranks: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    marginal_gains: MarginalGains,
    taxis: np.ndarray,
    later: np.ndarray,
    first: int,
    end: int,
) -> np.ndarray:
    """The marginal values of a rider, for the jobs from `first` to `end`: [3, B, M, end - first].

    The type that gains most serves the rider, if it has a taxi left, and loses that taxi's value.
    A rider who finds none keeps the `later` values, [3, B, M, J].
    """
    (requests, gains, room, fares), (more, fewer, staying) = ranks, marginal_gains
    episodes, zones = later.shape[1:3]
    values = np.empty((3, episodes, zones, end - first))
    for b, i in np.ndindex(episodes, zones):
        for job in range(first, end):
            later_more, later_fewer = later[MORE, b, i, job], later[FEWER, b, i, job]
            added, lost, paid, best = later_more, later_fewer, later[PAID, b, i, job], 0.0
            for kind in range(fares.shape[1]):
                row = kind * zones + i
                left, waiting = room[b, row, job], requests[b, row, job]
                if left > 0 and gains[b, row, job] > best:
                    served, best = min(left / (waiting + 1), 1.0), gains[b, row, job]
                    paid = served * fares[b, kind] + (1 - served) * later[PAID, b, i, job]
                    ride = more[b, row, job] + staying[MORE, b, row] - taxis[FEWER, b, row]
                    added = later_fewer + ride if left > waiting else later_more
                    ride = fewer[b, row, job] + staying[FEWER, b, row] - taxis[MORE, b, row]
                    lost = later_more + ride if left >= waiting else later_fewer
                    lost = lost if waiting else added
            values[MORE, b, i, job - first], values[FEWER, b, i, job - first] = added, lost
            values[PAID, b, i, job - first] = paid
    return values


@kernel(fastmath=True)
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
