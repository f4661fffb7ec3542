"""Arguments that several of the public functions share."""

from collections.abc import Mapping
from typing import Any

from envs.errors import InputError


def with_fleet(settings: Mapping[str, Any] | None, fleet: int | None) -> dict[str, Any]:
    changes = dict(settings or {})
    if fleet is not None and changes.setdefault("fleet", fleet) != fleet:
        raise InputError(f"fleet={fleet} and settings['fleet']={changes['fleet']} disagree")
    return changes
