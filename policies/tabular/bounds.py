"""The optimum of a tabular problem, and its upper bound."""

import logging
from typing import cast

import numpy as np

from envs.errors import InputError
from envs.scenario import Scenario
from envs.tabular.model import TabularModel
from policies.bounds import Bound
from policies.cache import cached_arrays
from policies.tabular.exact.count_mdp import CHEAP, TooLargeError
from policies.tabular.exact.evaluation import exact_value as exact_value
from policies.tabular.exact.optimal import cached_optimum, solve_exactly
from policies.tabular.relaxation import fluid_bound


def upper_bounds(scenario: Scenario) -> dict[str, float]:
    model = cast(TabularModel, scenario.model)
    key = scenario.fingerprint + model.tables.digest()
    found = cached_arrays("tabular-bound-2", key, lambda: {"value": np.array([fluid_bound(model)])})
    return {"fluid": found["value"].item()}


def cheap_optimum(scenario: Scenario) -> Bound | None:
    try:
        return Bound(cached_optimum(scenario, CHEAP).value, "optimal", "dp")
    except TooLargeError:
        return None


def optimum(scenario: Scenario, solver: str) -> Bound | None:
    try:
        found = solve_exactly(cast(TabularModel, scenario.model), solver)
    except TooLargeError as error:
        if solver != "auto":
            raise InputError(
                f"{scenario.source}: {error}; leave out --solver for an upper bound"
            ) from None
        logging.getLogger("rl_platform").info(f"{scenario.source}: {error}; giving the upper bound")
        return None
    return Bound(found.value, "optimal", found.solver)
