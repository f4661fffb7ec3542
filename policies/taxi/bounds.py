"""The upper bounds for taxis. Both hold under every pricing rule."""

import numpy as np

from envs.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.cache import cached_arrays
from policies.taxi import dual
from policies.taxi.chance.certificate import MOST_LISTED, certified_bound
from policies.taxi.chance.search import Search, Stage, busy_taxis, searched_steps
from policies.taxi.market import Market, market_key, market_of
from policies.taxi.plan import fluid_plan

#: Chance wastes some of every taxi's time, so the search starts below the fluid values.
START_SHARE = 0.85
STAGES = (Stage(0.02, 0.02, 0.02, evaluations=50), Stage(0.004, 0.004, 0.004, evaluations=60))
#: Past this much work, the bound with chance must promise to take this share off the fluid one.
MUCH_WORK, LITTLE_GAIN = 500_000, 0.02
HINDSIGHT_TOLERANCE = 1e-3


def upper_bounds(scenario: Scenario) -> dict[str, float]:
    model, fleet, plan = scenario.model, scenario.settings.fleet, fluid_plan(scenario)
    assert isinstance(model, TaxiModel)
    market, (fare_weight, _) = market_of(model, fleet), model.objective_weights(fleet)
    bounds = {"fluid": float(plan.bound)}
    plain = not market.patience and model.levels is None and model.n_types == 1
    if plain and is_worth_it(market, plan.values, plan.bound / fare_weight):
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
