"""What may differ when a stored run, or a sweep's trial, is asked for again.

Two things may. A default that a later release has changed keeps its stored value. Users' code may
be corrected until the run has given a result; the run then starts afresh, as it is now asked for.
`before` and `after` are the stored settings and the new ones, as `RunSpec.flat` gives them.
"""

from collections.abc import Collection, Mapping
from typing import Any

from envs.scenarios.scenario import Scenario
from policies.core.method import Method
from tuning.runs.spec import SHADOWING, settings_then

Flat = Mapping[str, Any]


def changed_keys(before: Flat, after: Flat) -> list[str]:
    return [k for k in {**before, **after} if before.get(k) != after.get(k) and k != SHADOWING]


def kept_defaults(
    method: Method, before: Flat, after: Flat, chosen: Collection[str]
) -> dict[str, Any]:
    """The stored values of changed defaults. chosen: the keys that the user set, then or now."""
    if before["method"] != after["method"]:
        return {}
    defaults = {"steps", *settings_then(method, before)} - set(chosen)
    return {key: before[key] for key in changed_keys(before, after) if key in defaults}


def is_correction(before: tuple[Flat, Scenario], after: tuple[Flat, Scenario], begun: bool) -> bool:
    """Whether users' code has changed in a run that has no result to lose."""
    return not begun and _user_code(*before) != _user_code(*after)


def _user_code(flat: Flat, scenario: Scenario) -> tuple[dict[str, Any], Any]:
    sources = (key for key in flat if key.endswith(" source"))
    code = {key: (flat[key.removesuffix(" source")], flat[key]) for key in sources}
    return code, scenario.data.get("module")
