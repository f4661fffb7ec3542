"""The class that users implement for a problem that does not fit in tables."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from envs.core.model import Action, State


class Simulator(ABC):
    """A problem of your own as code. A scenario names its module under `problem: simulator`.

    Every method takes a batch of B episodes, which may be at different steps and fleet sizes, and
    may return any shape that broadcasts to the one stated. It keeps nothing between calls, and
    draws only from `rng`. The constructor receives the scenario's `parameters`. Each type
    of participant gets its own instance, which sees the counts of all types together.

    states, actions: the names of a participant's S states and A actions, or how many there are.
    resources: for each of K names, what one participant uses of it: {action: amount}, or [S, A].
        Each state needs an action that uses nothing; the first such is its free action.
    initial: the chance of each state at the start, [S]; by default all are equal.
    major_actions: what the platform chooses in a step: a Gymnasium `Discrete` or a bounded `Box`.
    adjacency: [S, S], true where two states are neighbours, if they are the nodes of a graph.
    ends_at_horizon: false if the problem goes on, and the horizon only cuts episodes off.
    """

    states: Any = None
    actions: Any = None
    resources: Any = None
    initial: Any = None
    major_actions: Any = None
    adjacency: Any = None
    ends_at_horizon: bool = True

    @abstractmethod
    def budgets(self, state: State) -> Any:
        """How much there is of each resource in this step, [B, K]."""

    @abstractmethod
    def rewards(self, state: State, major_action: np.ndarray) -> Any:
        """What one participant earns by each action in each state, [B, S, A]."""

    @abstractmethod
    def transitions(self, state: State, action: Action) -> Any:
        """The chances of one participant's next state, [B, S, A, S]. Participants move alone.

        With few possible next states, return the pair (next states, chances), each [B, S, A, J].
        """

    def first_major(self, episodes: int, rng: np.random.Generator) -> dict[str, Any]:
        """The platform's state at the start: named arrays of numbers, [B, ...] each."""
        return {}

    def next_major(self, state: State, action: Action, rng: np.random.Generator) -> dict[str, Any]:
        """The platform's next state. Draw as much whatever the action, so that methods compare."""
        return state.major

    def platform_reward(self, state: State, action: Action) -> Any:
        """What the platform earns, [B]."""
        return 0.0

    def next_counts(self, state: State, action: Action, rng: np.random.Generator) -> Any:
        """A faster way to draw the next counts [B, S]. `check` holds it against `transitions`."""
        raise NotImplementedError

    def features(self, state: State) -> Any:
        """What networks see beside the shares, the budgets and the time: [B, F] or [B, S, F].

        They should be of order 1. By default they are the major state, with large values shrunk.
        """
        parts = [part.reshape(len(state), -1) for part in state.major.values()]
        return np.arcsinh(np.concatenate([np.zeros((len(state), 0)), *parts], axis=1))

    def operations(self, state: State, action: Action) -> dict[str, Any]:
        """Named figures of this step, [B] each, whose means evaluations and reports show."""
        return {}
