"""Prices from zone values, for the taxis that each zone will have in the next step.

A trip of distance D is quoted (1 - crowding) / eta + (charge - gain) / (c_r D), where the gain is
its net gain at multiplier 0. `crowding.py` derives each pair's crowding and charge for a zone that
serves its best requests first. One that serves in random order has no crowding, and one charge.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from envs.caching.kernels import kernel
from envs.core.model import State
from envs.taxi.kernels import moved_counts
from envs.taxi.model import TaxiModel
from policies.taxi.control.dispatch import GainWeights, Waiting, availability_after, job_gains
from policies.taxi.relaxation.chance.crowding import (
    Tariff,
    Zone,
    crowding_table,
    pairs_by_distance,
    price_zone,
)

#: Up to this many taxis Poisson probabilities are summed; above, they are approximated.
SUMMED_TAXIS = 30


class NextStep(NamedTuple):
    """What the next step's prices are set for.

    gains: of a ride at multiplier 0, [B, M, M]. taxis: each zone's, at least 1, int [B, M].
    steps: the row of the base rates, [B]. levels: what multiplies those, [B].
    """

    gains: np.ndarray
    taxis: np.ndarray
    steps: np.ndarray
    levels: np.ndarray


#: A multiplier for each pair [B, M, M], before `allowed_prices`.
Pricing = Callable[[TaxiModel, NextStep], np.ndarray]


def next_step(
    model: TaxiModel,
    state: State,
    actions: np.ndarray,
    values: np.ndarray,
    weighting: GainWeights,
    waiting: Waiting,
    level: np.ndarray,
) -> NextStep:
    """Once `actions` are taken, at the demand `level` [B]. Waiting riders also meet later taxis."""
    episodes, zones, patience = len(state), model.n_zones, model.settings.patience
    steps = np.minimum(state.step + 1, model.settings.horizon - 1)
    free = np.zeros((episodes, zones, zones))
    gains = job_gains(model, values[:, 1:], free, steps, weighting)
    if model.n_types > 1:
        idle = moved_counts(state.counts, actions, model.travel, state.step)[:, : model.n_rows]
        shares = ((idle + 0.5) * model.may_serve + 1e-12).reshape(episodes, -1, zones)
        shares /= np.einsum("bki,bk->bi", shares, weighting.fares)[:, None]
        by_type = gains.reshape(*shares.shape, -1)
        gains = np.einsum("bki,bkij->bij", shares.astype(np.float32), by_type)
    roads = model.travel, state.step, model.may_serve
    queue, due = availability_after(
        state.counts, state.major["requests"], actions, roads, patience + 2
    )
    pooled = waiting.pooling ** np.arange(patience + 1)
    taxis = pooled @ due[:, :-1] - queue if patience else due[:, 0]
    # A zone with no taxi is priced as for one, so that its requests show the value of one.
    taxis = np.maximum(taxis + 0.5, 1).astype(np.int64)
    rivals = waiting.contest * pooled.sum() if patience else 1.0
    return NextStep(gains, taxis, steps, rivals * level)


@lru_cache(maxsize=1)
def _pairs(model: TaxiModel) -> tuple[np.ndarray, np.ndarray]:
    return pairs_by_distance(model.distances)


def best_prices(model: TaxiModel, ahead: NextStep, ranked: bool) -> np.ndarray:
    """For zones that serve their requests by rank, or else in random order."""
    settings, table = model.settings, crowding_table()[1] if ranked else None
    limits = settings.min_price, settings.max_price
    tariff = Tariff(settings.fare_per_step, settings.elasticity, *limits)
    return _best_prices(ahead, model.base_rates, _pairs(model), tariff, settings.fixed_fare, table)


#: `planner`'s and `fluid`'s. Ranking would slow `fluid` down, and gain it next to nothing.
ranked_prices = partial(best_prices, ranked=True)
one_charge_prices = partial(best_prices, ranked=False)


def allowed_prices(model: TaxiModel, state: State, prices: np.ndarray) -> np.ndarray:
    """The nearest multipliers within the price range that the scenario's pricing rule allows."""
    settings = model.settings
    if settings.pricing == "static":
        return np.full(prices.shape, settings.static_price, dtype=float)
    prices = prices.clip(settings.min_price, settings.max_price)
    if settings.pricing == "od":
        # Within a zone the multiplier does not change the fare, and only turns customers away.
        np.einsum("bii->bi", prices)[:] = settings.min_price
        return prices
    # A wrong price loses in proportion to the pair's demand and length.
    weights = model.request_rates(state.step + 1, prices) * model.distances + 1e-12
    axes = (2,) if settings.pricing == "origin" else (1, 2)
    prices[:] = (weights * prices).sum(axes, keepdims=True) / weights.sum(axes, keepdims=True)
    return prices.clip(settings.min_price, settings.max_price)


@kernel(fastmath=True)
def _best_prices(
    ahead: NextStep,
    base_rates: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray],
    tariff: Tariff,
    fixed_fare: float,
    table: np.ndarray | None,
) -> np.ndarray:
    (gains, idle, steps, levels), (order, distances) = ahead, pairs
    episodes, zones = idle.shape
    prices, quoted = np.empty((episodes, zones, zones)), np.empty((zones, 1))
    rates, own_gains = np.empty(zones), np.empty(zones)
    scratch = np.empty(zones), np.empty(zones)
    highest = 4 * tariff.fare_per_step * distances.max() * tariff.max_price
    for i in range(zones):
        zone = Zone(distances[i], rates, own_gains)
        for episode in range(episodes):
            for k in range(zones):
                rates[k] = levels[episode] * base_rates[steps[episode], i, order[i, k]]
                own_gains[k] = gains[episode, i, order[i, k]]
            taxis = idle[episode, i]
            if table is None:
                _one_charge(tariff, zone, taxis, (fixed_fare, highest), scratch, quoted)
            else:
                price_zone(tariff, zone, float(taxis), table, 1.0, scratch, quoted)
            for k in range(zones):
                prices[episode, i, order[i, k]] = quoted[k, 0]
    return prices


@kernel(fastmath=True, inline="always")
def _poisson_below(taxis: int, rate: float) -> float:
    """P(X < taxis) for X ~ Poisson(rate), by Wilson and Hilferty's cube root where it is large."""
    if taxis > SUMMED_TAXIS:
        normal = ((rate / taxis) ** (1 / 3) - 1 + 1 / (9 * taxis)) * 3 * math.sqrt(taxis)
        return max(math.erfc(normal / math.sqrt(2)) / 2, 1e-30)
    total = mass = math.exp(-min(rate, 500.0))
    for count in range(1, taxis):
        mass *= rate / count
        total += mass
    return max(min(total, 1.0), 1e-30)


@kernel(fastmath=True, inline="always")
def _charge_due(
    charge: float, taxis: int, rates: np.ndarray, markups: np.ndarray, fare: float
) -> float:
    """What one more request costs the zone's other requests, if all are priced with `charge`.

    rates, markups: by distance; the first is of the trips within the zone, which pay `fare`.
    """
    rate = margin = 1e-12
    for steps in range(1, len(rates)):
        if rates[steps]:
            part = rates[steps] * math.exp(-charge / markups[steps])
            rate += part
            margin += part * markups[steps]
    has_room = _poisson_below(taxis, rate)
    served_share = has_room + taxis * max(1 - _poisson_below(taxis + 1, rate), 0.0) / rate
    crowded_out = 1 - min(_poisson_below(taxis, rate + rates[0]) / has_room, 1.0)
    return margin / rate * (min(served_share, 1.0) / has_room - 1) + fare * crowded_out


@kernel(fastmath=True, inline="always")
def _one_charge(
    tariff: Tariff,
    zone: Zone,
    taxis: int,
    limits: tuple[float, float],
    scratch: tuple[np.ndarray, np.ndarray],
    prices: np.ndarray,
) -> None:
    """Fill in `prices` [M, 1], unclipped, at the fixed point of `_charge_due`, found by bisection.

    limits: the fare within the zone, and the highest charge. scratch: two arrays [M].
    """
    (per_step, elasticity, lowest_price, _), (fixed_fare, highest), lengths = tariff, limits, 0
    (distances, base_rates, gains), (rates, markups) = zone, scratch
    for k in range(len(distances)):
        fare = per_step * distances[k]
        prices[k, 0] = price = 1 / elasticity - gains[k] / fare if k else lowest_price
        if not k or distances[k] > distances[k - 1]:
            rates[lengths], markups[lengths] = 0.0, fare / elasticity
            lengths += 1
        rates[lengths - 1] += base_rates[k] * math.exp(min(elasticity * (1 - price), 50.0))
    rates = rates[:lengths]
    low, high = 0.0, min(_charge_due(0.0, taxis, rates, markups, fixed_fare), highest)
    while high - low > per_step / (4 * math.sqrt(taxis)):
        middle = (low + high) / 2
        due = _charge_due(middle, taxis, rates, markups, fixed_fare)
        low, high = (middle, min(high, due)) if due > middle else (max(low, due), middle)
    for k in range(1, len(prices)):
        prices[k, 0] += (low + high) / 2 / per_step / distances[k]
