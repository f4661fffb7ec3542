"""What no policy can beat. A problem's own `bounds.py` says what it can prove, if anything.

There, `upper_bounds(scenario)` gives each bound by name. `optimum(scenario, solver)`,
`cheap_optimum(scenario)` and `exact_value(scenario, policy)` are optional, and may give None.
"""

from typing import Any, Literal, NamedTuple

from envs.scenario import Scenario
from policies.base import Policy


class Bound(NamedTuple):
    """name: the bound's, or for an optimum the solver's."""

    value: float
    kind: Literal["optimal", "upper_bound"]
    name: str


def best_bound(scenario: Scenario) -> Bound | None:
    """The optimum where it takes seconds, and else the tightest upper bound. It is cached."""
    return _ask(scenario, "cheap_optimum") or tightest(upper_bounds(scenario))


def upper_bounds(scenario: Scenario) -> dict[str, float]:
    return _ask(scenario, "upper_bounds") or {}


def tightest(bounds: dict[str, float]) -> Bound | None:
    return min((Bound(value, "upper_bound", name) for name, value in bounds.items()), default=None)


def optimum(scenario: Scenario, solver: str) -> Bound | None:
    """However long it takes. None where there is no exact solver, or `auto` finds it too large."""
    return _ask(scenario, "optimum", solver)


def exact_objective(scenario: Scenario, policy: Policy) -> float | None:
    return _ask(scenario, "exact_value", policy)


def _ask(scenario: Scenario, name: str, *arguments: Any) -> Any:
    function = getattr(scenario.kind.part("policies", "bounds"), name, None)
    return function(scenario, *arguments) if function else None
