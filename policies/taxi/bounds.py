"""The upper bounds for taxis. Both hold under every pricing rule."""

import numpy as np

from envs.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.cache import cached_arrays
from policies.taxi import dual
from policies.taxi.chance.certificate import MOST_LISTED, certified_bound
from policies.taxi.chance.search import Search, Stage, busy_taxis, searched_steps
from policies.taxi.fair_weights import fair_weights, fairest_flow
from policies.taxi.kinds_of_day import KindOfDay, kinds_of_day
from policies.taxi.market import MAX_OFFERS, Market, count_offers, market_key, market_of
from policies.taxi.plan import fluid_plan

#: Chance wastes some of every taxi's time, so the search starts below the fluid values.
START_SHARE = 0.85
STAGES = (Stage(0.02, 0.02, 0.02, evaluations=50), Stage(0.004, 0.004, 0.004, evaluations=60))
#: Past this much work, the bound with chance must promise to take this share off the fluid one.
MUCH_WORK, LITTLE_GAIN = 500_000, 0.02
#: Large cities get fewer kinds of day.
OFFERS_IN_ALL_KINDS = 1_500_000
HINDSIGHT_TOLERANCE = 1e-3


def upper_bounds(scenario: Scenario) -> dict[str, float]:
    """Of platform + lambda W. Each is a mean over the kinds of day, at one set of type weights."""
    model, fleet = scenario.model, scenario.settings.fleet
    assert isinstance(model, TaxiModel)
    if count_offers(model) > MAX_OFFERS:
        return {}
    market = market_of(model, fleet, fair_weights(model, fleet))
    kinds = kinds_of_day(model, OFFERS_IN_ALL_KINDS // count_offers(model))
    chances = np.array([kind.chance for kind in kinds])
    plans = [fluid_plan(market.at_level(kind.levels)) for kind in kinds]
    bounds = {"fluid": float(chances @ [plan.bound for plan in plans])}
    values = np.array([plan.values for plan in plans]) * market.row_weights
    if is_worth_it(market, np.tensordot(chances, values, 1), bounds["fluid"] / market.unit):
        found = [_cached_chance_bound(market, *day) for day in zip(kinds, values, strict=True)]
        bounds["chance"] = float(chances @ found) * market.unit
    return bounds


def relaxed_types(scenario: Scenario) -> np.ndarray:
    assert isinstance(scenario.model, TaxiModel)
    return fairest_flow(scenario.model, scenario.settings.fleet)["values"]


def _cached_chance_bound(market: Market, kind: KindOfDay, fluid_values: np.ndarray) -> float:
    market = market.at_level(kind.levels)

    def solve() -> dict[str, np.ndarray]:
        return {"bound": np.array(chance_bound(market, fluid_values, kind.variances))}

    key = market_key(market, kind.variances)
    return float(cached_arrays("taxi-chance-bound", key, solve)["bound"])


def chance_bound(market: Market, fluid_values: np.ndarray, variances: np.ndarray) -> float:
    """In the market's money. variances: see `certified_bound`."""
    start = START_SHARE * fluid_values
    search = Search(market, start)
    for stage in STAGES:
        search.improve(1, stage)
    # Where price limits bind, the search's estimate is rough, and its start can be the better.
    return min(certified_bound(market, v, variances) for v in (start, search.flows.values))


def is_worth_it(market: Market, fluid_values: np.ndarray, fluid_bound: float) -> bool:
    """Chance costs less as zones grow, and as taxis make up less of the fluid bound's worth."""
    if market.patience:  # A zone of the relaxation could hire for the riders whom it has seen.
        return False
    size = max(busy_taxis(market), 1.0)
    work = searched_steps(market) * market.distances.size * size
    promise = market.fleet * fluid_values[0].mean() / size**0.5
    return size < MOST_LISTED / 2 and (work < MUCH_WORK or promise > LITTLE_GAIN * fluid_bound)


def hindsight_profit(model: TaxiModel, counts: np.ndarray, extra_rates: np.ndarray) -> float:
    """A limit to the mean of fares less driving costs, undiscounted, on a recorded day.

    counts: the riders who come at multiplier 1. extra_rates: see `Market`. Both are [T, M, M].
    """
    market = market_of(model, model.settings.fleet)._replace(
        base_rates=np.array(counts, dtype=float, order="C"),
        extra_rates=np.array(extra_rates, dtype=float, order="C"),
        drive_costs=model.costs_per_step,
        unit=1.0,
        discount=1.0,
    )
    return dual.minimise(market, HINDSIGHT_TOLERANCE).bound
