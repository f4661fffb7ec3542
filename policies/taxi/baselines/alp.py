"""CP-ALP: the paper's network learns the prices alone, and a myopic LP dispatches."""

from typing import cast

import numpy as np

from envs.core.model import Action, State
from envs.scenarios.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.agents.box import box_for
from policies.agents.paper import GaussianAgent
from policies.agents.settings import PaperSettings
from policies.taxi.baselines.assignment import assign
from policies.taxi.baselines.static import with_static_price


def assignment_agent(scenario: Scenario, settings: PaperSettings) -> GaussianAgent:
    scenario = with_static_price(scenario, assign)
    model = cast(TaxiModel, scenario.model)

    def decode(factors: np.ndarray, state: State, rng: np.random.Generator) -> Action:
        return Action(model.major_action(factors.clip(0, 1)), assign(model, state))

    return GaussianAgent(model, settings, box_for(scenario, settings), decode)
