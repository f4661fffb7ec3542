"""A user's rule that imports from the private modules of the release that froze it."""

import numpy as np

import envs.model
from envs.fairness import maxmin
from envs.scenario import Scenario
from policies.base import Policy
from policies.taxi import greedy


class Steady(Policy):
    def __init__(self, scenario: Scenario):
        self.model = scenario.model

    def act(self, state, rng):
        prices = np.full(state.major["prices"].shape, maxmin(np.array([3.0, 2.0])))
        return envs.model.Action(prices, greedy.greedy_dispatch(self.model, state))
