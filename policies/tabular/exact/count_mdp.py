"""The count MDP written out: its states, its feasible actions and where they lead."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from envs.errors import InputError
from envs.model import Action, State
from envs.rules import BUDGET_TOLERANCE
from envs.tabular.model import TabularModel
from policies.tabular.exact.lattice import Expectation, Lattice, lattice_size, spread

#: The most numbers in a list of count actions: its length times S times A.
MAX_CELLS = 100_000_000
MAX_FLEET = 10_000
CHUNK_CELLS = 1_000_000


class TooLargeError(InputError):
    """An instance that is past the limits of an exact method."""


@dataclass(frozen=True)
class Limits:
    """The most states, state-action pairs and lattice points visited in one Bellman backup."""

    states: int
    choices: int
    work: int


#: What is worth doing unasked, and what is done on request.
CHEAP = Limits(states=50_000, choices=2_000_000, work=100_000_000)
LARGEST = Limits(states=200_000, choices=6_000_000, work=1_000_000_000)


def require_at_most(limit: float, size: float, what: str) -> None:
    if size > limit:
        amount = f"{size:,.0f}" if size < 10**15 else "over 10^15"
        raise TooLargeError(f"too large to solve exactly: {amount} {what} (limit {limit:,.0f})")


class CountMdp:
    """A tabular problem at its scenario's fleet size. State g * X + x is major g at point x."""

    def __init__(self, model: TabularModel, limits: Limits = LARGEST) -> None:
        self.model, self.limits, self.fleet = model, limits, model.settings.fleet
        self.n_states = model.n_major_states * lattice_size(self.fleet, model.n_states)
        require_at_most(limits.states, self.n_states, "count states")
        require_at_most(MAX_FLEET, self.fleet, "participants")
        self._most_choices = min(limits.choices, MAX_CELLS // model.tables.rewards[0, 0].size)
        require_at_most(self._most_choices, self.n_states, "count states")
        self.lattice = Lattice(self.fleet, model.n_states)

    @cached_property
    def initial(self) -> np.ndarray:
        """mu_f, the chance of starting in each state."""
        tables = self.model.tables
        minor = self.lattice.multinomial(self.fleet, tables.initial)
        return np.outer(tables.major_initial, minor).ravel()

    def states(self, indices: np.ndarray) -> State:
        major, point = np.divmod(indices, len(self.lattice))
        return State(self.lattice.points[point], {"state": major}, np.zeros_like(indices))

    def index(self, state: State) -> np.ndarray:
        return state.major["state"] * len(self.lattice) + self.lattice.rank(state.counts)

    @cached_property
    def _costly_parts(self) -> list[np.ndarray]:
        """For each major state, every affordable way to take actions other than the fallback."""
        parts: list[np.ndarray] = []
        for budgets in self.model.budget_table(self.fleet):
            parts.append(self._affordable(budgets))
            self._require_listable(sum(map(len, parts)) * self.model.n_major_actions)
        return parts

    @property
    def n_choices(self) -> int:
        """The number of feasible state-action pairs, found without listing them."""
        sizes = (self.lattice.sizes[self._unplaced(part)].sum() for part in self._costly_parts)
        return int(sum(sizes)) * self.model.n_major_actions

    def feasible_choices(self) -> "Choices":
        """Every feasible action of every state, in the order of the states."""
        self._require_listable(self.n_choices)
        lattice, majors = self.lattice, self.model.n_major_actions
        origins, actions = [], []
        for major_state, part in enumerate(self._costly_parts):
            unplaced = self._unplaced(part)
            rows, ranks = spread(lattice.sizes[unplaced])
            counts = part[rows]
            resting = lattice.points_of(unplaced[rows], ranks)
            counts[:, np.arange(self.model.n_states), self.model.rules.fallback] = resting
            points = lattice.rank(np.einsum("bsa->bs", counts))
            order = np.argsort(points, kind="stable").repeat(majors)
            origins.append(major_state * len(lattice) + points[order])
            actions.append(counts[order])
        counts = np.concatenate(actions)
        major = np.arange(len(counts)) % majors
        return Choices(self, np.concatenate(origins), Action(major, counts))

    def _unplaced(self, counts: np.ndarray) -> np.ndarray:
        return self.fleet - counts.sum(axis=(1, 2))

    def _require_listable(self, choices: int) -> None:
        require_at_most(self._most_choices, choices, "or more state-action pairs")

    def _affordable(self, budgets: np.ndarray) -> np.ndarray:
        rules = self.model.rules
        counts = np.zeros((1, *rules.shape), dtype=np.int16)
        # The participants themselves are one more resource, of which every action uses one.
        left = np.append(budgets, self.fleet)[None] + BUDGET_TOLERANCE
        for state, action in np.ndindex(rules.shape):
            if action == rules.fallback[state] or not rules.allowed[state, action]:
                continue
            use = np.append(self.model.tables.consumption[:, state, action], 1)
            options = (left[:, use > 0] / use[use > 0]).min(axis=1).astype(np.int64) + 1
            self._require_listable(options.sum())
            rows, taken = spread(options)
            counts, left = counts[rows], left[rows] - taken[:, None] * use
            counts[:, state, action] = taken
        return counts


class Choices:
    """A list of state-action pairs: `origins` [C] are the states, `rewards` [C] the objectives."""

    def __init__(self, mdp: CountMdp, origins: np.ndarray, action: Action) -> None:
        self.mdp, self.origins, self.action = mdp, origins, action
        model = mdp.model
        settings = origins // len(mdp.lattice) * model.n_major_actions + action.major
        self._blocks = []
        for setting in np.flatnonzero(np.bincount(settings)):
            major = divmod(setting, model.n_major_actions)
            rows = np.flatnonzero(settings == setting)
            moves = Expectation(mdp.lattice, model.tables.transitions[major], action.counts[rows])
            self._blocks.append((rows, model.tables.major_transitions[major], moves))
        calls = model.n_major_states if model.counts_drive_major else 1
        work = calls * sum(moves.work for _, _, moves in self._blocks)
        require_at_most(mdp.limits.work, work, "terms in a Bellman backup")

        rewards, major_laws = [], []
        chunk = max(1, CHUNK_CELLS // action.counts[0].size)
        for start in range(0, len(origins), chunk):
            part = slice(start, start + chunk)
            step = mdp.states(origins[part]), self.actions(part)
            rewards.append(model.objective(*model.rewards(*step)))
            if model.counts_drive_major:
                major_laws.append(model.major_probabilities(*step))
        self.rewards = np.concatenate(rewards)
        self._major_laws = np.concatenate(major_laws) if major_laws else None

    def actions(self, rows: np.ndarray | slice) -> Action:
        return Action(self.action.major[rows], self.action.counts[rows].astype(np.int64))

    def best(self, scores: np.ndarray) -> np.ndarray:
        """The first row with the highest score [C] in each state, if the rows are in order."""
        states = np.arange(self.mdp.n_states)
        highest = np.maximum.reduceat(scores, np.searchsorted(self.origins, states))
        winners = np.flatnonzero(scores == highest[self.origins])
        return winners[np.searchsorted(self.origins[winners], states)]

    def expected(self, values: np.ndarray) -> np.ndarray:
        """E[values(next state)] after each choice, [C]."""
        by_major = values.reshape(-1, len(self.mdp.lattice))
        expected = np.empty(len(self.origins))
        for rows, major_law, moves in self._blocks:
            if self._major_laws is None:
                expected[rows] = moves((major_law @ by_major)[None])[0]
            else:
                expected[rows] = np.einsum("gc,cg->c", moves(by_major), self._major_laws[rows])
        return expected

    def transition_matrix(self) -> np.ndarray:
        """The chance of each next state after each choice, [C, states]."""
        matrix = np.empty((len(self.origins), self.mdp.n_states))
        for rows, major_law, moves in self._blocks:
            major = major_law[None] if self._major_laws is None else self._major_laws[rows]
            minor = moves(np.eye(len(self.mdp.lattice))).T
            matrix[rows] = (major[:, :, None] * minor[:, None, :]).reshape(len(rows), -1)
        return matrix
