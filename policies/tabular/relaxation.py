"""The fluid relaxation of a tabular problem: budgets need hold only on average.

A node is a step together with the last few major states. For each node and major action, the LP
has the discounted share of participants in each state-action pair. The expected shares under any
policy are feasible, so the LP's value bounds them all. The last step's nodes pool all later ones.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from envs.rules import BUDGET_TOLERANCE
from envs.tabular.model import TabularModel
from policies.linear_program import LinearProgram, ceiling, maximise

#: The LP gets as many steps, and then as long a memory, as fit in this many matrix entries.
BOUND_ENTRIES = 100_000
MAX_STEPS = 60
MAX_MEMORY = 6

Node = tuple[int, tuple[int, ...]]


class FluidSolution(NamedTuple):
    """value: the bound. state_values: [G, S]; the value from major state g and any shares x of
    the fleet is at most state_values[g] @ x."""

    value: float
    state_values: np.ndarray


def fluid_bound(model: TabularModel) -> float:
    """An upper bound on every policy's objective, from the random initial state."""
    fleet, tables = model.settings.fleet, model.tables
    rewards, transitions, major_laws = step_tables(model, fleet)
    rewards = rewards + model.untabled_reward_limit(fleet)
    if model.counts_drive_major:
        # Whatever the counts do to the major state, choosing it outright is at least as good.
        majors, actions = model.n_major_states, model.n_major_actions
        rewards, transitions = rewards.repeat(majors, axis=1), transitions.repeat(majors, axis=1)
        major_laws = np.tile(np.eye(majors), (majors, actions, 1))
    relaxation = Relaxation(model, fleet, (rewards, transitions, major_laws), BOUND_ENTRIES)
    return relaxation.solve(np.outer(tables.major_initial, tables.initial)).value


def step_tables(model: TabularModel, fleet: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The objective of a step with the whole fleet in one pair, and both transition tables."""
    tables = model.tables
    rewards = fleet * model.pair_objective(fleet) + tables.platform_rewards[:, :, None, None]
    return rewards, tables.transitions, tables.major_transitions


class Relaxation:
    """The LP for one fleet size, to be solved from any start."""

    def __init__(
        self,
        model: TabularModel,
        fleet: int,
        tables: tuple[np.ndarray, np.ndarray, np.ndarray],
        entries: int,
    ) -> None:
        rewards, transitions, major_laws = tables
        _, major_actions, states, actions = rewards.shape
        budgets = model.budget_table(fleet)
        use = model.tables.consumption.reshape(-1, states * actions)
        inflows = np.count_nonzero(transitions, axis=(2, 3, 4)) * (major_laws > 0).sum(axis=2)
        node_entries = inflows.sum(axis=1).max() + major_actions * (use.size + states * actions)
        nodes, following = _largest_graph(major_laws.sum(axis=1) > 0, entries // node_entries)

        flows, limits, objective, columns = [], [], [], 0
        for node, major_action in np.ndindex(len(nodes), major_actions):
            _, history = nodes[node]
            major = history[-1], major_action
            # Averages would allow an action that not even one participant can afford.
            affordable = (budgets[major[0]] + BUDGET_TOLERANCE >= use.T).all(axis=1)
            pairs = np.flatnonzero(affordable & model.rules.allowed.ravel())
            own = columns + np.arange(len(pairs))
            flows.append((np.ones(len(pairs)), node * states + pairs // actions, own))
            moves = transitions[major].reshape(-1, states)[pairs]
            source, target = np.nonzero(moves)
            for next_major in np.flatnonzero(major_laws[major]).tolist():
                weight = -model.settings.discount * major_laws[major][next_major]
                rows = following[node, next_major] * states + target
                flows.append((weight * moves[source, target], rows, own[source]))
            excess = use[:, pairs] - budgets[major[0], :, None] / fleet
            limits.append(excess / np.abs(excess).max(axis=1, keepdims=True).clip(min=1e-300))
            objective.append(rewards[major].ravel()[pairs])
            columns += len(pairs)
        weights, rows, owners = map(np.concatenate, zip(*flows, strict=True))
        flow = sparse.coo_array((weights, (rows, owners)), shape=(len(nodes) * states, columns))
        self._matrix = sparse.vstack([flow, sparse.block_diag(limits)], format="csc")
        self._objective, self._flow_rows = np.concatenate(objective), flow.shape[0]
        self.entries, self._discount = self._matrix.nnz, model.settings.discount

    def solve(self, start: np.ndarray) -> FluidSolution:
        """start: [G, S], the chance of each major state times the shares of the fleet in it."""
        right = np.zeros(self._matrix.shape[0])
        right[: start.size] = start.ravel()
        program = LinearProgram(self._objective, self._matrix, right, self._flow_rows)
        found = maximise(program, "highs")
        # The shares of all nodes add up to this, so the duals prove a bound however rough they are.
        value = ceiling(program, found.duals, start.sum() / (1 - self._discount))
        return FluidSolution(value, found.duals[: start.size].reshape(start.shape))


def _largest_graph(
    possible: np.ndarray, most_nodes: int
) -> tuple[list[Node], dict[tuple[int, int], int]]:
    shapes = [(steps, 1) for steps in (0, 1, 2, 4, 8, 15, 30)]
    if len(possible) > 1:
        shapes += [(30, memory) for memory in range(2, MAX_MEMORY + 1)]
    graph = _graph(possible, *shapes[0])
    for steps, memory in [*shapes[1:], (MAX_STEPS, shapes[-1][1])]:
        larger = _graph(possible, steps, memory, most_nodes)
        if len(larger[0]) > most_nodes:
            break
        graph = larger
    return graph


def _graph(
    possible: np.ndarray, steps: int, memory: int, most_nodes: float = np.inf
) -> tuple[list[Node], dict[tuple[int, int], int]]:
    """The nodes, starting with one for each major state, and the node after (node, major state).

    possible: [G, G], which major state can follow which. It gives up past `most_nodes`.
    """
    nodes: list[Node] = [(0, (major,)) for major in range(len(possible))]
    numbers = {node: number for number, node in enumerate(nodes)}
    following = {}
    for number, (step, history) in enumerate(nodes):
        if len(nodes) > most_nodes:
            break
        for major in np.flatnonzero(possible[history[-1]]).tolist():
            after = min(step + 1, steps), (*history, major)[-memory:]
            if after not in numbers:
                numbers[after] = len(nodes)
                nodes.append(after)
            following[number, major] = numbers[after]
    return nodes, following
