"""From a method that serves any weights of the types, to one that serves the scenario's welfare."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from envs.scenario import Scenario
from envs.tabular.model import TabularModel
from envs.welfare import Welfare
from policies.balancing import balance, mixed
from policies.base import Policy
from policies.cache import cached_arrays
from policies.tabular.estimation import measure
from policies.tabular.relaxation import fair_relaxation

#: Of the highest priority. A type with no weight still gets what the others have no use for.
LEAST_PRIORITY = 1e-4


def priorities_of(weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each type's weight over its share of the fleet, [K]."""
    priorities = weights / shares
    return priorities.clip(min=LEAST_PRIORITY * priorities.max() or 1)


def for_welfare(
    scenario: Scenario, method: str, policy_at: Callable[[np.ndarray | None], Policy]
) -> Policy:
    """policy_at: the method under the types' priorities, or under None for the mean."""
    model, welfare = cast(TabularModel, scenario.model), Welfare.of(scenario.settings)
    if welfare.is_mean:
        return policy_at(None)

    def weighted(weights: np.ndarray) -> Policy:
        return policy_at(priorities_of(weights, welfare.shares))

    def search() -> dict[str, np.ndarray]:
        start, weight = fair_relaxation(scenario)["weights"], scenario.settings.fairness_weight
        weights, chances = balance(welfare, weight, weighted, partial(measure, model), start)
        return {"weights": weights, "chances": chances}

    found = cached_arrays(f"{method}-mixture", scenario.fingerprint + model.tables.digest(), search)
    return mixed([*map(weighted, found["weights"])], found["chances"])
