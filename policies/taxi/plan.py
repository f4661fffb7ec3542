"""The fluid plan of a taxi scenario: its upper bound, zone values and flows."""

import hashlib
from typing import NamedTuple

import numpy as np

from envs.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.cache import cached_arrays
from policies.taxi import dual


class FluidPlan(NamedTuple):
    """bound: in objective units. values: v(t, i) in fare units, [T, M].

    idle: the taxis in each zone at each step, [T, M]. empty: those that stay or relocate, [T, M, M].
    """

    bound: float
    values: np.ndarray
    idle: np.ndarray
    empty: np.ndarray


def market_of(model: TaxiModel, fleet: int) -> dual.Market:
    settings = model.settings
    fare_weight, cost_weight = model.objective_weights(fleet)
    return dual.Market(
        model.base_rates,
        model.durations,
        settings.fixed_fare,
        settings.fare_per_step,
        settings.cost_per_step * cost_weight / fare_weight,
        settings.elasticity,
        settings.min_price,
        settings.max_price,
        settings.discount,
        float(fleet),
    )


def fluid_plan(scenario: Scenario) -> FluidPlan:
    """The plan at the scenario's fleet size. Its bound holds under every pricing rule."""
    assert isinstance(scenario.model, TaxiModel)
    return plan_for_fleet(scenario.model, scenario.settings.fleet)


def plan_for_fleet(model: TaxiModel, fleet: int) -> FluidPlan:
    market = market_of(model, fleet)

    def solve() -> dict[str, np.ndarray]:
        values, terms = dual.minimise(market)
        return {
            "bound": np.array(terms.bound),
            "values": values,
            "idle": dual.arrivals(market, terms.served + terms.empty),
            "empty": terms.empty.astype(np.float32),
        }

    key = hashlib.sha256(b"".join(np.asarray(part).tobytes() for part in market)).hexdigest()
    arrays = cached_arrays("taxi-plan", key, solve)
    fare_weight, _ = model.objective_weights(fleet)
    return FluidPlan(float(arrays.pop("bound")) * fare_weight, **arrays)
