"""Greedy dispatch at one price all day, with no relocation, and the baseline `lif`."""

from collections.abc import Callable
from typing import cast

import numpy as np

from envs.core.model import Action, State
from envs.fairness.disaggregation import LIF
from envs.scenarios.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.core.policy import Policy
from policies.taxi.matching import serve_best

#: The multiplier at which the paper runs LIF.
PAPER_LIF_PRICE = 5.10

Dispatch = Callable[[TaxiModel, State], np.ndarray]


def greedy_dispatch(model: TaxiModel, state: State) -> np.ndarray:
    """Each zone serves the requests that pay the driver best, and the rest stay."""
    rewards = model.participant_rewards(state, state.major["prices"])[:, :, : model.n_jobs]
    if model.n_types > 1:
        rewards = _in_turns(model, state, rewards)
    # A trip is served even at a loss, so every score must be positive.
    scores = rewards - rewards.min() + 1
    if model.settings.patience:  # Those who have waited longest go first.
        scores += np.arange(model.n_jobs) // model.n_zones * scores.max()
    actions = serve_best(state.counts, state.major["requests"], scores * model.may_serve[:, None])
    return unstranded(model, actions)


def _in_turns(model: TaxiModel, state: State, rewards: np.ndarray) -> np.ndarray:
    """Rank jobs alike for all types, with ties broken in proportion to their idle taxis."""
    by_type = rewards.reshape(len(state), model.n_types, model.n_zones, -1)
    seeds = [np.random.default_rng(step) for step in range(state.step.min(), state.step.max() + 1)]
    draws = np.stack([rng.exponential(size=rewards.shape[1:]) for rng in seeds])
    turns = draws[state.step - state.step.min()] / (model.deciding(state)[:, :, None] + 1e-3)
    return np.tile(by_type.mean(axis=1), (model.n_types, 1)) - 1e-9 * turns


def unstranded(model: TaxiModel, actions: np.ndarray) -> np.ndarray:
    """Taxis that would stay where they may not pick up drive to the nearest zone where they may."""
    zones, empty = model.n_zones, actions[:, :, model.n_jobs :]
    for row in np.flatnonzero(~model.may_serve):
        kind, zone = divmod(row, zones)
        allowed = model.may_serve.reshape(-1, zones)[kind]
        nearest = np.where(allowed, model.distances[zone], np.inf).argmin()
        empty[:, row, nearest] += empty[:, row, zone]
        empty[:, row, zone] = 0
    return actions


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
        prices = np.empty((len(state), *self._model.distances.shape))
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
