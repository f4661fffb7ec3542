"""`rl_platform.load_scenario`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from envs.scenarios import scenario as scenarios
from rl_platform.inputs.arguments import with_fleet


def load_scenario(
    scenario: str | Path, *, fleet: int | None = None, settings: Mapping[str, Any] | None = None
) -> scenarios.Scenario:
    """A bundled scenario or a scenario file, as a method's constructor receives it."""
    return scenarios.load_scenario(scenario, with_fleet(settings, fleet))
