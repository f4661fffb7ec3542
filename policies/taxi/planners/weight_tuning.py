"""The weights of the types under which a policy that follows a plan serves the welfare best.

The fluid problem's own weights fall short, since chance costs a small or confined type the most.
"""

import logging
from collections.abc import Callable

import numpy as np

from envs.fairness.welfare import Welfare, is_plain_sum
from envs.scenarios.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.core.cache import cached_arrays
from policies.core.policy import Policy
from policies.core.rollout import episode_values
from policies.taxi.baselines.static import shortened
from policies.taxi.relaxation.welfare_multipliers import welfare_multipliers
from policies.welfare.dual_ascent import Dual

SEARCH_SEED = (0, 1, 3)
#: The search ends its episodes once the steps to come weigh less than this.
NEGLIGIBLE_WEIGHT = 0.02
FIRST_PACE, LAST_PACE = 0.5, 0.04
#: The most plans that are tried: these, and so many more for each type.
TRIES, TRIES_PER_TYPE = 4, 2
#: Episodes hold about this many steps of one pair of zones.
PAIR_STEPS = 2_000_000

Maker = Callable[[TaxiModel, np.ndarray | None], Policy]


def searched_weights(scenario: Scenario, make: Maker) -> np.ndarray | None:
    """w [K] for the policies that `make` gives, or None if all drivers count alike."""
    if is_plain_sum(scenario.settings):
        return None
    short = shortened(scenario, NEGLIGIBLE_WEIGHT).with_settings({"train_fleets": None})
    key = f"{short.fingerprint}-{make.__module__}.{make.__name__}"
    return cached_arrays("taxi-type-weights", key, lambda: _search(short, make))["weights"]


def _search(scenario: Scenario, make: Maker) -> dict[str, np.ndarray]:
    model, settings, welfare = scenario.model, scenario.settings, Welfare.of(scenario.settings)
    assert isinstance(model, TaxiModel)
    logging.getLogger("rl_platform").info(f"{scenario.source}: searching for the types' weights.")
    episodes = min(max(PAIR_STEPS // (settings.horizon * model.n_zones**2), 8), 512)
    start = welfare_multipliers(model, settings.fleet)
    assert start is not None
    dual, tried = Dual(start, FIRST_PACE, np.zeros(model.n_types)), []
    for _ in range(TRIES + TRIES_PER_TYPE * model.n_types):
        seed = np.random.SeedSequence(SEARCH_SEED)
        earned = episode_values(model, make(model, dual.weights), episodes, seed)
        tried.append((earned.objectives(model).mean(), dual.weights))
        dual = dual.stepped(welfare, earned.types.mean(axis=0))
        if dual.pace < LAST_PACE or np.allclose(dual.weights, tried[-1][1], rtol=1e-3):
            break
    return {"weights": max(tried, key=lambda each: each[0])[1]}
