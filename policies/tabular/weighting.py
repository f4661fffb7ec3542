"""From a method that serves any weights of the types, to one that serves the scenario's welfare."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from envs.core.model import State
from envs.fairness.welfare import Welfare
from envs.scenarios.scenario import Scenario
from envs.tabular.model import TabularModel
from policies.core.cache import cached_arrays
from policies.core.policy import Policy
from policies.tabular.estimation import measure
from policies.tabular.relaxation import fair_relaxation
from policies.welfare.mixture import balance, mixed

#: A method under the types' priorities [K], or under None for the mean.
Family = Callable[[np.ndarray | None], Policy]

#: Of the highest priority. A type with no weight still gets what the others have no use for.
LEAST_PRIORITY = 1e-4
#: The log of the factor by which priority rises as a type's condition falls by 1, and its limit.
FEEDBACK, MOST_FEEDBACK = 0.15, 0.5


def priorities_of(weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each type's weight over its share of the fleet, [K]."""
    priorities = weights / shares
    return priorities.clip(min=LEAST_PRIORITY * priorities.max() or 1)


def urgencies(model: TabularModel, conditions: np.ndarray, state: State) -> np.ndarray:
    """A factor on the priority of each state [B, S], above 1 while its type is behind the plan.

    At fair weights several types tie for the last of a budget. Without this the first of them would
    take it all, and in a large fleet the least change of the weights would hand it to another.
    """
    totals = model.by_type(conditions[state.major["state"]] * state.counts).sum(axis=2)
    behind = -totals / np.maximum(model.type_counts(state), 1)
    return np.exp((FEEDBACK * behind).clip(-MOST_FEEDBACK, MOST_FEEDBACK))[:, model.state_types]


def for_welfare(scenario: Scenario, method: str, policy_at: Family) -> Policy:
    if Welfare.of(scenario.settings).is_mean:
        return policy_at(None)
    priorities, chances = best_priorities(scenario, method, policy_at)
    return mixed([*map(policy_at, priorities)], chances)


def best_priorities(
    scenario: Scenario, method: str, policy_at: Family
) -> tuple[np.ndarray, np.ndarray]:
    """The priorities [J, K] and chances [J] of the method's best mixture. They are cached."""
    model, welfare = cast(TabularModel, scenario.model), Welfare.of(scenario.settings)
    if welfare.is_mean:
        return np.ones((1, model.n_types)), np.ones(1)

    def weighted(weights: np.ndarray) -> Policy:
        return policy_at(priorities_of(weights, welfare.shares))

    def search() -> dict[str, np.ndarray]:
        fair, weight = fair_relaxation(scenario), scenario.settings.fairness_weight
        weights, chances = balance(
            welfare, weight, weighted, partial(measure, model), fair["weights"], fair["types"]
        )
        priorities = np.array([priorities_of(own, welfare.shares) for own in weights])
        return {"priorities": priorities, "chances": chances}

    found = cached_arrays(
        f"{method}-mixture-3", scenario.fingerprint + model.tables.digest(), search
    )
    return found["priorities"], found["chances"]
