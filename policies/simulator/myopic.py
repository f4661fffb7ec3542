"""`myp` for simulators."""

import numpy as np

from envs.core.model import Action, State
from envs.scenarios.scenario import Scenario
from policies.core.policy import Policy
from policies.sampler.allocation import allocate, starting_major_actions


class Myopic(Policy):
    """Serve by falling immediate reward, under the first major action or the middle of its box."""

    def __init__(self, scenario: Scenario) -> None:
        self.model = scenario.model

    def act(self, state: State, rng: np.random.Generator) -> Action:
        major = starting_major_actions(self.model, len(state))
        return allocate(self.model, state, self.model.participant_rewards(state, major), major)
