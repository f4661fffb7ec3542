"""The Lagrangian dual of the taxi fluid problem, and Newton's method on it.

The variables v(t, i) price one idle taxi in zone i at step t, in that step's fare units. If no
empty drive gains value under v, then the starting fleet's worth plus the best surplus that any
price earns from each pair's demand bounds every policy. The solver keeps v strictly inside that
region with a logarithmic barrier, so it can stop at any point.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.linalg import LinearOperator, cg

# The widest band that is factorised; longer trips are left to conjugate gradients.
BAND_OPERATIONS = 3e9
MAX_NEWTON_STEPS = 200


class Market(NamedTuple):
    """base_rates: [T, M, M]. durations: [M, M]. drive_cost: per step, in fare units."""

    base_rates: np.ndarray
    durations: np.ndarray
    fixed_fare: float
    fare_per_step: float
    drive_cost: float
    elasticity: float
    min_price: float
    max_price: float
    discount: float
    fleet: float


class Terms(NamedTuple):
    """The smoothed dual and the true one; per arc [T, M, M], the flows and the curvature."""

    smoothed: float
    bound: float
    served: np.ndarray
    empty: np.ndarray
    curvature: np.ndarray


@njit(cache=True, fastmath=True)
def _terms(market: Market, values: np.ndarray, barrier: float, blur: float) -> Terms:
    horizon, zones = values.shape
    shape = market.base_rates.shape
    served, empty, curvature = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    decay = market.discount ** np.arange(1, market.durations.max() + 2)
    bound = smoothed = market.fleet / zones * values[0].sum()
    for t in range(horizon):
        # The first requests were quoted a multiplier of 1 before the policy had any say.
        low, high = (1.0, 1.0) if t == 0 else (market.min_price, market.max_price)
        least_demand = math.exp(-market.elasticity * (high - 1))
        weight = market.discount**t
        for i in range(zones):
            for j in range(zones):
                steps = market.durations[i, j]
                later = decay[steps] * values[t + steps + 1, j] if t + steps + 1 < horizon else 0.0
                slack = values[t, i] - later + market.drive_cost * steps
                if slack <= 0:
                    return Terms(1e300, 1e300, served, empty, curvature)
                cost, slope = slack - market.fixed_fare, market.fare_per_step * steps
                free_price = 1 / market.elasticity + cost / slope if steps else low
                price = high if cost > slope * high else min(max(free_price, low), high)
                rate = market.base_rates[t, i, j]
                demand = rate * math.exp(-market.elasticity * (price - 1))
                surplus = demand * (slope * price - cost)
                # Requests that lose money are declined; that kink is rounded off by `blur`.
                declinable = rate * (
                    least_demand if steps else math.exp(-market.elasticity * (low - 1))
                )
                if not steps:
                    demand, surplus = declinable, -declinable * cost
                loss = cost - slope * high
                root = math.sqrt(loss * loss + blur * blur)
                bound += weight * (surplus + declinable * max(loss, 0.0))
                smoothed += weight * (
                    surplus + declinable * (loss + root) / 2 - barrier * math.log(slack)
                )
                served[t, i, j] = demand - declinable * (1 + loss / root) / 2
                empty[t, i, j] = barrier / slack
                curvature[t, i, j] = barrier / slack**2 + declinable * blur**2 / (2 * root**3)
                if low < price < high:
                    curvature[t, i, j] += demand * market.elasticity / slope
    return Terms(smoothed, bound, served, empty, curvature)


@njit(cache=True)
def arrivals(market: Market, flows: np.ndarray) -> np.ndarray:
    """The taxis that `flows` [T, M, M] and the start of the day make idle, [T, M]."""
    horizon, zones, _ = flows.shape
    idle = np.zeros((horizon, zones))
    idle[0] = market.fleet / zones
    for t in range(horizon):
        for i in range(zones):
            for j in range(zones):
                if t + market.durations[i, j] + 1 < horizon:
                    idle[t + market.durations[i, j] + 1, j] += flows[t, i, j]
    return idle


@njit(cache=True, fastmath=True)
def _hessian_times(market: Market, curvature: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The Hessian in variables scaled by gamma^(t/2), which keeps late steps well conditioned."""
    horizon, zones, _ = curvature.shape
    decay = market.discount ** (np.arange(1, market.durations.max() + 2) / 2)
    product = np.zeros(horizon * zones)
    for t in range(horizon):
        for i in range(zones):
            for j in range(zones):
                steps = market.durations[i, j]
                start, end = t * zones + i, (t + steps + 1) * zones + j
                if end < len(product):
                    pull = curvature[t, i, j] * (vector[start] - decay[steps] * vector[end])
                    product[start] += pull
                    product[end] -= decay[steps] * pull
                else:
                    product[start] += curvature[t, i, j] * vector[start]
    return product


@njit(cache=True)
def _hessian_band(market: Market, curvature: np.ndarray, width: int) -> np.ndarray:
    """The diagonal and the `width - 1` below it, of the matrix in `_hessian_times`."""
    horizon, zones, _ = curvature.shape
    decay = market.discount ** (np.arange(1, market.durations.max() + 2) / 2)
    band = np.zeros((horizon * zones, width))
    for t in range(horizon):
        for i in range(zones):
            for j in range(zones):
                steps = market.durations[i, j]
                start, end = t * zones + i, (t + steps + 1) * zones + j
                band[start, 0] += curvature[t, i, j] * (1 + 1e-10)
                if end < len(band):
                    band[end, 0] += curvature[t, i, j] * decay[steps] ** 2
                    if end - start < width:
                        band[start, end - start] -= curvature[t, i, j] * decay[steps]
    return band.T


def _newton_direction(market: Market, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """The step in v, and the taxis that arrive in each zone and step beyond those that leave."""
    flows = terms.served + terms.empty
    excess = arrivals(market, flows) - flows.sum(axis=2)
    horizon, zones = excess.shape
    size = excess.size
    width = min((market.durations.max() + 2) * zones, int((BAND_OPERATIONS / size) ** 0.5), size)
    band = _hessian_band(market, terms.curvature, width)
    factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    scale = np.maximum(market.discount ** (np.arange(horizon)[:, None] / 2), 1e-100)
    direction, _ = cg(
        LinearOperator(
            (size, size), lambda x: _hessian_times(market, terms.curvature, x), dtype=float
        ),
        -(scale * excess).ravel(),
        M=LinearOperator(
            (size, size),
            lambda x: cho_solve_banded((factor, True), x, check_finite=False),
            dtype=float,
        ),
        rtol=1e-6,
        maxiter=25,
    )
    return direction.reshape(excess.shape) / scale, excess


@njit(cache=True)
def _longest_step(market: Market, values: np.ndarray, direction: np.ndarray) -> float:
    """How far v can move along `direction` before an empty drive gains value."""
    horizon, zones = values.shape
    decay = market.discount ** np.arange(1, market.durations.max() + 2)
    longest = np.inf
    for t in range(horizon):
        for i in range(zones):
            for j in range(zones):
                steps = market.durations[i, j]
                slack, change = values[t, i] + market.drive_cost * steps, direction[t, i]
                if t + steps + 1 < horizon:
                    slack -= decay[steps] * values[t + steps + 1, j]
                    change -= decay[steps] * direction[t + steps + 1, j]
                if change < 0:
                    longest = min(longest, -slack / change)
    return longest


def minimise(
    market: Market, tolerance: float = 1e-4, newton_steps: int = MAX_NEWTON_STEPS
) -> tuple[np.ndarray, Terms]:
    """v [T, M] and its terms, with a bound within about `tolerance` of the fluid optimum."""
    horizon, zones, _ = market.base_rates.shape
    fare = market.fixed_fare + market.fare_per_step / market.elasticity
    steps_left = np.arange(horizon, 0, -1)[:, None]
    values = np.tile(fare * (1 - market.discount**steps_left) / (1 - market.discount) / 2, zones)
    discounts = market.discount ** np.arange(horizon)[:, None]
    # The barrier overstates the optimum by its weight for each discounted arc.
    arcs = zones**2 * discounts.sum()
    barrier = fare * market.fleet / zones**2 / 4
    blur = fare / 4
    terms = _terms(market, values, barrier, blur)
    for _ in range(newton_steps):
        direction, excess = _newton_direction(market, terms)
        descent = -(discounts * excess * direction).sum()
        length = min(1.0, 0.9 * _longest_step(market, values, direction))
        while length > 1e-9:
            trial = _terms(market, values + length * direction, barrier, blur)
            if trial.smoothed <= terms.smoothed - 0.01 * length * descent + 1e-12 * terms.bound:
                values, terms = values + length * direction, trial
                break
            length /= 2
        if length <= 1e-9 or (length > 0.5 and descent < 0.02 * barrier * arcs):
            if barrier * arcs < tolerance * max(terms.bound, fare):
                break
            barrier, blur = barrier / 4, blur / 3
            terms = _terms(market, values, barrier, blur)
    return values, terms
