"""Policies that draw no random numbers."""

from abc import abstractmethod

import numpy as np

from envs.core.model import Action, State
from policies.core.policy import Policy


class DeterministicPolicy(Policy):
    """A policy whose action follows from the state, so that its distribution is a point mass."""

    @abstractmethod
    def decide(self, state: State) -> Action: ...

    def act(self, state: State, rng: np.random.Generator) -> Action:
        return self.decide(state)

    def action_law(self, state: State) -> list[tuple[np.ndarray, Action]]:
        return [(np.ones(len(state)), self.decide(state))]
