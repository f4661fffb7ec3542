"""The weights of the types of taxi under which the fluid problem's optimum is the fairest."""

from dataclasses import astuple

import numpy as np

from envs.taxi.model import TaxiModel
from envs.welfare import Welfare
from policies.cache import cached_arrays
from policies.cutting_planes import Answer, maximise_welfare
from policies.taxi import dual
from policies.taxi.market import Market, market_key, market_of

#: The search for weights ends this close to the fluid optimum, or after this many for each type.
TOLERANCE, CALLS_PER_TYPE = 2e-4, 8
#: This share of the weight is spread evenly, so that no type's costs count for nothing.
EVEN_SHARE = 1e-3


def fair_weights(model: TaxiModel, fleet: int) -> np.ndarray | None:
    """w [K] at the mean level of demand, or None if all drivers count alike.

    Whatever the types earn, their welfare is at most their sum under w.
    """
    if Welfare.of(model.settings, fleet).is_mean or not model.settings.fairness_weight:
        return None
    return fairest_flow(model, fleet)["weights"]


def fairest_flow(model: TaxiModel, fleet: int) -> dict[str, np.ndarray]:
    """The `weights`, and what a driver of each type earns in the fluid optimum, `values` [K]."""
    settings, welfare = model.settings, Welfare.of(model.settings, fleet)

    def oracle(weights: np.ndarray) -> Answer[None]:
        market = market_of(model, fleet, weights)
        found = dual.minimise(market)
        platform, drivers = takings(model, market, found)
        return Answer(platform, drivers / market.fleets, found.bound * market.unit, None)

    def solve() -> dict[str, np.ndarray]:
        found = maximise_welfare(
            oracle,
            welfare,
            settings.fairness_weight,
            tolerance=TOLERANCE,
            most_calls=CALLS_PER_TYPE * model.n_types,
            break_ties=False,
        )
        weights = (1 - EVEN_SHARE) * found.bound_weights + EVEN_SHARE * welfare.shares
        return {"weights": weights, "values": found.values}

    economy = settings.commission, model.cost_share, settings.fairness_weight
    key = market_key(market_of(model, fleet), economy, *astuple(welfare))
    return cached_arrays("taxi-fairest-flow", key, solve)


def takings(model: TaxiModel, market: Market, found: dual.Solution) -> tuple[float, np.ndarray]:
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
