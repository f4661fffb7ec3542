"""What the taxi problem gives `policies`. Reading this imports no method and no bound."""

from dataclasses import replace

from envs.core.lazy import Lazy
from policies.agents.methods import GENERAL, with_general_methods
from policies.agents.settings import PaperSettings
from policies.core.method import Method
from policies.problems import BoxHints, ProblemPolicies
from policies.taxi import settings

METHODS = {
    "cp-direct": Method(
        "PPO on the exact likelihood of the count draws",
        "policies.taxi.agent.zone_agent:ZoneAgent",
        settings.ZoneSettings,
        trained=True,
        presets=settings.cp_direct_presets,
        # RLlib has one value and one advantage for each step, not one for each zone.
        rllib_settings={"credit": "global"},
    ),
    "cp-drl": replace(GENERAL["cp-drl"], presets=settings.paper_presets),
    "mlp": replace(GENERAL["mlp"], presets=settings.paper_presets),
    "cp-alp": Method(
        "learned prices, and a myopic assignment LP in each step",
        "policies.taxi.baselines.assignment:assignment_agent",
        PaperSettings,
        trained=True,
        presets=settings.paper_presets,
    ),
    "planner": Method(
        "the chance bound's plan as a feedback policy",
        "policies.taxi.planners.planner:planner_policy",
    ),
    "adaptive": Method(
        "planner, following the day's level of demand",
        "policies.taxi.planners.planner:adaptive_policy",
        settings.AdaptiveSettings,
    ),
    "mpc": Method(
        "planner, solved again in every step from the fleet and a forecast",
        "policies.taxi.planners.mpc:Mpc",
        settings.MpcSettings,
        baseline=False,
    ),
    "fluid": Method(
        "the fluid bound's plan as a feedback policy", "policies.taxi.planners.fluid:FluidPolicy"
    ),
    "static": Method(
        "the best constant price, and no relocation", "policies.taxi.baselines.static:static_policy"
    ),
    "lif": Method("lowest income first", "policies.taxi.baselines.greedy:lowest_income_first"),
}

TAXI = ProblemPolicies(
    methods=with_general_methods(METHODS),
    bounds=Lazy("policies.taxi.relaxation.bounds:TaxiBounds"),
    prepare=Lazy("policies.taxi.baselines.static:with_static_price"),
    box_hints=BoxHints(settings.averaged_parameters, settings.first_preferences),
)
