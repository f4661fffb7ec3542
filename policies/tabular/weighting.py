"""From a method that serves any weights of the types, to one that serves the scenario's welfare."""

from collections.abc import Callable
from typing import cast

import numpy as np

from envs.core.model import State
from envs.fairness.welfare import Welfare
from envs.scenarios.scenario import Scenario
from envs.tabular.model import TabularModel
from policies.core.cache import cached_arrays
from policies.core.policy import Policy
from policies.tabular.relaxation import fair_relaxation
from policies.welfare.dual_ascent import Schedule
from policies.welfare.measurement import Evaluator
from policies.welfare.mixture import mixed
from policies.welfare.search import WeightSearch
from policies.welfare.selection import best_mixture

#: A method under the types' priorities [K], or under None for the mean.
Family = Callable[[np.ndarray | None], Policy]

#: Relative to the highest. A type with no weight still gets what the others have no use for.
LEAST_PRIORITY = 1e-4
#: The rise in a type's log priority for each standard deviation that it is behind, and its limit.
FEEDBACK, MOST_FEEDBACK = 0.15, 0.5
#: The relaxation's weights are nearly right. Leximin can call for strict priority, so a wide gap.
SCHEDULE = Schedule(first_step=0.1, least_step=0.004, widest_gap=100)
#: The most policies that the search tries: for each type, and in all.
TRIES_PER_TYPE, MOST_TRIES = 8, 30


def priorities_of(weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each type's weight over its share of the fleet, [K]."""
    priorities = weights / shares
    return priorities.clip(min=LEAST_PRIORITY * priorities.max() or 1)


def urgencies(model: TabularModel, conditions: np.ndarray, state: State) -> np.ndarray:
    """A factor on the priority of each state [B, S], above 1 while its type is behind the plan.

    conditions: the states' standardised values [G, S], from `fair_relaxation`.
    At fair weights several types tie for the last of a budget. Without this the first of them would
    take it all, and in a large fleet the least change of the weights would hand it to another.
    """
    totals = model.by_type(conditions[state.major["state"]] * state.counts).sum(axis=2)
    behind = -totals / np.maximum(model.type_counts(state), 1)
    return np.exp((FEEDBACK * behind).clip(-MOST_FEEDBACK, MOST_FEEDBACK))[:, model.state_types]


def for_welfare(scenario: Scenario, method: str, policy_at: Family) -> Policy:
    """The method's best mixture for the scenario's welfare. `method` names it in the cache."""
    if Welfare.of(scenario.settings).is_mean:
        return policy_at(None)
    priorities, chances = best_priorities(scenario, method, policy_at)
    return mixed([*map(policy_at, priorities)], chances)


def best_priorities(
    scenario: Scenario, method: str, policy_at: Family
) -> tuple[np.ndarray, np.ndarray]:
    """The priorities [J, K] and probabilities [J] of the method's best mixture. They are cached."""
    model, welfare = cast(TabularModel, scenario.model), Welfare.of(scenario.settings)
    if welfare.is_mean:
        return np.ones((1, model.n_types)), np.ones(1)

    def weighted(weights: np.ndarray) -> Policy:
        return policy_at(priorities_of(weights, welfare.shares))

    def search() -> dict[str, np.ndarray]:
        evaluator, tries = Evaluator(scenario), min(TRIES_PER_TYPE * model.n_types, MOST_TRIES)
        fair = fair_relaxation(scenario)
        goals = fair["types"] if welfare.name == "maxmin" and welfare.equity == 1 else np.nan
        tried = WeightSearch(evaluator, SCHEDULE, fair["weights"]).run(weighted, tries, goals)
        weights, policies, samples = zip(*tried, strict=True)
        chances = best_mixture(evaluator, policies, measured=samples)
        priorities = np.array([priorities_of(own, welfare.shares) for own in weights])
        return {"priorities": priorities[chances > 0], "chances": chances[chances > 0]}

    key = scenario.fingerprint + model.tables.digest()
    found = cached_arrays(f"{method}-mixture-5", key, search)
    return found["priorities"], found["chances"]
