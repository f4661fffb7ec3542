"""`fluid` for taxis: the plan's zone values, corrected by each zone's stock of taxis.

The plan knows no chance, so it keeps no reserve. Here a zone's taxis gain a premium that falls as
its stock rises above what the plan needs. Serving, relocating and pricing all follow from that.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from envs.model import Action, State
from envs.scenario import Scenario
from envs.taxi.model import TaxiModel
from policies.base import Policy
from policies.taxi.dispatch import job_gains, serve_best, stocks
from policies.taxi.plan import PlanTable
from policies.taxi.pricing import allowed_prices, best_prices
from policies.taxi.static import with_static_price

# Stored cp-direct policies build on these constants, so a change needs a new policy format.
#: Chance wastes some of every taxi's time, so it is worth less than in the plan.
VALUE_SHARE = 0.75
#: The premium of an empty zone: this many times the markup c_r / eta, plus a share of its value.
PREMIUM_MARKUPS = 1.2
PREMIUM_SHARE = 0.1
#: The premium falls over this many times the square root of the taxis needed.
RESERVE_WIDTH = 1.3
#: How much of it is left with each further step ahead.
PERSISTENCE = 0.8
MAX_RELOCATION_ROUNDS = 64


class Outlook(NamedTuple):
    """planned: zone values with no premium, [B, L, M]. The others are [B, M].

    The premium at a stock s is height / (1 + exp((s - needed) / width)).
    """

    planned: np.ndarray
    height: np.ndarray
    needed: np.ndarray
    width: np.ndarray

    def reserve(self, stock: np.ndarray) -> np.ndarray:
        return ((stock - self.needed) / self.width).clip(-30.0, 30.0)

    def values(self, stock: np.ndarray) -> np.ndarray:
        premium = self.height / (1 + np.exp(self.reserve(stock)))
        fading = PERSISTENCE ** np.arange(self.planned.shape[1])[:, None]
        # The plan's values are positive until the day ends.
        return self.planned + fading * premium[:, None] * (self.planned > 0)


class FluidPolicy(Policy):
    def __init__(self, scenario: Scenario) -> None:
        model = with_static_price(scenario).model
        assert isinstance(model, TaxiModel)
        self._model, self._plans = model, PlanTable(model)

    def act(self, state: State, rng: np.random.Generator) -> Action:
        outlook = self.outlook(state)
        actions, stock = self.dispatch(state, outlook, outlook.values(stocks(state)[1]))
        prices = best_prices(self._model, state, actions, outlook.values(stock))
        return Action(allowed_prices(self._model, state, prices), actions)

    def outlook(self, state: State) -> Outlook:
        settings = self._model.settings
        values, needed = self._plans.at(state.fleet, state.step)
        markup = settings.fare_per_step / settings.elasticity
        height = PREMIUM_MARKUPS * markup + PREMIUM_SHARE * values[:, 0]
        width = RESERVE_WIDTH * np.sqrt(needed + 1)
        return Outlook(VALUE_SHARE * values, height, needed, width)

    def dispatch(
        self, state: State, outlook: Outlook, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The count action [B, M, 2M], and the stocks that it leaves [B, M]."""
        model, prices, fleets = self._model, state.major["prices"], state.fleet
        gains = job_gains(model, values, prices, fleets)
        actions = serve_best(state.counts, state.major["requests"], gains)
        stock = _relocate(
            actions,
            state.counts,
            job_gains(model, outlook.planned, prices, fleets),
            (outlook.height, outlook.needed, outlook.width),
            model.settings.horizon - state.step,
            model.durations,
            model.settings.discount,
        )
        return actions, stock


@njit(cache=True, fastmath=True)
def _relocate(
    actions: np.ndarray,
    counts: np.ndarray,
    gains: np.ndarray,
    curve: tuple[np.ndarray, np.ndarray, np.ndarray],
    steps_left: np.ndarray,
    durations: np.ndarray,
    discount: float,
) -> np.ndarray:
    """Zones take turns to send waiting taxis where they gain most. Returns the stocks left."""
    heights, needed, widths = curve
    episodes, zones = needed.shape
    stock = np.zeros((episodes, zones), dtype=np.int64)
    decay = discount ** np.arange(1, durations.max() + 2)
    premiums = np.empty(zones)

    def premium(episode: int, zone: int, taxis: float) -> float:
        reserve = (taxis - needed[episode, zone]) / widths[episode, zone]
        return heights[episode, zone] / (1 + math.exp(min(reserve, 30.0)))

    for episode in range(episodes):
        for j in range(zones):
            for road in range(zones, counts.shape[1], zones):
                stock[episode, j] += counts[episode, road + j]
            for i in range(zones):
                stock[episode, j] += actions[episode, i, j] + actions[episode, i, zones + j]
            premiums[j] = premium(episode, j, stock[episode, j] + 0.5)
        for _ in range(MAX_RELOCATION_ROUNDS):
            moved = False
            for i in range(zones):
                waiting = actions[episode, i, zones + i]
                if not waiting:
                    continue
                best, target = discount * premium(episode, i, stock[episode, i] - 0.5), i
                for j in range(zones):
                    gain = gains[episode, i, zones + j] + decay[durations[i, j]] * premiums[j]
                    if gain > best and j != i and durations[i, j] + 1 < steps_left[episode]:
                        best, target = gain, j
                if target != i:
                    # In large fleets, as many at once as barely move the premium.
                    sent = min(max(int(widths[episode, target] / 4), 1), waiting)
                    actions[episode, i, zones + i] -= sent
                    actions[episode, i, zones + target] += sent
                    for zone, change in ((i, -sent), (target, sent)):
                        stock[episode, zone] += change
                        premiums[zone] = premium(episode, zone, stock[episode, zone] + 0.5)
                    moved = True
            if not moved:
                break
    return stock
