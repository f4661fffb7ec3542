"""What no policy can beat: the optimum where it is cheap, and else a fluid upper bound."""

from collections.abc import Callable
from typing import Literal, NamedTuple, cast

import numpy as np

from envs.model import CountModel
from envs.scenario import Scenario
from envs.tabular.model import TabularModel
from envs.taxi.model import TaxiModel
from policies.cache import cached_arrays
from policies.exact.count_mdp import CHEAP, TooLargeError
from policies.exact.optimal import cached_optimum
from policies.tabular.relaxation import fluid_bound


class Bound(NamedTuple):
    value: float
    kind: Literal["optimal", "upper_bound"]


def best_bound(scenario: Scenario) -> Bound:
    """The tightest bound on the scenario's objective that takes seconds. It is cached."""
    if not isinstance(scenario.model, TabularModel):
        return upper_bound(scenario)
    try:
        return Bound(cached_optimum(scenario, CHEAP).value, "optimal")
    except TooLargeError:
        return upper_bound(scenario)


def upper_bound(scenario: Scenario) -> Bound:
    """The fluid bound, at any fleet size. It is cached."""
    compute = next(find for kind, find in FLUID_BOUNDS.items() if isinstance(scenario.model, kind))
    return Bound(compute(scenario), "upper_bound")


def _tabular_bound(scenario: Scenario) -> float:
    model = cast(TabularModel, scenario.model)
    key = scenario.fingerprint + model.tables.digest()
    found = cached_arrays("tabular-bound-1", key, lambda: {"value": np.array([fluid_bound(model)])})
    return found["value"].item()


def _taxi_bound(scenario: Scenario) -> float:
    from policies.taxi.plan import fluid_plan

    return float(fluid_plan(scenario).bound)


FLUID_BOUNDS: dict[type[CountModel], Callable[[Scenario], float]] = {
    TabularModel: _tabular_bound,
    TaxiModel: _taxi_bound,
}
