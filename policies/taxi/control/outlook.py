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

from envs.core.model import Action, State
from envs.taxi.city import MAX_DURATION
from envs.taxi.model import TaxiModel
from policies.core.policy import Policy
from policies.taxi.control.dispatch import (
    Stakes,
    job_gains,
    serve_best,
    stakes_of,
    stocks,
    stocks_after,
)
from policies.taxi.control.pricing import Pricing, allowed_prices, next_step
from policies.taxi.control.waiting import Waiting

MAX_RELOCATION_ROUNDS = 64
#: With no discount, premiums go by the value of this many steps. Stored policies rely on it.
NEAR_STEPS = 20


class Outlook(NamedTuple):
    """The premium at a stock s is height / (1 + exp((s - needed) / width)).

    All types that may pick up in a zone share its stock and its premium.
    planned, fading: zone values with no premium, and how much of it they get, [B, L, R].
    height, width: [B, M]. needed: [B, K, M].
    overlap: how much a taxi that is due in one span (column) adds to each span's stock, [K, K].
    level: the demand that prices are set for, as a multiple of the base rates, [B].
    """

    planned: np.ndarray
    fading: np.ndarray
    height: np.ndarray
    needed: np.ndarray
    width: np.ndarray
    overlap: np.ndarray
    level: np.ndarray

    def reserve(self, stock: np.ndarray) -> np.ndarray:
        return ((stock - self.needed) / self.width[:, None]).clip(-30.0, 30.0)

    def values(self, stock: np.ndarray) -> np.ndarray:
        premium = self.height[:, None] / (1 + np.exp(self.reserve(stock)))
        spans = np.minimum(np.arange(self.planned.shape[1]), len(self.overlap) - 1)
        return self.planned + self.fading * by_row(premium[:, spans], self.planned.shape[2])


def by_row(by_zone: np.ndarray, rows: int) -> np.ndarray:
    """From [..., M] to [..., R], the same for each type."""
    return by_zone if by_zone.shape[-1] == rows else np.tile(by_zone, rows // by_zone.shape[-1])


def by_zone(model: TaxiModel, rows: np.ndarray) -> np.ndarray:
    """From [..., R] to [..., M], added up over the types that may pick up in each zone."""
    if model.rules.forbidden is None and model.n_types == 1:
        return rows
    return (rows * model.may_serve).reshape(*rows.shape[:-1], -1, model.n_zones).sum(axis=-2)


def near_worth(model: TaxiModel, state: State, values: np.ndarray) -> np.ndarray:
    """Each zone's next value [B, M]. With no discount, only the part that the near steps earn."""
    worth = by_zone(model, values[:, 0])
    if model.n_types > 1:
        worth = worth / np.maximum(by_zone(model, np.ones(model.n_rows)), 1)
    if model.settings.discount < 1:
        return worth
    return (
        worth * (NEAR_STEPS / np.maximum(model.settings.horizon - state.step, NEAR_STEPS))[:, None]
    )


class OutlookPolicy(Policy):
    def __init__(
        self, model: TaxiModel, pricing: Pricing, waiting: Waiting, weights: np.ndarray | None
    ) -> None:
        self.model, self._pricing, self.waiting = model, pricing, waiting
        #: The types' weights [K], where their welfare is not the mean.
        self.weights = weights

    @abstractmethod
    def plan(self, state: State) -> Outlook:
        """The outlook with each type's values in its own fares, and a premium in every row."""

    def outlook(self, state: State, stakes: Stakes) -> Outlook:
        outlook, model = self.plan(state), self.model
        if model.n_types > 1:
            fares = stakes.fares.repeat(model.n_zones, axis=1)[:, None]
            outlook = outlook._replace(planned=fares * outlook.planned)
        if model.rules.forbidden is not None:
            outlook = outlook._replace(fading=outlook.fading * model.may_serve)
        return outlook

    def act(self, state: State, rng: np.random.Generator) -> Action:
        model, stakes = self.model, stakes_of(self.model, state.fleet, self.weights)
        outlook = self.outlook(state, stakes)
        counted = stocks(model, state, len(outlook.overlap))
        stock = self.stock(outlook, counted.queue, counted.due)
        actions, stock = self.dispatch(state, outlook, outlook.values(stock), stakes)
        ahead = next_step(model, state, actions, outlook.values(stock), stakes, self.waiting)
        prices = self._pricing(model, ahead.at(outlook.level))
        return Action(allowed_prices(model, state, prices), actions)

    def stock(self, outlook: Outlook, queue: np.ndarray, due: np.ndarray) -> np.ndarray:
        """[B, K, M], from the `queue` and the taxis `due` as in `Stocks`."""
        stock = outlook.overlap @ due
        if self.model.settings.patience:
            stock -= self.waiting.queue * outlook.overlap[:, :1] * queue[:, None]
        return stock

    def dispatch(
        self, state: State, outlook: Outlook, values: np.ndarray, stakes: Stakes
    ) -> tuple[np.ndarray, np.ndarray]:
        """The count action [B, R, J + M], and the stocks that it leaves [B, K, M]."""
        model, requests, prices = self.model, state.major["requests"], state.major["prices"]
        gains = self.waiting.ranked(model, job_gains(model, values, prices, state.step, stakes))
        actions = serve_best(state.counts, requests, gains)
        roads = model.travel, state.step, model.may_serve
        queue, due = stocks_after(state.counts, requests, actions, roads, len(outlook.overlap))
        stock = self.stock(outlook, queue, due)
        _relocate(
            actions,
            stock,
            job_gains(model, outlook.planned, prices, state.step, stakes),
            (outlook.height, np.ascontiguousarray(outlook.needed), outlook.width, outlook.overlap),
            roads,
            float(model.settings.discount),
        )
        return actions, stock


@njit(cache=True, fastmath=True)
def _relocate(
    actions: np.ndarray,
    stock: np.ndarray,
    gains: np.ndarray,
    curve: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    roads: tuple[np.ndarray, np.ndarray, np.ndarray],
    discount: float,
) -> None:
    """Rows take turns to send waiting taxis where they gain most. The `stock` follows."""
    (heights, needed, widths, overlap), (travel, steps, may_serve) = curve, roads
    episodes, spans, zones = needed.shape
    jobs, decay = actions.shape[2] - zones, discount ** np.arange(1, MAX_DURATION + 2)
    premiums, last = np.empty((spans, zones)), spans - 1

    def premium(episode: int, span: int, zone: int, more: float) -> float:
        surplus = stock[episode, span, zone] + more - needed[episode, span, zone]
        return heights[episode, zone] / (1 + math.exp(min(surplus / widths[episode, zone], 30.0)))

    for episode, step in enumerate(steps):
        durations = travel[min(step, len(travel) - 1)]
        for span in range(spans):
            for j in range(zones):
                premiums[span, j] = premium(episode, span, j, 0.5)
        for _ in range(MAX_RELOCATION_ROUNDS):
            moved = False
            for row in range(len(may_serve)):
                i, empty = row % zones, actions[episode, row, jobs:]
                if not empty[i]:
                    continue
                serves = may_serve[row - i : row - i + zones]
                best, target = discount * premium(episode, 0, i, -0.5) * serves[i], i
                for j in range(zones):
                    away = durations[i, j]
                    gain = gains[episode, row, jobs + j]
                    gain += decay[away] * premiums[min(away, last), j] * serves[j]
                    if gain > best and j != i and step + away + 1 < len(travel):
                        best, target = gain, j
                if target != i:
                    # In large fleets, as many at once as barely move the premium.
                    sent = min(max(int(widths[episode, target] / 4), 1), empty[i])
                    for zone, change in ((i, -sent), (target, sent)):
                        empty[zone] += change
                        arrival = min(durations[i, zone], last)
                        for span in range(spans if serves[zone] else 0):
                            stock[episode, span, zone] += overlap[span, arrival] * change
                            premiums[span, zone] = premium(episode, span, zone, 0.5)
                    moved = True
            if not moved:
                break
