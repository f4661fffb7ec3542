"""The methods for taxis. Reading this imports none of them."""

from dataclasses import replace

from envs.scenario import Scenario
from policies.agents.paper_settings import PaperSettings
from policies.method import Method
from policies.methods import GENERAL
from policies.taxi.agent.settings import ZoneSettings, zone_values
from policies.taxi.presets import paper_method_values
from policies.taxi.settings import AdaptiveSettings, MpcSettings

METHODS = {
    "cp-direct": Method(
        "PPO on the exact likelihood of the count draws",
        "policies.taxi.agent.zones:ZoneAgent",
        ZoneSettings,
        trained=True,
        presets=zone_values,
    ),
    "cp-drl": replace(GENERAL["cp-drl"], presets=paper_method_values),
    "mlp": replace(GENERAL["mlp"], presets=paper_method_values),
    "cp-alp": Method(
        "learned prices, and a myopic assignment LP in each step",
        "policies.taxi.alp:assignment_agent",
        PaperSettings,
        trained=True,
        presets=paper_method_values,
    ),
    "planner": Method(
        "the plan of the bound that keeps chance, as a feedback policy",
        "policies.taxi.planner:planner_policy",
    ),
    "adaptive": Method(
        "planner, following the day's level of demand",
        "policies.taxi.planner:adaptive_policy",
        AdaptiveSettings,
    ),
    "mpc": Method(
        "planner, solved again in every step from the fleet and a forecast",
        "policies.taxi.mpc:Mpc",
        MpcSettings,
        baseline=False,
    ),
    "fluid": Method(
        "the fluid bound's plan as a feedback policy", "policies.taxi.fluid:FluidPolicy"
    ),
    "static": Method(
        "the best constant price, and no relocation", "policies.taxi.static:static_policy"
    ),
    "lif": Method("lowest income first", "policies.taxi.greedy:lowest_income_first"),
}


def prepared(scenario: Scenario) -> Scenario:
    from policies.taxi.static import with_static_price

    return with_static_price(scenario)
