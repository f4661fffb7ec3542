"""Newton's method on the dual of the taxi fluid problem, which `dual.py` evaluates.

A logarithmic barrier keeps the zone values strictly inside the region where no empty drive gains,
so the solver can stop at any point and still give a bound.
"""

from typing import NamedTuple

import numpy as np

from policies.taxi.relaxation.fluid.dual import Terms, reduced_costs, terms_at
from policies.taxi.relaxation.fluid.hessian import newton_direction
from policies.taxi.relaxation.market import Market, annuities, check_size

MAX_NEWTON_STEPS = 200


class Solution(NamedTuple):
    """In the market's units. values: v(t, r), [T, R]. The rest are `Terms`' flows, [T, R, M]."""

    bound: float
    values: np.ndarray
    served: np.ndarray
    empty: np.ndarray
    paid: np.ndarray


def minimise(market: Market, tolerance: float = 1e-4) -> Solution:
    """Zone values whose bound is within about `tolerance` of the fluid optimum."""
    check_size(market.base_rates.size * len(market.fleets) * (market.patience + 1))
    (horizon, rows), zones, fare = market.supply.shape, len(market.distances), market.usual_fare
    values = np.outer(fare * annuities(market.discount, horizon) / 2, market.row_weights)
    discounts = market.discount ** np.arange(horizon)[:, None]
    # The barrier overstates the optimum by its weight for each discounted arc.
    arcs = rows * zones * discounts.sum()
    # With more types, the true bound lies further below that, and the last steps cost far more.
    tolerance *= len(market.fleets)
    barrier, width = fare * market.fleet / rows / zones / 4, fare / 4
    terms, ends = terms_at(market, values, barrier, width), _ends(market)
    for _ in range(MAX_NEWTON_STEPS):
        # The barrier sends a few taxis along every arc, so a row with none is lent some.
        supply = market.supply.copy()
        supply[0, supply[0] == 0] = barrier * zones / fare / 10
        flows = terms.served + terms.empty
        excess = supply + _arrivals(ends, flows) - flows.sum(axis=2)
        direction = newton_direction(market, terms, excess)
        descent = -(discounts * excess * direction).sum()
        supply_slope = (discounts * supply * direction).sum()
        fastest = (
            -(reduced_costs(market, direction, with_costs=False) * terms.empty).min() / barrier
        )
        length = 0.9 / max(fastest, 0.9)
        while length > 1e-9:
            trial = terms_at(market, values + length * direction, barrier, width)
            change = trial.smoothed - terms.smoothed + length * supply_slope
            if change <= 1e-12 * _bound(market, values, terms) - 0.01 * length * descent:
                values, terms = values + length * direction, trial
                break
            length /= 2
        if length <= 1e-9 or (length > 0.5 and descent < 0.02 * barrier * arcs):
            if barrier * arcs < tolerance * max(_bound(market, values, terms), fare):
                break
            barrier, width = barrier / 4, width / 3
            terms = terms_at(market, values, barrier, width)
    return Solution(_bound(market, values, terms), values, terms.served, terms.empty, terms.paid)


def _bound(market: Market, values: np.ndarray, terms: Terms) -> float:
    discounts = market.discount ** np.arange(len(values))
    return terms.bound + float(discounts @ (market.supply * values).sum(axis=1))


def _arrivals(ends: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """The taxis that `flows` [T, R, M] make idle, [T, R]."""
    size = flows[:, :, 0].size
    return np.bincount(ends.ravel(), flows.ravel(), size)[:size].reshape(flows.shape[:2])


def _ends(market: Market) -> np.ndarray:
    """Where each arc [T, R, M] ends, as t R + r."""
    (horizon, rows), zones = market.supply.shape, len(market.distances)
    back = np.minimum(np.arange(1, horizon + 1)[:, None, None] + market.travel, horizon)
    return (rows * back[:, None] + np.arange(rows).reshape(-1, 1, zones)).reshape(-1, rows, zones)
