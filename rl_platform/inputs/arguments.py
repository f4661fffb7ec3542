"""What several of the public functions take from their caller."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from envs.errors import InputError
from envs.scenarios import scenario as scenarios


def load_scenario(
    scenario: str | Path, *, fleet: int | None = None, settings: Mapping[str, Any] | None = None
) -> scenarios.Scenario:
    """A bundled scenario or a scenario file, as a method's constructor receives it."""
    return scenarios.load_scenario(scenario, with_fleet(settings, fleet))


def with_fleet(settings: Mapping[str, Any] | None, fleet: int | None) -> dict[str, Any]:
    changes = dict(settings or {})
    if fleet is not None and changes.setdefault("fleet", fleet) != fleet:
        raise InputError(f"fleet={fleet} and settings['fleet']={changes['fleet']} disagree")
    return changes


def connected_to_ray() -> bool:
    """Whether the user's program has a Ray of its own. Asking imports nothing."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()
