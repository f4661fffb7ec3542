"""The upper bounds for taxis."""

from envs.scenario import Scenario
from policies.taxi.plan import fluid_plan


def upper_bounds(scenario: Scenario) -> dict[str, float]:
    return {"fluid": float(fluid_plan(scenario).bound)}
