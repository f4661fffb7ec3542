"""The optimum of a tabular problem, and its upper bound."""

import logging
from typing import cast

import numpy as np

from envs.errors import InputError
from envs.scenario import Scenario
from envs.tabular.model import TabularModel
from policies.base import Policy
from policies.bounds import Bound
from policies.tabular import estimation
from policies.tabular.exact.count_mdp import CHEAP, TooLargeError
from policies.tabular.exact.evaluation import exact_value as exact_value
from policies.tabular.exact.optimal import cached_optimum, solve_exactly
from policies.tabular.relaxation import fair_relaxation


def upper_bounds(scenario: Scenario) -> dict[str, float]:
    return {"fluid": fair_relaxation(scenario)["value"].item()}


def relaxed_types(scenario: Scenario) -> np.ndarray:
    return fair_relaxation(scenario)["types"]


def measure(scenario: Scenario, policy: Policy) -> tuple[float, np.ndarray]:
    return estimation.measure(cast(TabularModel, scenario.model), policy)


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
    return Bound(found.value, "optimal", found.solver, found.types)
