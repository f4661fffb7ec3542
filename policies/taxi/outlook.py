"""Acting on a plan's zone values, corrected by each zone's stock of taxis.

A zone's taxis gain a premium that falls as its stock rises above what the plan needs. Serving,
relocating and pricing all follow from that. Stocks are kept for K spans of time: one for each of
the next K - 1 steps, and one for all that follow.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from numba import njit

from envs.model import Action, State
from envs.taxi.model import TaxiModel
from policies.base import Policy
from policies.taxi.dispatch import job_gains, serve_best, stocks
from policies.taxi.pricing import Pricing, allowed_prices

MAX_RELOCATION_ROUNDS = 64


class Outlook(NamedTuple):
    """The premium at a stock s is height / (1 + exp((s - needed) / width)).

    planned, fading: zone values with no premium, and how much of it they get, [B, L, M].
    height, width: [B, M]. needed: [B, K, M].
    overlap: how much a taxi that is due in one span (column) adds to each span's stock, [K, K].
    """

    planned: np.ndarray
    fading: np.ndarray
    height: np.ndarray
    needed: np.ndarray
    width: np.ndarray
    overlap: np.ndarray

    def reserve(self, stock: np.ndarray) -> np.ndarray:
        return ((stock - self.needed) / self.width[:, None]).clip(-30.0, 30.0)

    def values(self, stock: np.ndarray) -> np.ndarray:
        premium = self.height[:, None] / (1 + np.exp(self.reserve(stock)))
        spans = np.minimum(np.arange(self.planned.shape[1]), len(self.overlap) - 1)
        return self.planned + self.fading * premium[:, spans]


class OutlookPolicy(Policy):
    def __init__(self, model: TaxiModel, pricing: Pricing) -> None:
        self.model, self._pricing = model, pricing

    @abstractmethod
    def outlook(self, state: State) -> Outlook: ...

    def act(self, state: State, rng: np.random.Generator) -> Action:
        model, outlook = self.model, self.outlook(state)
        _, due = stocks(state, model.durations, len(outlook.overlap))
        actions, stock = self.dispatch(state, outlook, outlook.values(outlook.overlap @ due))
        prices = self._pricing(model, state, actions, outlook.values(stock))
        return Action(allowed_prices(model, state, prices), actions)

    def dispatch(
        self, state: State, outlook: Outlook, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The count action [B, M, 2M], and the stocks that it leaves [B, K, M]."""
        model, prices, fleets = self.model, state.major["prices"], state.fleet
        gains = job_gains(model, values, prices, fleets)
        actions = serve_best(state.counts, state.major["requests"], gains)
        stock = _relocate(
            actions,
            state.counts,
            job_gains(model, outlook.planned, prices, fleets),
            (outlook.height, np.ascontiguousarray(outlook.needed), outlook.width, outlook.overlap),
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
    curve: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    steps_left: np.ndarray,
    durations: np.ndarray,
    discount: float,
) -> np.ndarray:
    """Zones take turns to send waiting taxis where they gain most. Returns the stocks left."""
    heights, needed, widths, overlap = curve
    episodes, spans, zones = needed.shape
    stock = np.zeros(needed.shape)
    decay = discount ** np.arange(1, durations.max() + 2)
    premiums, due, last = np.empty((spans, zones)), np.empty(spans), spans - 1

    def premium(episode: int, span: int, zone: int, more: float) -> float:
        surplus = stock[episode, span, zone] + more - needed[episode, span, zone]
        return heights[episode, zone] / (1 + math.exp(min(surplus / widths[episode, zone], 30.0)))

    for episode in range(episodes):
        for j in range(zones):
            due[:] = 0
            for away in range(1, counts.shape[1] // zones):
                due[min(away - 1, last)] += counts[episode, away * zones + j]
            for i in range(zones):
                coming = actions[episode, i, j] + actions[episode, i, zones + j]
                due[min(durations[i, j], last)] += coming
            for span in range(spans):
                for other in range(spans):
                    stock[episode, span, j] += overlap[span, other] * due[other]
                premiums[span, j] = premium(episode, span, j, 0.5)
        for _ in range(MAX_RELOCATION_ROUNDS):
            moved = False
            for i in range(zones):
                waiting = actions[episode, i, zones + i]
                if not waiting:
                    continue
                best, target = discount * premium(episode, 0, i, -0.5), i
                for j in range(zones):
                    steps = durations[i, j]
                    gain = gains[episode, i, zones + j]
                    gain += decay[steps] * premiums[min(steps, last), j]
                    if gain > best and j != i and steps + 1 < steps_left[episode]:
                        best, target = gain, j
                if target != i:
                    # In large fleets, as many at once as barely move the premium.
                    sent = min(max(int(widths[episode, target] / 4), 1), waiting)
                    for zone, change in ((i, -sent), (target, sent)):
                        actions[episode, i, zones + zone] += change
                        arrival = min(durations[i, zone], last)
                        for span in range(spans):
                            stock[episode, span, zone] += overlap[span, arrival] * change
                            premiums[span, zone] = premium(episode, span, zone, 0.5)
                    moved = True
            if not moved:
                break
    return stock
