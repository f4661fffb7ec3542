"""The upper bounds for taxis, `fluid` and `chance`. Both hold under every pricing rule."""

from functools import partial

import numpy as np
from typing_extensions import override

from envs.taxi.model import TaxiModel
from policies.core.bounds import Bounds
from policies.core.cache import cached_arrays
from policies.taxi.relaxation.chance.certificate import MOST_LISTED, certified_bound
from policies.taxi.relaxation.chance.search import Search, Stage, busy_taxis, searched_steps
from policies.taxi.relaxation.demand_classes import DemandClass, demand_classes
from policies.taxi.relaxation.fluid import newton
from policies.taxi.relaxation.fluid.optimum import fluid_plan
from policies.taxi.relaxation.market import MAX_OFFERS, Market, count_offers, market_key, market_of
from policies.taxi.relaxation.welfare_multipliers import fairest_flow, welfare_multipliers

#: Randomness wastes some of every taxi's time, so the search starts below the fluid values.
START_SHARE = 0.85
STAGES = (Stage(0.02, 0.02, 0.02, evaluations=50), Stage(0.004, 0.004, 0.004, evaluations=60))
#: Past this much work, `chance` must promise to take this share off the fluid bound.
MUCH_WORK, LITTLE_GAIN = 500_000, 0.02
#: Large cities get fewer demand classes.
OFFERS_IN_ALL_CLASSES = 1_500_000
HINDSIGHT_TOLERANCE = 1e-3


class TaxiBounds(Bounds):
    @override
    def upper_bounds(self) -> dict[str, float]:
        """Each is an expectation over the demand classes, at one set of type weights."""
        model, fleet = self.scenario.model, self.scenario.settings.fleet
        assert isinstance(model, TaxiModel)
        if count_offers(model) > MAX_OFFERS:
            return {}
        market = market_of(model, fleet, welfare_multipliers(model, fleet))
        classes = demand_classes(model, OFFERS_IN_ALL_CLASSES // count_offers(model))
        probabilities = np.array([day.probability for day in classes])
        plans = [fluid_plan(market.at_level(day.levels)) for day in classes]
        bounds = {"fluid": float(probabilities @ [plan.bound for plan in plans])}
        values = np.array([plan.values for plan in plans]) * market.row_weights
        mean_values = np.tensordot(probabilities, values, 1)
        if merits_chance_bound(market, mean_values, bounds["fluid"] / market.unit):
            found = map(partial(_cached_chance_bound, market), classes, values)
            bounds["chance"] = float(probabilities @ [*found]) * market.unit
        return bounds

    @override
    def relaxed_types(self) -> np.ndarray:
        assert isinstance(self.scenario.model, TaxiModel)
        return fairest_flow(self.scenario.model, self.scenario.settings.fleet)["values"]


def _cached_chance_bound(market: Market, day: DemandClass, fluid_values: np.ndarray) -> float:
    market = market.at_level(day.levels)

    def solve() -> dict[str, np.ndarray]:
        return {"bound": np.array(chance_bound(market, fluid_values, day.variances))}

    key = market_key(market, day.variances)
    return float(cached_arrays("taxi-chance-bound", key, solve)["bound"])


def chance_bound(market: Market, fluid_values: np.ndarray, variances: np.ndarray) -> float:
    """In the market's unit of money. variances: see `certified_bound`."""
    start = START_SHARE * fluid_values
    search = Search(market, start)
    for stage in STAGES:
        search.improve(1, stage)
    # Where price limits bind, the search's estimate is rough, and its start can be the better.
    return min(certified_bound(market, v, variances) for v in (start, search.flows.values))


def merits_chance_bound(market: Market, fluid_values: np.ndarray, fluid_bound: float) -> bool:
    """The gap to `fluid` shrinks as zones grow, and with the fleet's share of the fluid bound."""
    if market.patience:  # A zone of the relaxation could hire for the riders whom it has seen.
        return False
    size = max(busy_taxis(market), 1.0)
    work = searched_steps(market) * market.distances.size * size
    promise = market.fleet * fluid_values[0].mean() / size**0.5
    return size < MOST_LISTED / 2 and (work < MUCH_WORK or promise > LITTLE_GAIN * fluid_bound)


def hindsight_profit(model: TaxiModel, counts: np.ndarray, extra_rates: np.ndarray) -> float:
    """An upper bound on the mean of fares less driving costs, undiscounted, on a recorded day.

    counts: the riders who come at multiplier 1. extra_rates: see `Market`. Both are [T, M, M].
    """
    market = market_of(model, model.settings.fleet)._replace(
        base_rates=np.array(counts, dtype=float, order="C"),
        extra_rates=np.array(extra_rates, dtype=float, order="C"),
        drive_costs=model.costs_per_step,
        unit=1.0,
        discount=1.0,
    )
    return newton.minimise(market, HINDSIGHT_TOLERANCE).bound
