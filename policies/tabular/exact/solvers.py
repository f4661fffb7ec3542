"""The optimum of the count MDP, by the paper's dual LP or by dynamic programming."""

import logging
from typing import NamedTuple

import numpy as np
from scipy import sparse

from policies.core.linear_program import LinearProgram, UnsolvedError, maximise
from policies.tabular.exact.count_mdp import Choices
from policies.tabular.exact.evaluation import MAX_ROUNDS, discounted_sum, significant_residual

#: Rows times columns of the dual LP: the most that `auto` gives to an LP solver, and the most ever.
SMALL_LP = 1_000_000
LARGEST_LP = 20_000_000
#: How closely an LP solver's value must match the one that the Bellman residual proves.
AGREEMENT = 1e-8


class Solution(NamedTuple):
    """rows: the best choice in each state. chosen: just those. values: of each state."""

    value: float
    rows: np.ndarray
    chosen: Choices
    values: np.ndarray
    solver: str


def solve_choices(choices: Choices, solver: str, start: np.ndarray | None = None) -> Solution:
    """Solve with `dp`, `gurobi`, `highs` or `auto`. start: a guess at the states' values."""
    mdp = choices.mdp
    lp_size = mdp.n_states * len(choices.origins)
    if solver == "dp" or (solver == "auto" and lp_size > SMALL_LP):
        return _policy_iteration(choices, start)
    if lp_size > LARGEST_LP:
        logging.getLogger("rl_platform").info(
            f"the count LP has {mdp.n_states:,} rows and {mdp.n_choices:,} columns, whose product "
            f"is past the limit of {LARGEST_LP:,}; falling back to dynamic programming"
        )
        return _policy_iteration(choices, start)
    return _dual_lp(choices, solver)


def _dual_lp(choices: Choices, solver: str) -> Solution:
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


def _policy_iteration(choices: Choices, start: np.ndarray | None = None) -> Solution:
    """Stop once the Bellman residual proves that the values are optimal."""
    mdp, discount = choices.mdp, choices.mdp.model.settings.discount
    certain = np.ones(mdp.n_states)
    values = np.zeros(mdp.n_states) if start is None else start.copy()
    # A reward at the end of a long chain may reach one more state in each round.
    for _ in range(MAX_ROUNDS + mdp.n_states):
        scores = choices.rewards + discount * choices.expected(values)
        best = choices.best(scores)
        chosen = choices.only(best)
        residual = significant_residual(chosen, certain, values, scores[best] - values)
        if not residual.any():
            return Solution(float(mdp.initial @ scores[best]), best, chosen, values, "dp")
        # A rough evaluation is enough, since the next round corrects what it leaves.
        values += discounted_sum(chosen, certain, residual, 0.02 * (1 - discount))
    raise ArithmeticError("dynamic programming did not settle")
