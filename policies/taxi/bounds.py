"""The upper bounds for taxis. Both hold under every pricing rule."""

import numpy as np

from envs.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.cache import cached_arrays
from policies.taxi.chance.certificate import MOST_LISTED, certified_bound
from policies.taxi.chance.search import Search, Stage, busy_taxis, searched_steps
from policies.taxi.dual import Market
from policies.taxi.plan import fluid_plan, market_key, market_of

#: Chance wastes some of every taxi's time, so the search starts below the fluid values.
START_SHARE = 0.85
STAGES = (Stage(0.02, 0.02, evaluations=50), Stage(0.004, 0.004, evaluations=60))
#: Past this much work, the bound with chance must promise to take this share off the fluid one.
MUCH_WORK, LITTLE_GAIN = 500_000, 0.02


def upper_bounds(scenario: Scenario) -> dict[str, float]:
    model, fleet, plan = scenario.model, scenario.settings.fleet, fluid_plan(scenario)
    assert isinstance(model, TaxiModel)
    market, (fare_weight, _) = market_of(model, fleet), model.objective_weights(fleet)
    bounds = {"fluid": float(plan.bound)}
    if is_worth_it(market, plan.values, plan.bound / fare_weight):
        found = cached_arrays(
            "taxi-chance-bound",
            market_key(market),
            lambda: {"bound": np.array(chance_bound(market, plan.values))},
        )
        bounds["chance"] = float(found["bound"]) * fare_weight
    return bounds


def chance_bound(market: Market, fluid_values: np.ndarray) -> float:
    """In fare units."""
    start = START_SHARE * fluid_values
    search = Search(market, start)
    for stage in STAGES:
        search.improve(1, stage)
    # Where price limits bind, the search's estimate is rough, and its start can be the better.
    return min(certified_bound(market, values) for values in (start, search.flows.values))


def is_worth_it(market: Market, fluid_values: np.ndarray, fluid_bound: float) -> bool:
    """Chance costs less as zones grow, and as taxis make up less of the fluid bound's worth."""
    size = max(busy_taxis(market), 1.0)
    work = searched_steps(market) * market.durations.size * size
    promise = market.fleet * fluid_values[0].mean() / size**0.5
    return size < MOST_LISTED / 2 and (work < MUCH_WORK or promise > LITTLE_GAIN * fluid_bound)
