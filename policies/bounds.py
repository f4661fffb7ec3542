"""What no policy can beat. A problem's own `bounds.py` says what it can prove, if anything.

There, `upper_bounds(scenario)` gives each bound by name. `optimum(scenario, solver)`,
`cheap_optimum(scenario)` and `exact_value(scenario, policy)` are optional, and may give None. So
are `relaxed_types(scenario)` and `measure(scenario, policy)`, which need several types.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from envs.scenario import Scenario
from policies.base import Policy


class Bound(NamedTuple):
    """name: the bound's, or for an optimum the solver's. types: an optimum's V [K], if several."""

    value: float
    kind: Literal["optimal", "upper_bound"]
    name: str
    types: np.ndarray | None = None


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


def relaxed_types(scenario: Scenario) -> np.ndarray | None:
    """V [K] in the relaxation behind the upper bound. Singly, they bound nothing."""
    return _ask(scenario, "relaxed_types") if scenario.model.n_types > 1 else None


def measure(scenario: Scenario, policy: Policy) -> tuple[float, np.ndarray] | None:
    """The platform's value and V [K], where the problem has a better way than plain simulation."""
    return _ask(scenario, "measure", policy) if scenario.model.n_types > 1 else None


def _ask(scenario: Scenario, name: str, *arguments: Any) -> Any:
    function = getattr(scenario.kind.part("policies", "bounds"), name, None)
    return function(scenario, *arguments) if function else None
