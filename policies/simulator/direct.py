"""`cp-direct` for simulators: a dense network gives the logits of the count draws."""

import math

from torch import Tensor

from envs.scenarios.scenario import Scenario
from policies.agents.networks import head
from policies.agents.settings import AgentSettings
from policies.agents.trainable import TrainablePolicy

#: Orderings need logits far apart, and a tanh network's outputs start within a unit or so.
LOGIT_SCALE = 2.0


class DirectPolicy(TrainablePolicy):
    def __init__(self, scenario: Scenario, settings: AgentSettings) -> None:
        super().__init__(scenario)
        pairs = math.prod(self.model.rules.shape)
        self.layers = head(self.n_features, settings.hidden, pairs, gain=0.01)

    def forward(self, features: Tensor) -> Tensor:
        return LOGIT_SCALE * self.layers(features)
