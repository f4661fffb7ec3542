"""Taxi baselines that quote one price all day and never relocate: `static` and `lif`."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from envs.disaggregation import LIF
from envs.model import Action, State
from envs.scenario import Scenario
from envs.settings import MAX_FLEET
from envs.taxi.model import TaxiModel
from policies.base import Policy
from policies.cache import cached_arrays
from policies.rollout import mean_objective
from policies.taxi.dispatch import serve_best

#: The multiplier at which the paper runs LIF.
PAPER_LIF_PRICE = 5.10
SEARCH_SEED = (0, 1)
FIRST_GRID = 6
PRICE_RESOLUTION = 0.05
#: The search ends its episodes once the steps to come weigh less than this.
NEGLIGIBLE_WEIGHT = 0.005
#: Away from the scenario's own fleet, prices are searched at sizes this factor apart.
FLEET_SPACING = 1.25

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


def static_policy(scenario: Scenario) -> Policy:
    """Greedy dispatch at `static_price`, or else at the best constant price for the fleet."""
    model = _taxi_model(scenario)
    if (given := model.settings.static_price) is not None:
        return ConstantPrice(model, lambda fleet: given)
    own_fleet = model.settings.fleet

    @cache
    def searched(spacings: int) -> float:
        fleet = min(max(round(own_fleet * FLEET_SPACING**spacings), 1), MAX_FLEET)
        return best_static_price(scenario.with_settings({"fleet": fleet}))

    searched(0)
    return ConstantPrice(
        model, lambda fleet: searched(round(math.log(fleet / own_fleet, FLEET_SPACING)))
    )


def lowest_income_first(scenario: Scenario) -> Policy:
    """The paper's LIF: taxis choose in order of discounted income, each the best trip left.

    A taxi can only take a trip from its own zone, so this is greedy dispatch under the rule `LIF`.
    """
    model = _taxi_model(scenario)
    settings = model.settings
    default = min(max(PAPER_LIF_PRICE, settings.min_price), settings.max_price)
    price = default if settings.static_price is None else settings.static_price
    return ConstantPrice(model, lambda fleet: price, disaggregation=LIF.name)


def best_static_price(scenario: Scenario, dispatch: Dispatch = greedy_dispatch) -> float:
    """The constant multiplier with the best mean objective, on episodes that nothing else uses."""
    key = f"{scenario.fingerprint}-{dispatch.__module__}.{dispatch.__name__}"
    found = cached_arrays("static-price", key, lambda: {"price": _search(scenario, dispatch)})
    return float(found["price"][0])


def _search(scenario: Scenario, dispatch: Dispatch) -> np.ndarray:
    """A grid over the whole range, then ever finer ones round the best price so far."""
    steps = math.ceil(math.log(NEGLIGIBLE_WEIGHT, scenario.settings.discount))
    model = _taxi_model(scenario.with_settings({"horizon": min(steps, scenario.settings.horizon)}))
    # More pairs of zones cost more in each episode, and also average out more of the noise.
    episodes = min(max(10_000 // model.n_zones**2, 4), 256)

    @cache
    def objective(price: float) -> float:
        policy = ConstantPrice(model, lambda fleet: price, dispatch)
        return mean_objective(model, policy, episodes, np.random.SeedSequence(SEARCH_SEED)).mean()

    low, high = model.settings.min_price, model.settings.max_price
    grid, spacing = np.linspace(low, high, FIRST_GRID, retstep=True)
    best = max(grid, key=objective)
    while spacing > 2 * PRICE_RESOLUTION:
        spacing /= 2
        best = max(np.clip([best, best - spacing, best + spacing], low, high), key=objective)
    return np.array([best])


def _taxi_model(scenario: Scenario) -> TaxiModel:
    assert isinstance(scenario.model, TaxiModel)
    return scenario.model
