"""A rule for taxis: rl-platform evaluate nyc-15 --method examples/rules.py:Surge --set base=2"""

import numpy as np

from rl_platform import Policy, allocate


class Surge(Policy):
    """Serve the best-paying trips, never drive empty, and charge more where taxis are short."""

    def __init__(self, scenario, base: float = 1.5, surge: float = 0.5):
        self.model, self.base, self.surge = scenario.model, base, surge

    def act(self, state, rng):
        by_type = self.model.deciding(state).reshape(len(state), -1, self.model.n_zones)
        idle, wanted = by_type.sum(axis=1), state.major["requests"].sum(axis=2)
        prices = self.base + self.surge * np.log((1 + wanted) / (1 + idle))
        prices = prices.clip(self.model.settings.min_price, self.model.settings.max_price)
        scores = self.model.participant_rewards(state, None)
        return allocate(self.model, state, scores, major=prices[:, :, None])
