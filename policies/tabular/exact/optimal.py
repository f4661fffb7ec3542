"""The optimum of the count MDP, by the paper's dual LP or by dynamic programming."""

import logging
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from envs.errors import InputError
from envs.model import Action, State
from envs.scenario import Scenario
from envs.tabular.model import TabularModel
from policies.cache import cached_arrays
from policies.deterministic import DeterministicPolicy
from policies.linear_program import LinearProgram, maximise
from policies.tabular.exact.count_mdp import LARGEST, Choices, CountMdp, Limits, TooLargeError
from policies.tabular.exact.evaluation import PRECISION, discounted_sum

#: Rows times columns of the dual LP: the most that `auto` gives to an LP solver, and the most ever.
SMALL_LP = 1_000_000
LARGEST_LP = 20_000_000


class TablePolicy(DeterministicPolicy):
    """One action for each state of a count MDP."""

    def __init__(self, mdp: CountMdp, table: Action) -> None:
        self.mdp, self.table = mdp, table

    def decide(self, state: State) -> Action:
        other = state.fleet[state.fleet != self.mdp.fleet]
        if len(other):
            raise InputError(
                f"this optimal policy is for a fleet of {self.mdp.fleet}, not {other[0]}; "
                f"solve again with --fleet {other[0]}"
            )
        rows = self.mdp.index(state)
        return Action(self.table.major[rows], self.table.counts[rows])


class Optimum(NamedTuple):
    value: float
    policy: TablePolicy
    solver: str


def solve_exactly(model: TabularModel, solver: str = "auto", limits: Limits = LARGEST) -> Optimum:
    """Solve with `dp`, `gurobi`, `highs` or `auto`, or raise `TooLargeError`."""
    mdp = CountMdp(model, limits)
    choices = mdp.feasible_choices()
    lp_size = mdp.n_states * mdp.n_choices
    if solver == "dp" or (solver == "auto" and lp_size > SMALL_LP):
        return _policy_iteration(choices)
    if lp_size > LARGEST_LP:
        logging.getLogger("rl_platform").info(
            f"the count LP has {mdp.n_states:,} rows and {mdp.n_choices:,} columns, whose product "
            f"is past the limit of {LARGEST_LP:,}; falling back to dynamic programming"
        )
        return _policy_iteration(choices)
    return _dual_lp(choices, solver)


def cached_optimum(scenario: Scenario, limits: Limits) -> Optimum:
    """The optimum by dynamic programming, which is optimal in unreachable states too."""
    model = cast(TabularModel, scenario.model)
    mdp = CountMdp(model, limits)

    def compute() -> dict[str, np.ndarray]:
        value, policy, _ = _policy_iteration(mdp.feasible_choices())
        return {"value": np.array([value]), **policy.table._asdict()}

    # With the limits in the key, what counts as cheap does not depend on earlier commands.
    key = f"{scenario.fingerprint} {model.tables.digest()} {limits.work}"
    found = cached_arrays("optimum-1", key, compute)
    table = Action(found["major"], found["counts"])
    return Optimum(found["value"].item(), TablePolicy(mdp, table), "dp")


def optimal_policy(scenario: Scenario) -> TablePolicy:
    """The method `opt`."""
    try:
        return cached_optimum(scenario, LARGEST).policy
    except TooLargeError as error:
        raise TooLargeError(f"{scenario.source}: {error}; try the method 'fluid'") from None


def _dual_lp(choices: Choices, solver: str) -> Optimum:
    """Maximise over the discounted occupancies q of the state-action pairs."""
    mdp, size = choices.mdp, len(choices.origins)
    leaving = sparse.csc_array((np.ones(size), (choices.origins, np.arange(size))))
    flow = leaving - mdp.model.settings.discount * sparse.csc_array(choices.transition_matrix().T)
    found = maximise(LinearProgram(choices.rewards, flow, mdp.initial, mdp.n_states), solver)
    # A vertex occupies one action in each state that it reaches.
    table = choices.actions(choices.best(found.variables))
    return Optimum(found.value, TablePolicy(mdp, table), found.solver)


def _policy_iteration(choices: Choices) -> Optimum:
    """Stop once the Bellman residual proves that the values are optimal."""
    mdp, discount = choices.mdp, choices.mdp.model.settings.discount
    tolerance = max(10 * PRECISION, 1e-13 / (1 - discount)) * np.abs(choices.rewards).max()
    states, values = np.arange(mdp.n_states), np.zeros(mdp.n_states)
    while True:
        scores = choices.rewards + discount * choices.expected(values)
        best = choices.best(scores)
        residual, table = scores[best] - values, choices.actions(best)
        if np.abs(residual).max() <= tolerance:
            return Optimum(float(mdp.initial @ scores[best]), TablePolicy(mdp, table), "dp")
        # A rough evaluation is enough, since the next round corrects what it leaves.
        chosen = Choices(mdp, states, table)
        values += discounted_sum(chosen, np.ones(len(states)), residual, 0.02 * (1 - discount))
