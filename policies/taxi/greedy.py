"""Greedy dispatch at one price all day, with no relocation, and the baseline `lif`."""

from collections.abc import Callable
from typing import cast

import numpy as np

from envs.disaggregation import LIF
from envs.model import Action, State
from envs.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.base import Policy
from policies.taxi.dispatch import serve_best

#: The multiplier at which the paper runs LIF.
PAPER_LIF_PRICE = 5.10

Dispatch = Callable[[TaxiModel, State], np.ndarray]


def greedy_dispatch(model: TaxiModel, state: State) -> np.ndarray:
    """Each zone serves the requests that pay the driver best, and the rest stay: [B, M, 2M]."""
    rewards = model.participant_rewards(state, state.major["prices"])
    # A trip is served even at a loss, so every score must be positive.
    return serve_best(state.counts, state.major["requests"], rewards - rewards.min() + 1)


class ConstantPrice(Policy):
    """Quotes one multiplier, chosen from the fleet size, for every pair and step."""

    def __init__(
        self,
        model: TaxiModel,
        price_for_fleet: Callable[[int], float],
        dispatch: Dispatch = greedy_dispatch,
        disaggregation: str | None = None,
    ) -> None:
        self._model = model
        self._price_for_fleet = price_for_fleet
        self._dispatch = dispatch
        self.disaggregation = disaggregation

    def act(self, state: State, rng: np.random.Generator) -> Action:
        prices = np.empty(state.major["prices"].shape)
        prices.T[:] = [self._price_for_fleet(fleet) for fleet in state.fleet.tolist()]
        return Action(prices, self._dispatch(self._model, state))


def lowest_income_first(scenario: Scenario) -> Policy:
    """The paper's LIF: taxis choose in order of discounted income, each the best trip left.

    A taxi can only take a trip from its own zone, so this is greedy dispatch under the rule `LIF`.
    """
    model = cast(TaxiModel, scenario.model)
    settings = model.settings
    default = min(max(PAPER_LIF_PRICE, settings.min_price), settings.max_price)
    price = default if settings.static_price is None else settings.static_price
    return ConstantPrice(model, lambda fleet: price, disaggregation=LIF.name)
