"""`problem: simulator`: a user's `Simulator` as a count model, with all that it returns checked."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import gymnasium
import numpy as np

from envs.disaggregation import count_values
from envs.errors import InfeasibleActionError, InputError
from envs.model import Action, CountModel, Graph, Noise, State
from envs.problem_module import PythonSettings, module_file, problem_class
from envs.rules import BUDGET_TOLERANCE
from envs.simulator import definition
from envs.simulator.base import Simulator
from envs.simulator.definition import read_array, read_chances
from envs.user_code import running

LARGEST_WHOLE = 2**53
#: Pairs times next states, for one episode.
MAX_TRANSITIONS = 2_000_000


class SimulatorModel(CountModel):
    """Every state is a deciding state. The user's methods get copies, so they can spoil nothing."""

    evaluation_episodes = 200

    def __init__(self, settings: PythonSettings, data: Mapping[str, Any]) -> None:
        self.settings, self._data, self._file = settings, data, module_file(data)
        with running(self._file):
            kind = problem_class(data, Simulator)  # type: ignore[type-abstract]
            if missing := sorted(kind.__abstractmethods__):
                raise InputError(f"{kind.__name__} needs the method {' and '.join(missing)}")
            self.simulator = own = kind(**settings.parameters)
            definition.refuse_misspellings(own)
            self.state_names = definition.read_names(own.states, "states")
            self.action_names = definition.read_names(own.actions, "actions")
            self.rules = definition.read_rules(own.resources, self.state_names, self.action_names)
            self.resource_names = tuple(map(str, own.resources))
            self.n_states, self.ends_at_horizon = len(self.state_names), bool(own.ends_at_horizon)
            initial = 1 / self.n_states if own.initial is None else own.initial
            self._initial = read_chances(initial, "initial", (self.n_states,))
            self._major_actions: Any = definition.read_major_actions(own.major_actions)
            if own.adjacency is not None:
                links = definition.read_adjacency(own.adjacency, self.n_states)
                self.graph = Graph(links, ("nodes",), ())
            self._parts = _major_parts(own.first_major(2, np.random.default_rng(0)))
        uses = self.rules.consumption
        self._whole_units = np.bincount(uses.indices, uses.data % 1, uses.shape[1]) == 0

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process cannot import the user's class, but it can run the source again.
        return type(self), (self.settings, self._data)

    def reset(self, fleets: np.ndarray, noise: Noise) -> State:
        with running(self._file):
            given = self.simulator.first_major(len(fleets), noise.major)
            major = self._read_major(given, "first_major", len(fleets))
        counts = noise.minor.multinomial(fleets, self._initial)
        return State(counts, major, np.zeros(len(fleets), dtype=np.int64))

    def budgets(self, state: State) -> np.ndarray:
        with self._running(state):
            given = self.simulator.budgets(state.copy())
            shape = len(state), self.rules.n_resources
            if shape[1] == 1 and np.ndim(given) == 1:
                given = np.asarray(given)[:, None]
            budgets = read_array(given, "budgets", shape, lowest=0)
        return np.where(self._whole_units, np.floor(budgets + BUDGET_TOLERANCE), budgets)

    def participant_rewards(self, state: State, major_action: np.ndarray) -> np.ndarray:
        with self._running(state):
            given = self.simulator.rewards(state.copy(), major_action.copy())
            return read_array(given, "rewards", (len(state), *self.rules.shape)).copy()

    def rewards(self, state: State, action: Action) -> tuple[np.ndarray, np.ndarray]:
        earned = (self.participant_rewards(state, action.major) * action.counts).sum(axis=(1, 2))
        with self._running(state):
            given = self.simulator.platform_reward(*_copies(state, action))
            return read_array(given, "platform_reward", (len(state),)).copy(), earned / state.fleet

    def next_major(self, state: State, action: Action, noise: Noise) -> dict[str, np.ndarray]:
        with self._running(state):
            given = self.simulator.next_major(*_copies(state, action), noise.major)
            return self._read_major(given, "next_major", len(state))

    def next_counts(self, state: State, action: Action, noise: Noise) -> np.ndarray:
        if definition.overrides(self.simulator, "next_counts"):
            return self._own_next_counts(state, action, noise)
        targets, chances = self._transitions(state, action)
        used = np.nonzero(action.counts)
        moved = noise.minor.multinomial(action.counts[used], chances[used])
        cells = used[0][:, None] * self.n_states + targets[used]
        counts = np.bincount(cells.ravel(), moved.ravel(), state.counts.size)
        return counts.astype(np.int64).reshape(state.counts.shape)

    def next_participants(
        self,
        state: State,
        major_action: np.ndarray,
        participants: np.ndarray,
        actions: np.ndarray,
        noise: Noise,
    ) -> np.ndarray:
        n_states, n_actions = self.rules.shape
        pairs = count_values(participants * n_actions + actions, n_states * n_actions)
        action = Action(major_action, pairs.reshape(-1, n_states, n_actions))
        targets, chances = self._transitions(state, action)
        own = np.arange(len(state))[:, None], participants, actions
        uniforms, picks = noise.minor.random(actions.shape), np.zeros_like(actions)
        # One next state at a time, so that memory does not grow with their number.
        cumulative = chances.cumsum(axis=3)
        for below in np.moveaxis(cumulative[..., :-1] / cumulative[..., -1:], 3, 0):
            picks += below[own] <= uniforms
        return targets[*own, picks]

    def observe(self, state: State) -> dict[str, np.ndarray]:
        size, fleet = len(state), state.fleet[:, None]
        with self._running(state):
            given = self.simulator.features(state.copy())
            inner = {2: (), 3: (self.n_states,)}.get(np.ndim(given))
            if inner is None:
                raise InputError(f"features: expected [B, F] or [B, S, F], found {np.shape(given)}")
            own = read_array(given, "features", (size, *inner, np.shape(given)[-1]))
        parts = {"proportions": state.counts / fleet, "budgets": self.budgets(state) / fleet}
        if own.size:
            parts["features"] = own
        if self.graph is not None:
            by_node = [parts.pop("proportions")[:, :, None]]
            for part in parts.values():
                part = part if part.ndim == 3 else part[:, None]
                by_node.append(np.broadcast_to(part, (size, self.n_states, part.shape[2])))
            parts = {"nodes": np.concatenate(by_node, axis=2)}
        parts["time"] = state.step[:, None] / self.settings.horizon * self.ends_at_horizon
        return {name: part.astype(np.float32) for name, part in parts.items()}

    @property
    def major_state_space(self) -> dict[str, gymnasium.Space]:
        return {
            name: gymnasium.spaces.Box(-LARGEST_WHOLE, LARGEST_WHOLE, shape, kind)
            for name, (shape, kind) in self._parts.items()
        }

    @property
    def major_action_space(self) -> gymnasium.Space:
        return self._major_actions

    @property
    def major_parameter_start(self) -> np.ndarray:
        space = self._major_actions
        if isinstance(space, gymnasium.spaces.Box):
            return np.full(space.low.size, 0.5)
        return np.full(space.n if space.n > 1 else 0, 0.5)

    def major_action(self, parameters: np.ndarray) -> np.ndarray:
        space = self._major_actions
        if isinstance(space, gymnasium.spaces.Box):
            shares = parameters.reshape(len(parameters), *space.shape)
            return (space.low + shares * (space.high - space.low)).clip(space.low, space.high)
        return parameters.argmax(axis=1) if space.n > 1 else np.zeros(len(parameters), np.int64)

    def check_major_action(self, major_action: np.ndarray, episodes: int) -> None:
        space = self._major_actions
        box = isinstance(space, gymnasium.spaces.Box)
        low, high = (space.low, space.high) if box else (0, space.n - 1)
        if (
            major_action.shape != (episodes, *(space.shape or ()))
            or major_action.dtype.kind not in ("iuf" if box else "iu")
            or not ((low <= major_action) & (major_action <= high)).all()
        ):
            raise InfeasibleActionError(f"each episode needs one major action from {space}")

    def operations(self, state: State, action: Action) -> dict[str, np.ndarray]:
        used = self.rules.resource_use(action.counts)
        figures = {f"{name}_used": used[:, k] for k, name in enumerate(self.resource_names)}
        with self._running(state):
            for name, given in self.simulator.operations(*_copies(state, action)).items():
                figures[str(name)] = read_array(given, f"operations: {name}", (len(state),))
        return figures

    def describe(self) -> dict[str, Any]:
        return {
            "state_names": list(self.state_names),
            "action_names": list(self.action_names),
            "resource_names": list(self.resource_names),
            "initial": self._initial.tolist(),
        }

    def _running(self, state: State) -> AbstractContextManager[None]:
        return running(self._file, f"step {state.step[0]}")

    def _transitions(self, state: State, action: Action) -> tuple[np.ndarray, np.ndarray]:
        """The next states and their chances, [B, S, A, J] each."""
        with self._running(state):
            given = self.simulator.transitions(*_copies(state, action))
            targets, chances = given if isinstance(given, tuple) else (range(self.n_states), given)
            shape = (len(state), *self.rules.shape, *np.shape(targets)[-1:])
            if np.prod(shape[1:]) > MAX_TRANSITIONS:
                raise InputError(
                    f"transitions: more than {MAX_TRANSITIONS:,} entries for one episode; return "
                    "the pair (next states, chances)"
                )
            read_array(targets, "transitions: next states", shape, lowest=0)
            targets = np.asarray(targets)
            if targets.dtype.kind not in "iu" or targets.max() >= self.n_states:
                raise InputError(
                    f"transitions: next states are whole numbers below {self.n_states}"
                )
            return np.broadcast_to(targets, shape), read_chances(chances, "transitions", shape)

    def _own_next_counts(self, state: State, action: Action, noise: Noise) -> np.ndarray:
        with self._running(state):
            given = self.simulator.next_counts(*_copies(state, action), noise.minor)
            counts = read_array(given, "next_counts", state.counts.shape, lowest=0)
            if (counts % 1).any():
                raise InputError("next_counts: must be whole numbers")
            for row in np.flatnonzero(counts.sum(axis=1) != state.fleet):
                raise InputError(
                    f"next_counts: participants are not conserved: {state.fleet[row]:,} became "
                    f"{counts[row].sum():,.0f}"
                )
        return counts.astype(np.int64)

    def _read_major(self, given: Any, where: str, episodes: int) -> dict[str, np.ndarray]:
        if not isinstance(given, Mapping) or given.keys() != self._parts.keys():
            raise InputError(f"{where}: expected a dict with the keys {[*self._parts]}")
        major = {}
        for name, (shape, kind) in self._parts.items():
            part = read_array(given[name], f"{where}: {name}", (episodes, *shape))
            if kind is np.int64 and (part % 1).any():
                raise InputError(
                    f"{where}: {name}: began as integers; have first_major give floats"
                )
            major[name] = part.astype(kind)
        return major


def _copies(state: State, action: Action) -> tuple[State, Action]:
    return state.copy(), Action(action.major.copy(), action.counts.copy())


def _major_parts(first: Any) -> dict[str, tuple[tuple[int, ...], Any]]:
    """The shape and the type of each part, from two episodes."""
    if not isinstance(first, Mapping):
        raise InputError(f"first_major: expected a dict of arrays, found {first!r:.40}")
    parts = {}
    for name, part in first.items():
        if not isinstance(name, str) or name in ("counts", "step") or "/" in name:
            raise InputError(f"first_major: {name!r} cannot name a part; choose another name")
        if np.shape(part)[:1] not in ((), (2,)):
            raise InputError(f"first_major: {name}: the first axis must be over the episodes")
        parts[name] = (
            np.shape(part)[1:],
            np.int64 if np.asarray(part).dtype.kind in "biu" else float,
        )
    return parts
