"""The paper's action: a point in a unit box that the sampler turns into a feasible count action."""

import numpy as np

from envs.core.model import Action, CountModel, State
from envs.scenarios.scenario import Scenario
from policies.core.policy import Policy
from policies.problems import prepared
from policies.sampler.count_sampler import CountSampler

#: Learning starts with this much of each budget released, and of each state in category 0.
FIRST_PROPORTION = 0.75
FIRST_SHARE = 0.75


class SamplerParameters:
    """The box holds the major action's parameters, then p-tilde [K], W [R, C] and U [R, A].

    With one category W is left out.
    """

    def __init__(self, model: CountModel) -> None:
        self.model = model
        self.sampler = CountSampler(model.rules)
        rules = model.rules
        self.share_shape = rules.shape[0], rules.n_categories if rules.n_categories > 1 else 0
        shares = np.full(self.share_shape, 1 - FIRST_SHARE)
        shares[:, :1] = FIRST_SHARE
        parts = [
            model.major_parameter_start,
            np.full(rules.n_resources, FIRST_PROPORTION),
            shares.ravel(),
            np.full(rules.shape, 0.5).ravel(),
        ]
        self.start = np.concatenate(parts)
        self._ends = np.cumsum([len(part) for part in parts[:-1]])

    def action(self, parameters: np.ndarray, state: State, rng: np.random.Generator) -> Action:
        """Sample the action for `parameters` [B, size], clipped into the box."""
        major, proportions, shares, priorities = np.split(parameters.clip(0, 1), self._ends, axis=1)
        deciding = self.model.deciding(state)
        shares = shares if shares.size else np.ones(deciding.shape)
        counts = self.sampler.sample(
            deciding,
            self.sampler.usable_budgets(self.model.budgets(state), proportions),
            shares.reshape(*deciding.shape, -1),
            priorities,
            rng,
        )
        return Action(self.model.major_action(major), counts)


class RandomPolicy(Policy):
    """The paper's RDM: every parameter is uniform on [0, 1] in every step."""

    def __init__(self, scenario: Scenario) -> None:
        self.parameters = SamplerParameters(prepared(scenario).model)

    def act(self, state: State, rng: np.random.Generator) -> Action:
        uniform = rng.random((len(state), len(self.parameters.start)))
        return self.parameters.action(uniform, state, rng)
