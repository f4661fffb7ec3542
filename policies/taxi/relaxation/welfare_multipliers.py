"""The Lagrange multipliers of the welfare in the fluid problem: a weight for each type."""

from dataclasses import astuple
from functools import partial

import numpy as np

from envs.fairness.welfare import Welfare, is_plain_sum
from envs.taxi.model import TaxiModel
from policies.core.cache import cached_arrays
from policies.taxi.relaxation.fluid import newton
from policies.taxi.relaxation.market import Market, count_offers, market_key, market_of
from policies.welfare.cutting_planes import Answer, maximise_welfare

#: The search for weights ends this close to the fluid optimum, or after so many calls a type.
TOLERANCE, CALLS_PER_TYPE = 2e-4, 6
#: Where its calls could come to more offers than this, it sees only the start of the day.
#: With fewer steps than this there is no search, and the weights are the mean's.
MOST_OFFERS, FEWEST_STEPS = 2_000_000, 20
#: This share of the weight is spread evenly, so that no type's costs count for nothing.
EVEN_SHARE = 1e-3


def welfare_multipliers(model: TaxiModel, fleet: int) -> np.ndarray | None:
    """w [K] at the mean level of demand, or None if all drivers count alike.

    Whatever the types earn, their welfare is at most their sum under w.
    """
    if is_plain_sum(model.settings, fleet):
        return None
    return fairest_flow(model, fleet)["weights"]


def fairest_flow(model: TaxiModel, fleet: int) -> dict[str, np.ndarray]:
    """The `weights`, and what a driver of each type earns in the fluid optimum, `values` [K]."""
    settings, welfare = model.settings, Welfare.of(model.settings, fleet)

    most_calls = CALLS_PER_TYPE * model.n_types
    steps = settings.horizon * MOST_OFFERS // (most_calls * count_offers(model))

    def answer(weights: np.ndarray, steps: int = settings.horizon) -> Answer[np.ndarray]:
        market = market_of(model, fleet, weights).until(steps)
        found = newton.minimise(market)
        platform, drivers = takings(model, market, found)
        return Answer(platform, drivers / market.fleets, found.bound * market.unit, weights)

    def solve() -> dict[str, np.ndarray]:
        if welfare.is_mean or steps < min(FEWEST_STEPS, settings.horizon):
            return {"weights": welfare.shares, "values": answer(welfare.shares).values}
        found = maximise_welfare(
            partial(answer, steps=steps),
            welfare,
            settings.fairness_weight,
            tolerance=TOLERANCE,
            most_calls=most_calls,
            break_ties=False,
        )
        weights = (1 - EVEN_SHARE) * found.bound_weights + EVEN_SHARE * welfare.shares
        if steps >= settings.horizon:
            return {"weights": weights, "values": found.values}
        best = min(map(answer, (weights, welfare.shares)), key=lambda whole_day: whole_day.bound)
        return {"weights": best.payload, "values": best.values}

    economy = settings.commission, model.cost_share, settings.fairness_weight
    key = market_key(market_of(model, fleet), economy, *astuple(welfare))
    return cached_arrays("taxi-fairest-flow", key, solve)


def takings(model: TaxiModel, market: Market, found: newton.Solution) -> tuple[float, np.ndarray]:
    """The discounted sums that the platform takes from the flows, and each type's drivers [K]."""
    discounts = market.discount ** np.arange(len(market.supply))
    served, empty, paid = (
        np.tensordot(discounts, flow, 1).reshape(-1, *market.distances.shape)
        for flow in (found.served, found.empty, found.paid)
    )
    fares = market.fixed_fare * served + market.fare_per_step * market.distances * paid
    costs = model.costs_per_step * ((served + empty) * market.distances).sum(axis=(1, 2))
    platform = model.settings.commission * fares.sum(axis=(1, 2)) - model.cost_share * costs
    return float(platform.sum()), fares.sum(axis=(1, 2)) - costs - platform
