"""A problem whose major and minor parts are finite tables."""

import hashlib
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from scipy import sparse

from envs.core.model import Action, CountModel, Noise, State
from envs.core.rules import BUDGET_TOLERANCE, ActionRules
from envs.core.settings import ProblemSettings
from envs.errors import InfeasibleActionError

MAX_SWEEPS = 1000


@dataclass(frozen=True)
class Tables:
    """A finite problem with G major states, H major actions, S states, A actions and K resources.

    The `_names` label those axes. With types, the S states are those of each type in turn.
    """

    state_names: tuple[str, ...]
    action_names: tuple[str, ...]
    resource_names: tuple[str, ...]
    major_state_names: tuple[str, ...]
    major_action_names: tuple[str, ...]
    #: p(s' | s0, s, a0, a), [G, H, S, A, S]. With types, the last axis has one type's states.
    transitions: np.ndarray
    #: r, a participant's expected reward, [G, H, S, A]; 0 where the action is forbidden.
    rewards: np.ndarray
    #: mu, the distribution of a participant's first state, [S]. Each type's part sums to 1.
    initial: np.ndarray
    #: d_k(a | s), what one participant uses of each resource, [K, S, A].
    consumption: np.ndarray
    #: The fixed part of the budgets, [G, K].
    budgets: np.ndarray
    #: The part that grows with the fleet, [G, K]: b_k(s0) is `budgets` plus N times this.
    budgets_per_participant: np.ndarray
    #: The distribution of the next major state, [G, H, G].
    major_transitions: np.ndarray
    #: The distribution of the first major state, [G].
    major_initial: np.ndarray
    #: The platform's own reward, [G, H].
    platform_rewards: np.ndarray
    #: What the platform also earns from each participant, [G, H, S, A].
    platform_pair_rewards: np.ndarray
    #: Each action's category in the sampler, [A].
    categories: np.ndarray
    #: Each state's free action, [S].
    fallback: np.ndarray
    #: The pairs that no participant may take, bool [S, A].
    forbidden: np.ndarray

    def digest(self) -> str:
        """A hash for caches. A module's source does not fix its tables if it reads other files."""
        content = b"".join(np.asarray(table).tobytes() for table in vars(self).values())
        return hashlib.sha256(content).hexdigest()


def draw_categories(probabilities: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Invert the distributions [..., C] at the uniforms [...]."""
    cumulative = probabilities.cumsum(axis=-1)
    return (cumulative <= (uniforms * cumulative[..., -1])[..., None]).sum(axis=-1)


class TabularModel(CountModel):
    """The model of a problem in tables, over an infinite horizon. Every state is a deciding state.

    The major state, `state.major["state"]`, and the major action are indices into the tables.
    """

    ends_at_horizon = False
    evaluation_episodes = 1000
    #: Whether `major_probabilities` reads the counts; the table then holds only a typical case.
    counts_drive_major = False

    def __init__(self, settings: ProblemSettings, tables: Tables) -> None:
        self.settings = settings
        #: The problem as arrays, which `describe --json` prints.
        self.tables: Tables = tables
        self.n_major_states, self.n_major_actions, self.n_states, n_actions = tables.rewards.shape
        #: The states of one type.
        self.n_own_states = tables.transitions.shape[-1]
        self.state_types = np.arange(self.n_states) // self.n_own_states
        by_pair = tables.consumption.reshape(-1, self.n_states * n_actions).T
        forbidden = tables.forbidden if tables.forbidden.any() else None
        self.rules = ActionRules(
            sparse.csr_array(by_pair), tables.categories, tables.fallback, forbidden
        )

    def reset(self, fleets: np.ndarray, noise: Noise) -> State:
        major = draw_categories(self.tables.major_initial, noise.major.random(len(fleets)))
        sizes, initial = self.settings.type_sizes(fleets), self.by_type(self.tables.initial)
        counts = noise.minor.multinomial(sizes, initial).reshape(len(fleets), -1)
        return State(counts, {"state": major}, np.zeros(len(fleets), dtype=np.int64))

    def by_type(self, table: np.ndarray) -> np.ndarray:
        """From [..., S] to [..., types, own states]."""
        return table.reshape(*table.shape[:-1], self.n_types, self.n_own_states)

    def arrivals(self, counts: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The expected next counts [B, S] of count actions, under the transitions `moves`."""
        blocks = len(counts) * self.n_types, self.n_own_states, -1
        own = counts.reshape(blocks), moves.reshape(*blocks, self.n_own_states)
        return np.einsum("bsa,bsat->bt", *own).reshape(len(counts), -1)

    def ahead(self, moves: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The expected next value of each pair, [B, S, A], from the states' `values` [B, S]."""
        blocks = len(moves) * self.n_types, self.n_own_states
        own = moves.reshape(*blocks, -1, self.n_own_states), values.reshape(blocks)
        return np.einsum("bsat,bt->bsa", *own).reshape(moves.shape[:-1])

    def can_lose(self) -> np.ndarray:
        """By value iteration for the worst that actions can do to one participant."""
        tables, discount = self.tables, self.settings.discount
        rewards = np.where(tables.forbidden, np.inf, tables.rewards)
        moves = tables.transitions.reshape(-1, *tables.transitions.shape[2:])
        values = np.zeros((self.n_major_states, self.n_states))
        for _ in range(MAX_SWEEPS):
            later = tables.major_transitions @ values
            if self.counts_drive_major:
                later[:] = values.min(axis=0)
            ahead = self.ahead(moves, later).reshape(rewards.shape)
            gains = (rewards + discount * ahead).min(axis=(1, 3)) - values
            values += gains
            start = self.by_type(tables.major_initial @ values * tables.initial).sum(axis=1)
            # What further sweeps can add lies between these.
            rest = self.by_type(gains) * discount / (1 - discount)
            unsure = start + rest.min(axis=(0, 2)) < -1e-12 * np.abs(values).max()
            negative = start + rest.max(axis=(0, 2)) < 0
            if negative.any() or not unsure.any():
                break
        return negative if negative.any() else unsure

    def budget_table(self, fleets: np.ndarray | int) -> np.ndarray:
        """The budgets b_k(s0) in every major state, for each fleet size, [..., G, K]."""
        sizes = np.asarray(fleets)[..., None, None]
        budgets = self.tables.budgets + sizes * self.tables.budgets_per_participant
        # Where a resource is used in whole units, a fraction of one can never be spent.
        whole_units = (self.tables.consumption % 1 == 0).all(axis=(1, 2))
        return np.where(whole_units, np.floor(budgets + BUDGET_TOLERANCE), budgets)

    def budgets(self, state: State) -> np.ndarray:
        return self.budget_table(state.fleet)[np.arange(len(state)), state.major["state"]]

    def participant_rewards(self, state: State, major_action: np.ndarray) -> np.ndarray:
        return self.tables.rewards[state.major["state"], major_action]

    def platform_reward(self, state: State, action: Action) -> np.ndarray:
        """r0, the platform's reward, [B]."""
        chosen = state.major["state"], action.major
        from_pairs = (self.tables.platform_pair_rewards[chosen] * action.counts).sum(axis=(1, 2))
        return self.tables.platform_rewards[chosen] + from_pairs

    def untabled_reward_limit(self, fleet: int) -> float:
        """The most by which `platform_reward` can exceed what the tables give."""
        return 0.0

    def weighted_rewards(self, priorities: np.ndarray | None) -> np.ndarray:
        """The rewards times `priorities`: each type's weight over its share of the fleet."""
        rewards = self.tables.rewards
        return rewards if priorities is None else rewards * priorities[self.state_types, None]

    def pair_objective(self, fleet: int, priorities: np.ndarray | None = None) -> np.ndarray:
        """What one participant adds to a step's objective, [G, H, S, A]."""
        own = self.weighted_rewards(priorities) / fleet
        return self.objective(self.tables.platform_pair_rewards, own)

    def pair_scores(
        self, state: State, major_action: np.ndarray, priorities: np.ndarray | None = None
    ) -> np.ndarray:
        """`pair_objective` in each episode, at its own fleet size, [B, S, A]; -inf if forbidden."""
        chosen = state.major["state"], major_action
        own = self.weighted_rewards(priorities)[chosen] / state.fleet[:, None, None]
        scores = self.objective(self.tables.platform_pair_rewards[chosen], own)
        return np.where(self.tables.forbidden, -np.inf, scores)

    def rewards(self, state: State, action: Action) -> tuple[np.ndarray, np.ndarray]:
        earned = (self.participant_rewards(state, action.major) * action.counts).sum(axis=(1, 2))
        return self.platform_reward(state, action), earned / state.fleet

    def major_probabilities(self, state: State, action: Action) -> np.ndarray:
        """The distribution of the next major state, [B, G]."""
        return self.tables.major_transitions[state.major["state"], action.major]

    def next_major(self, state: State, action: Action, noise: Noise) -> dict[str, np.ndarray]:
        uniforms = noise.major.random(len(state))
        return {"state": draw_categories(self.major_probabilities(state, action), uniforms)}

    def next_counts(self, state: State, action: Action, noise: Noise) -> np.ndarray:
        transitions = self.tables.transitions[state.major["state"], action.major]
        moved = noise.minor.multinomial(action.counts, transitions)
        by_type = moved.reshape(len(state), self.n_types, -1, self.n_own_states)
        return by_type.sum(axis=2).reshape(len(state), -1)

    def next_participants(
        self,
        state: State,
        major_action: np.ndarray,
        participants: np.ndarray,
        actions: np.ndarray,
        noise: Noise,
    ) -> np.ndarray:
        chosen = state.major["state"][:, None], major_action[:, None], participants, actions
        own = draw_categories(self.tables.transitions[chosen], noise.minor.random(actions.shape))
        return own + self.n_own_states * self.state_types[participants]

    def observe(self, state: State) -> dict[str, np.ndarray]:
        fleet = state.fleet[:, None]
        parts = {"proportions": state.counts / fleet, "budgets": self.budgets(state) / fleet}
        if self.n_major_states > 1:
            parts["major"] = np.eye(self.n_major_states)[state.major["state"]]
        return {name: part.astype(np.float32) for name, part in parts.items()}

    @property
    def major_state_space(self) -> dict[str, gymnasium.Space]:
        return {"state": gymnasium.spaces.Discrete(self.n_major_states)}

    @property
    def major_action_space(self) -> gymnasium.Space:
        return gymnasium.spaces.Discrete(self.n_major_actions)

    @property
    def major_parameter_start(self) -> np.ndarray:
        return np.full(self.n_major_actions if self.n_major_actions > 1 else 0, 0.5)

    def major_action(self, parameters: np.ndarray) -> np.ndarray:
        if self.n_major_actions == 1:
            return np.zeros(len(parameters), dtype=np.int64)
        return parameters.argmax(axis=1)

    def check_major_action(self, major_action: np.ndarray, episodes: int) -> None:
        if (
            major_action.shape != (episodes,)
            or major_action.dtype.kind not in "iu"
            or not 0 <= major_action.min() <= major_action.max() < self.n_major_actions
        ):
            raise InfeasibleActionError(
                f"the major action must be an integer from 0 to {self.n_major_actions - 1}"
            )

    def operations(self, state: State, action: Action) -> dict[str, np.ndarray]:
        used = self.rules.resource_use(action.counts)
        return {f"{name}_used": used[:, k] for k, name in enumerate(self.tables.resource_names)}

    def describe(self) -> dict[str, Any]:
        return {name: np.asarray(table).tolist() for name, table in vars(self.tables).items()}
