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
from policies.linear_program import LinearProgram, UnsolvedError, maximise
from policies.tabular.exact.count_mdp import LARGEST, Choices, CountMdp, Limits, TooLargeError
from policies.tabular.exact.evaluation import MAX_ROUNDS, discounted_sum, unsettled

#: Rows times columns of the dual LP: the most that `auto` gives to an LP solver, and the most ever.
SMALL_LP = 1_000_000
LARGEST_LP = 20_000_000
#: How closely an LP solver's value must match the one that the Bellman residual proves.
AGREEMENT = 1e-8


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
    found = cached_arrays("optimum-2", key, compute)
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
    try:
        found = maximise(LinearProgram(choices.rewards, flow, mdp.initial, mdp.n_states), solver)
    except UnsolvedError as error:
        logging.getLogger("rl_platform").info(f"{error}; falling back to dynamic programming")
        return _policy_iteration(choices)
    # The duals are the states' values, so right ones leave this next to nothing to do.
    proven = _policy_iteration(choices, found.duals)
    if abs(found.value - proven.value) <= AGREEMENT * (np.abs(choices.rewards) @ found.variables):
        return proven._replace(solver=found.solver)
    logging.getLogger("rl_platform").info(
        f"the LP's value of {found.value:.9g} fails the Bellman equation; falling back to dynamic "
        "programming"
    )
    return proven


def _policy_iteration(choices: Choices, start: np.ndarray | None = None) -> Optimum:
    """Stop once the Bellman residual proves that the values are optimal."""
    mdp, discount = choices.mdp, choices.mdp.model.settings.discount
    states, certain = np.arange(mdp.n_states), np.ones(mdp.n_states)
    values = np.zeros(mdp.n_states) if start is None else start.copy()
    # A reward at the end of a long chain may reach one more state in each round.
    for _ in range(MAX_ROUNDS + mdp.n_states):
        scores = choices.rewards + discount * choices.expected(values)
        best = choices.best(scores)
        chosen = Choices(mdp, states, choices.actions(best))
        residual = unsettled(chosen, certain, values, scores[best] - values)
        if not residual.any():
            return Optimum(float(mdp.initial @ scores[best]), TablePolicy(mdp, chosen.action), "dp")
        # A rough evaluation is enough, since the next round corrects what it leaves.
        values += discounted_sum(chosen, certain, residual, 0.02 * (1 - discount))
    raise ArithmeticError("dynamic programming did not settle")
