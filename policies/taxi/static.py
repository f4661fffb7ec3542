"""Giving a scenario with static pricing its price."""

from envs.scenario import Scenario
from envs.taxi.settings import TaxiSettings
from policies.taxi.greedy import Dispatch, best_static_price, greedy_dispatch


def with_static_price(scenario: Scenario, dispatch: Dispatch = greedy_dispatch) -> Scenario:
    """The scenario, with the best price for `dispatch` filled in if static pricing lacks one."""
    settings = scenario.settings
    static = isinstance(settings, TaxiSettings) and settings.pricing == "static"
    if not static or getattr(settings, "static_price", None) is not None:
        return scenario
    return scenario.with_settings({"static_price": best_static_price(scenario, dispatch)})
