"""Prices from zone values, for the taxis that each zone will have in the next step."""

import math
from collections.abc import Callable

import numpy as np
from numba import njit

from envs.model import State
from envs.taxi.kernels import moved_counts
from envs.taxi.model import TaxiModel
from policies.taxi.chance.crowding import (
    Tariff,
    Zone,
    by_duration,
    crowding_table,
    row_of,
    share_out,
    spread_prices,
)
from policies.taxi.dispatch import job_gains

#: From the model, the state, the count action and the zone values to the multipliers.
Pricing = Callable[[TaxiModel, State, np.ndarray, np.ndarray], np.ndarray]

#: Up to this many taxis the Poisson law is summed; above, it is approximated.
SUMMED_TAXIS = 30


def ranked_prices(
    model: TaxiModel, state: State, actions: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """A multiplier for each pair [B, M, M], before `allowed_prices`, once `actions` are taken.

    They are the prices of the bound that keeps chance, for the taxis that each zone will have.
    """
    settings = model.settings
    return _ranked_prices(
        *_next_step(model, state, actions, values),
        by_duration(model.durations),
        Tariff(settings.fare_per_step, settings.elasticity, settings.min_price, settings.max_price),
        crowding_table()[1],
    )


def one_charge_prices(
    model: TaxiModel, state: State, actions: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """As `ranked_prices`, but as if a zone served its requests in random order.

    With taxis to spare the best multiplier is 1 / eta, less the trip's gain at multiplier 0 over
    c_r D. A zone that may run out adds a charge, which is found by bisection.
    """
    settings = model.settings
    return _one_charge_prices(
        *_next_step(model, state, actions, values),
        model.durations,
        (settings.fixed_fare, settings.fare_per_step, settings.elasticity),
        (settings.min_price, settings.max_price),
    )


def _next_step(
    model: TaxiModel, state: State, actions: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Its gains at multiplier 0 and its idle taxis, the day's base rates, and its row in them."""
    free = np.zeros(state.major["prices"].shape)
    return (
        job_gains(model, values[:, 1:], free, state.fleet),
        moved_counts(state.counts, actions, model.successors)[:, : model.n_zones],
        model.base_rates,
        np.minimum(state.step + 1, model.settings.horizon - 1),
    )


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
    weights = model.request_rates(state.step + 1, prices) * model.durations + 1e-12
    axes = (2,) if settings.pricing == "origin" else (1, 2)
    prices[:] = (weights * prices).sum(axes, keepdims=True) / weights.sum(axes, keepdims=True)
    return prices.clip(settings.min_price, settings.max_price)


@njit(cache=True, fastmath=True)
def _ranked_prices(
    gains: np.ndarray,
    idle: np.ndarray,
    base_rates: np.ndarray,
    steps: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray],
    tariff: Tariff,
    table: np.ndarray,
) -> np.ndarray:
    (episodes, zones), (order, durations) = idle.shape, pairs
    prices, quoted = np.empty((episodes, zones, zones)), np.empty((zones, 1))
    rates, own_gains = np.empty(zones), np.empty(zones)
    rides, charges = np.empty(zones), np.empty(zones)
    for i in range(zones):
        zone = Zone(durations[i], rates, own_gains)
        for episode in range(episodes):
            for k in range(zones):
                rates[k] = base_rates[steps[episode], i, order[i, k]]
                own_gains[k] = gains[episode, i, order[i, k]]
            # A zone with no taxi is priced as for one, so that its requests show what one is worth.
            taxis = float(max(idle[episode, i], 1))
            row = table[row_of(taxis)]
            _, fullness = share_out(tariff, zone, taxis, row, 1.0, rides, charges)
            spread_prices(tariff, zone, taxis, row, fullness, rides, charges, quoted)
            for k in range(zones):
                prices[episode, i, order[i, k]] = quoted[k, 0]
    return prices


@njit(cache=True, fastmath=True, inline="always")
def _chance_below(taxis: int, rate: float) -> float:
    """P(X < taxis) for X ~ Poisson(rate), by Wilson and Hilferty's cube root where it is large."""
    if taxis > SUMMED_TAXIS:
        normal = ((rate / taxis) ** (1 / 3) - 1 + 1 / (9 * taxis)) * 3 * math.sqrt(taxis)
        return max(math.erfc(normal / math.sqrt(2)) / 2, 1e-30)
    total = mass = math.exp(-min(rate, 500.0))
    for count in range(1, taxis):
        mass *= rate / count
        total += mass
    return max(min(total, 1.0), 1e-30)


@njit(cache=True, fastmath=True, inline="always")
def _charge_due(
    charge: float, taxis: int, rates: np.ndarray, markups: np.ndarray, fare: float
) -> float:
    """What one more request costs the zone's other requests, if all are priced with `charge`.

    rates, markups: by duration; duration 0 holds the trips within the zone, which pay `fare`.
    """
    rate = margin = 1e-12
    for steps in range(1, len(rates)):
        if rates[steps]:
            part = rates[steps] * math.exp(-charge / markups[steps])
            rate += part
            margin += part * markups[steps]
    has_room = _chance_below(taxis, rate)
    served_share = has_room + taxis * max(1 - _chance_below(taxis + 1, rate), 0.0) / rate
    crowded_out = 1 - min(_chance_below(taxis, rate + rates[0]) / has_room, 1.0)
    return margin / rate * (min(served_share, 1.0) / has_room - 1) + fare * crowded_out


@njit(cache=True, fastmath=True)
def _one_charge_prices(
    gains: np.ndarray,
    idle: np.ndarray,
    base_rates: np.ndarray,
    steps: np.ndarray,
    durations: np.ndarray,
    tariff: tuple[float, float, float],
    limits: tuple[float, float],
) -> np.ndarray:
    fixed_fare, fare_per_step, elasticity = tariff
    episodes, zones = idle.shape
    prices = np.zeros((episodes, zones, zones))
    markups = fare_per_step / elasticity * np.arange(durations.max() + 1)
    rates = np.empty(len(markups))
    for episode in range(episodes):
        for i in range(zones):
            rates[:] = 0
            for j in range(zones):
                price = limits[0]
                if i != j:
                    price = 1 / elasticity - gains[episode, i, j] / fare_per_step / durations[i, j]
                prices[episode, i, j] = price
                demand = math.exp(min(elasticity * (1 - price), 50.0))
                rates[durations[i, j]] += base_rates[steps[episode], i, j] * demand
            # A zone with no taxi is priced as for one, so that its requests show what one is worth.
            taxis = max(idle[episode, i], 1)
            low = 0.0
            high = _charge_due(low, taxis, rates, markups, fixed_fare)
            high = min(high, 4 * markups[-1] * elasticity * limits[1])
            while high - low > fare_per_step / (4 * math.sqrt(taxis)):
                middle = (low + high) / 2
                due = _charge_due(middle, taxis, rates, markups, fixed_fare)
                low, high = (middle, min(high, due)) if due > middle else (max(low, due), middle)
            for j in range(zones):
                if i != j:
                    prices[episode, i, j] += (low + high) / 2 / fare_per_step / durations[i, j]
    return prices
