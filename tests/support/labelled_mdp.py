"""The problem with labelled participants, for tiny instances: the GGF LP, and lifted policies.

It shares no code with the count solvers, so it checks both them and the utilitarian reduction.
"""

from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from envs.core.model import Action, State
from envs.core.rules import BUDGET_TOLERANCE
from envs.tabular.model import TabularModel
from policies.core.linear_program import LinearProgram, maximise
from policies.core.policy import Policy
from policies.tabular.exact.count_mdp import require_at_most

MAX_FLEET = 8
MAX_ENTRIES = 5_000_000


class LabelledMdp:
    """Every feasible (major state, minor states, major action, minor actions): C choices in all.

    origins: [C]. transitions: [C, states]. platform: [C]. earnings: of each participant, [C, N].
    """

    def __init__(self, model: TabularModel) -> None:
        self.model, tables, fleet = model, model.tables, model.settings.fleet
        majors, major_actions, _, n_actions, n_states = tables.transitions.shape
        require_at_most(MAX_FLEET, fleet, "labelled participants")
        size = majors * n_states**fleet
        entries = size**2 * major_actions * n_actions**fleet
        require_at_most(MAX_ENTRIES, entries, "entries in the labelled LP")

        # The labels run through the types in turn.
        kinds = np.arange(model.n_types).repeat(model.settings.type_sizes(fleet))
        ranges = [range(k * n_states, (k + 1) * n_states) for k in kinds]
        ranges += [range(n_actions)] * fleet
        rows = np.array(list(product(range(majors), range(major_actions), *ranges)))
        rows = rows[~tables.forbidden[rows[:, 2 : 2 + fleet], rows[:, 2 + fleet :]].any(axis=1)]
        used = tables.consumption[:, rows[:, 2 : 2 + fleet], rows[:, 2 + fleet :]].sum(axis=2).T
        rows = rows[(used <= model.budget_table(fleet)[rows[:, 0]] + BUDGET_TOLERANCE).all(axis=1)]
        major, major_action = rows[:, 0], rows[:, 1]
        states, actions = np.split(rows[:, 2:], 2, axis=1)
        counts = np.zeros((len(rows), *model.rules.shape), dtype=np.int64)
        np.add.at(counts, (np.arange(len(rows))[:, None], states, actions), 1)

        self._state = State(counts.sum(axis=2), {"state": major}, np.zeros_like(major))
        self._action = Action(major_action, counts)
        chosen = major[:, None], major_action[:, None], states, actions
        own = states % n_states
        self.origins = np.ravel_multi_index((major, *own.T), (majors, *[n_states] * fleet))
        self.earnings = tables.rewards[chosen]
        self.platform = model.platform_reward(self._state, self._action)
        self.transitions = reduce(
            lambda joint, law: (joint[:, :, None] * law[:, None]).reshape(len(rows), -1),
            tables.transitions[chosen].swapaxes(0, 1),
            model.major_probabilities(self._state, self._action),
        )
        self.initial = reduce(np.kron, model.by_type(tables.initial)[kinds], tables.major_initial)

    def ggf_optimum(self, weights: np.ndarray, solver: str = "auto") -> float:
        """The best platform value plus lambda times the GGF, for falling `weights` [N].

        The GGF of v is the largest sum of x and y with x_i + y_j <= w_i v_j for all i and j.
        """
        settings, fleet = self.model.settings, len(weights)
        flow = np.eye(len(self.initial))[self.origins] - settings.discount * self.transitions
        ones, each = np.ones((fleet, 1)), np.eye(fleet)
        sums = np.hstack([np.kron(each, ones), np.kron(ones, each)])
        # x and y may be negative, so each is the difference of two variables.
        weighted = np.kron(weights[:, None], self.earnings.T)
        blocks: list[list[np.ndarray | None]] = [[flow.T, None, None], [-weighted, sums, -sums]]
        matrix = sparse.block_array(
            [[part if part is None else sparse.coo_array(part) for part in row] for row in blocks]
        )
        welfare = np.full(2 * fleet, settings.fairness_weight)
        objective = np.concatenate([self.platform, welfare, -welfare])
        right = np.append(self.initial, np.zeros(fleet**2))
        return maximise(LinearProgram(objective, matrix, right, len(self.initial)), solver).value

    def lifted_values(self, policy: Policy) -> tuple[float, np.ndarray]:
        """The platform's value and each participant's [N] under a count policy with a known law.

        The labelled actions that add up to a count action share its probability equally, which is
        what the disaggregation rule `random` does.
        """
        law = policy.action_law(self._state)
        if law is None:
            raise ValueError("the policy does not give its action law")
        chances = np.zeros(len(self.origins))
        for chance, (major, counts) in law:
            same = (major == self._action.major) & (counts == self._action.counts).all(axis=(1, 2))
            chances += chance * same / np.bincount(self.origins, same)[self.origins]
        choosing = np.eye(len(self.initial))[:, self.origins] * chances
        system = np.eye(len(choosing)) - self.model.settings.discount * choosing @ self.transitions
        occupancy = np.linalg.solve(system.T, self.initial) @ choosing
        return float(occupancy @ self.platform), occupancy @ self.earnings
