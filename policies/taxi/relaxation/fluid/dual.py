"""The Lagrangian dual of the taxi fluid problem, at given zone values.

v(t, r) is the price of an idle taxi in row r at step t. If no empty drive has a negative reduced
cost, then the supply's value under v, plus the best surplus that any price earns from each pair's
demand, bounds every policy. A rider goes to whichever type, and step of the wait, earns most.
docs/concepts/taxi-bounds.md proves it. For `newton`, logarithmic barriers smooth the dual.
"""

import math
from typing import NamedTuple

import numpy as np

from envs.caching.kernels import kernel
from policies.taxi.relaxation.market import Market

#: From the lowest multiplier to the highest, and exp(-eta (p - 1)) at each.
Span = tuple[float, float, float, float]
INFEASIBLE = 1e300


class Terms(NamedTuple):
    """The smoothed dual and the true one, less the supply's value, and arrays by arc [T, R, M].

    served, empty: the flows. paid: the served flow times its multiplier.
    curvature: the second derivative in an arc's reduced cost.
    rivalry: [T, M, M, (P + 1) K], by the step of the quote and then by wait and type. Two arcs
        that compete for the same riders have minus the product of theirs as a cross derivative.
    """

    smoothed: float
    bound: float
    served: np.ndarray
    empty: np.ndarray
    paid: np.ndarray
    curvature: np.ndarray
    rivalry: np.ndarray


def reduced_costs(market: Market, values: np.ndarray, with_costs: bool = True) -> np.ndarray:
    """v(t, i) + c D - gamma^(D + 1) v(t + D + 1, j) for each empty drive or wait, [T, R, M]."""
    reduced = np.empty((*values.shape, len(market.distances)))
    costs = with_costs * market.fare_weights * market.drive_costs
    _fill_reduced_costs(reduced, values, costs, market.distances, market.travel, market.decay)
    return reduced


@kernel(fastmath=True)
def _fill_reduced_costs(
    reduced: np.ndarray,
    values: np.ndarray,
    costs: np.ndarray,
    distances: np.ndarray,
    travel: np.ndarray,
    decay: np.ndarray,
) -> None:
    horizon, rows, zones = reduced.shape
    for t in range(horizon):
        for row in range(rows):
            i, cost = row % zones, costs[row // zones]
            for j in range(zones):
                end = t + travel[t, i, j] + 1
                later = decay[end - t - 1] * values[end, row - i + j] if end < horizon else 0.0
                reduced[t, row, j] = values[t, row] - later + cost * distances[i, j]


def terms_at(market: Market, values: np.ndarray, barrier: float, width: float) -> Terms:
    """barrier: the weight of the logarithms. width: that of the smoothed kink in `_sell`."""
    reduced = reduced_costs(market, values)
    if reduced.min() <= 0:
        return Terms(INFEASIBLE, INFEASIBLE, reduced, reduced, reduced, reduced, reduced)
    rivals = len(market.fleets) * (market.patience + 1)
    compete = rivals > 1 or len(market.extra_rates) > 0
    rivalry = np.zeros((*market.base_rates.shape, rivals if compete else 0))
    served, paid, empty = np.zeros(reduced.shape), np.zeros(reduced.shape), barrier / reduced
    curvature = empty / reduced
    discounts = market.discount ** np.arange(len(reduced))
    filled = served, paid, curvature, rivalry
    smoothed, bound = _sell_all(market, reduced, discounts, barrier, width, filled)
    smoothed -= barrier * float(discounts @ np.log(reduced).sum(axis=(1, 2)))
    return Terms(smoothed, bound, served, empty, paid, curvature, rivalry)


@kernel(fastmath=True)
def _sell_all(
    market: Market,
    reduced: np.ndarray,
    delay: np.ndarray,
    barrier: float,
    width: float,
    filled: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> tuple[float, float]:
    """The smoothed surplus of all demand, and the true one. delay: the discount's powers, [T]."""
    served, paid, curvature, rivalry = filled
    (horizon, _, zones), types, waits = reduced.shape, len(market.fleets), market.patience + 1
    weights, may_serve, elasticity = market.fare_weights, market.may_serve, market.elasticity
    rates, extras, distances = market.base_rates, market.extra_rates, market.distances
    # An offer is one way to sell a pair's demand: a piece of it, a wait and a type.
    offers, shares = np.empty((2 * types * waits, 5)), np.empty(2 * types * waits)
    bound = smoothed = 0.0
    for t in range(horizon):
        # The first requests were quoted a multiplier of 1 before the policy had any say.
        low, high = (1.0, 1.0) if t == 0 else (market.min_price, market.max_price)
        whole, upper = _span(low, high, elasticity), _span(min(max(low, 1), high), high, elasticity)
        step_bound = step_smoothed = 0.0
        for i in range(zones):
            for j in range(zones):
                slope, count, best = market.fare_per_step * distances[i, j], np.int64(0), 0.0
                for piece in range(2 if len(extras) else 1):
                    constant, rate, span = 0.0, rates[t, i, j], whole
                    if len(extras):
                        constant, rate, span = _recorded(
                            piece, rate, extras[t, i, j], whole, upper, elasticity
                        )
                    for wait in range(min(waits, horizon - t) if rate > 0 else 0):
                        for k in range(types):
                            if may_serve[k * zones + i]:
                                cost = reduced[t + wait, k * zones + i, j] / weights[k]
                                true, smooth, rides, second, price = _sell(
                                    (constant, rate, elasticity),
                                    span,
                                    slope,
                                    cost - market.fixed_fare,
                                    width,
                                )
                                best = max(best, delay[wait] * weights[k] * true)
                                shares[count] = delay[wait] * weights[k] * smooth
                                offers[count, 0], offers[count, 1] = rides, second / weights[k]
                                offers[count, 2] = price
                                offers[count, 3], offers[count, 4] = wait, k
                                count += 1
                step_bound += best
                squares = 1.0
                if count == 1:
                    step_smoothed += shares[0]
                    shares[0] = 1.0
                elif count:
                    most, squares = _soft_maximum(shares, count, barrier)
                    step_smoothed += most
                for offer in range(count):
                    wait, k, share = int(offers[offer, 3]), int(offers[offer, 4]), shares[offer]
                    arc, rides = (t + wait, k * zones + i, j), share * offers[offer, 0]
                    served[arc] += rides
                    paid[arc] += rides * offers[offer, 2]
                    curvature[arc] += share * offers[offer, 1]
                    if count > 1:
                        pull = rides * math.sqrt(delay[wait] / barrier)
                        mine = rivalry[t, i, j, wait * types + k]
                        more = pull * share / math.sqrt(squares)
                        curvature[arc] += pull**2 - more * (2 * mine + more)
                        rivalry[t, i, j, wait * types + k] = mine + more
        bound += delay[t] * step_bound
        smoothed += delay[t] * step_smoothed
    return smoothed, bound


@kernel(fastmath=True)
def _span(low: float, high: float, elasticity: float) -> Span:
    return low, high, math.exp(elasticity * (1 - low)), math.exp(elasticity * (1 - high))


@kernel(fastmath=True)
def _recorded(
    piece: int, count: float, extra: float, whole: Span, upper: Span, elasticity: float
) -> tuple[float, float, Span]:
    """Recorded demand from a multiplier of 1 up, or below: constant + rate exp(eta (1 - p)).

    Below 1, profit is concave in the demand up to a turning price. From there to 1 it is convex,
    and so best at one of those ends.
    """
    if piece == 0:
        raised = max(upper[2], 1.0)
        return 0.0, (count + extra * (raised - 1)) / raised, upper
    if extra <= 0 or whole[0] >= upper[0]:
        return 0.0, 0.0, whole
    turn = min(count / extra - 1, whole[2])
    if turn <= upper[2]:
        return count - extra, extra, (whole[0], upper[0], whole[2], upper[2])
    return count - extra, extra, (whole[0], 1 - math.log(turn) / elasticity, whole[2], turn)


@kernel(fastmath=True)
def _sell(
    demand: tuple[float, float, float], span: Span, slope: float, cost: float, width: float
) -> tuple[float, float, float, float, float]:
    """At the best price: the surplus, the same smoothed, the rides, its curvature and the price.

    A ride at multiplier p earns slope * p - cost.
    """
    (constant, rate, elasticity), (low, high, most, least) = demand, span
    if slope == 0:
        high, least = low, most
    price, drawn, second = high, rate * least, 0.0
    # Profit rises with the price while constant / drawn + 1 exceeds eta (p - cost / slope).
    if low < high and (constant / drawn + 1 if constant else 1) < elasticity * (
        high - cost / slope
    ):
        if constant / (rate * most) + 1 <= elasticity * (low - cost / slope):
            price, drawn = low, rate * most
        else:
            # Newton's steps never overshoot from this side, and without a constant one is exact.
            if constant >= 0:
                price, drawn = low, rate * most
            for _ in range(50):
                ratio = constant / drawn if constant else 0.0
                flat = max(1 - ratio, 1e-9)
                change = ((ratio + 1) / elasticity + cost / slope - price) / flat
                price += change
                drawn = rate * math.exp(elasticity * (1 - price))
                if constant == 0 or abs(change) < 1e-5:
                    break
            second = drawn * elasticity / (slope * flat)
    surplus = (constant + drawn) * (slope * price - cost)
    # Requests that lose money are declined; that kink is smoothed over `width`.
    declinable, loss = constant + rate * least, cost - slope * high
    root = math.sqrt(loss * loss + width * width)
    return (
        surplus + declinable * max(loss, 0.0),
        surplus + declinable * (loss + root) / 2,
        constant + drawn - declinable * (1 + loss / root) / 2,
        second + declinable * width**2 / (2 * root**3),
        price,
    )


@kernel(fastmath=True)
def _soft_maximum(offers: np.ndarray, count: int, barrier: float) -> tuple[float, float]:
    """The least z - barrier * sum(log(z - offer)), and the sum of the offers' squared shares.

    Those shares, barrier / (z - offer), take the place of the first `count` offers.
    """
    best = offers[0]
    for offer in range(1, count):
        best = max(best, offers[offer])
    for offer in range(count):
        offers[offer] = (best - offers[offer]) / barrier
    lead, squares = 1.0, 1.0
    for _ in range(30):
        total = squares = 0.0
        for offer in range(count):
            share = 1 / (lead + offers[offer])
            total, squares = total + share, squares + share * share
        if total < 1 + 1e-9:
            break
        lead += (total - 1) * total / squares
    logs, product = 0.0, 1.0
    for offer in range(count):
        offers[offer] = 1 / (lead + offers[offer])
        product *= offers[offer]
        if product < 1e-200:
            logs, product = logs + math.log(product), 1.0
    return best + barrier * (lead + logs + math.log(product)), squares
