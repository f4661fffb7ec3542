"""The class that users implement to describe a problem in Python."""

from typing import Any

import numpy as np


class Problem:
    """A problem of your own. A scenario names its module under `problem: python`.

    The attributes are the keys of a `problem: tabular` file. A table may also be a NumPy array, a
    SciPy sparse one, or a method that gives one entry and takes any of `state`, `action`,
    `major_state`, `major_action` and, for rewards, `next_state`, each as a name. A reward of minus
    infinity forbids the action. The constructor receives the scenario's `parameters`, and
    each type of participant gets its own instance.

    The `count_` methods are optional, and say what tables cannot. They take a batch of B steps:
    `counts` [B, S, A] holds how many participants in each state take each action, and
    `major_state` [B] and `major_action` [B] are positions in the lists of names. They must not
    draw random numbers or keep state.
    """

    states: Any = None
    actions: Any = None
    transitions: Any = None
    rewards: Any = None
    resources: Any = None
    initial: Any = None
    categories: Any = None
    free_action: Any = None
    major_states: Any = None
    major_actions: Any = None
    major_initial: Any = None
    major_transitions: Any = None
    platform_rewards: Any = None
    platform_rewards_per_participant: Any = None

    def count_reward(
        self, counts: np.ndarray, major_state: np.ndarray, major_action: np.ndarray
    ) -> np.ndarray:
        """What the platform earns on top of the tables, [B]."""
        return np.zeros(len(counts))

    def count_reward_limit(self, fleet: int) -> float:
        """The most that `count_reward` gives in one step. The upper bound relies on it."""
        return 0.0

    def count_major_transitions(
        self, counts: np.ndarray, major_state: np.ndarray, major_action: np.ndarray
    ) -> np.ndarray:
        """The distribution of the next major state, [B, G], in place of `major_transitions`."""
        raise NotImplementedError
