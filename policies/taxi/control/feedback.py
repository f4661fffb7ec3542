"""The feedback policy that turns a plan into prices and orders.

A zone's supply counts the taxis that are in it or bound for it, in each of H spans of time: the
next H - 1 steps, and all later ones. A scarcity correction raises the plan's zone value as the
supply falls below its target. Serving, relocating and pricing all follow from the corrected values.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from envs.caching.kernels import kernel
from envs.core.model import Action, State
from envs.taxi.city import MAX_DURATION
from envs.taxi.model import TaxiModel
from policies.core.policy import Policy
from policies.taxi.control.dispatch import (
    GainWeights,
    Roads,
    Waiting,
    availability,
    availability_after,
    gain_weights,
    job_gains,
)
from policies.taxi.control.pricing import Pricing, allowed_prices, next_step
from policies.taxi.matching import serve_best

MAX_RELOCATION_ROUNDS = 64
#: With no discount, corrections go by the value of this many steps. Stored policies rely on it.
NEAR_STEPS = 20


class Valuation(NamedTuple):
    """Zone values as a function of the supply s [B, H, M], which the types in a zone share:

        base + persistence * height / (1 + exp((s - target) / width))

    base, persistence: [B, L, R]. height, width: [B, M]. target: [B, H, M].
    overlap: how much a taxi that is due in one span (column) adds to each span's supply, [H, H].
    level: the demand that prices are set for, as a multiple of the base rates, [B].
    """

    base: np.ndarray
    persistence: np.ndarray
    height: np.ndarray
    target: np.ndarray
    width: np.ndarray
    overlap: np.ndarray
    level: np.ndarray

    def surplus(self, supply: np.ndarray) -> np.ndarray:
        return ((supply - self.target) / self.width[:, None]).clip(-30.0, 30.0)

    def values(self, supply: np.ndarray) -> np.ndarray:
        correction = self.height[:, None] / (1 + np.exp(self.surplus(supply)))
        spans = np.minimum(np.arange(self.base.shape[1]), len(self.overlap) - 1)
        return self.base + self.persistence * by_row(correction[:, spans], self.base.shape[2])


def by_row(zones: np.ndarray, rows: int) -> np.ndarray:
    """From [..., M] to [..., R], the same for each type."""
    return zones if zones.shape[-1] == rows else np.tile(zones, rows // zones.shape[-1])


def by_zone(model: TaxiModel, rows: np.ndarray) -> np.ndarray:
    """From [..., R] to [..., M], added up over the types that may pick up in each zone."""
    if model.rules.forbidden is None and model.n_types == 1:
        return rows
    return (rows * model.may_serve).reshape(*rows.shape[:-1], -1, model.n_zones).sum(axis=-2)


def near_term_values(model: TaxiModel, state: State, values: np.ndarray) -> np.ndarray:
    """Each zone's next value [B, M]. With no discount, only the part that the near steps earn."""
    near = by_zone(model, values[:, 0])
    if model.n_types > 1:
        near = near / np.maximum(by_zone(model, np.ones(model.n_rows)), 1)
    if model.settings.discount < 1:
        return near
    steps_left = np.maximum(model.settings.horizon - state.step, NEAR_STEPS)
    return near * (NEAR_STEPS / steps_left)[:, None]


class FeedbackPolicy(Policy):
    def __init__(
        self, model: TaxiModel, pricing: Pricing, waiting: Waiting, weights: np.ndarray | None
    ) -> None:
        self.model, self._pricing, self.waiting = model, pricing, waiting
        #: The types' weights [K], where their welfare is not the mean.
        self.weights = weights

    @abstractmethod
    def plan(self, state: State) -> Valuation:
        """The valuation with each type's values in its own fares, and a correction in every row."""

    def valuation(self, state: State, weighting: GainWeights) -> Valuation:
        """`plan` in a mean driver's fares, corrected only where a type may pick up."""
        valuation, model = self.plan(state), self.model
        if model.n_types > 1:
            fares = weighting.fares.repeat(model.n_zones, axis=1)[:, None]
            valuation = valuation._replace(base=fares * valuation.base)
        if model.rules.forbidden is not None:
            valuation = valuation._replace(persistence=valuation.persistence * model.may_serve)
        return valuation

    def act(self, state: State, rng: np.random.Generator) -> Action:
        model, weighting = self.model, gain_weights(self.model, state.fleet, self.weights)
        valuation = self.valuation(state, weighting)
        available = availability(model, state, len(valuation.overlap))
        supply = self.supply(valuation, available.queue, available.due)
        actions, supply = self.dispatch(state, valuation, supply, weighting)
        values = valuation.values(supply)
        ahead = next_step(model, state, actions, values, weighting, self.waiting, valuation.level)
        return Action(allowed_prices(model, state, self._pricing(model, ahead)), actions)

    def supply(self, valuation: Valuation, queue: np.ndarray, due: np.ndarray) -> np.ndarray:
        """[B, H, M], from the `queue` and the taxis `due` as in `Availability`."""
        supply = valuation.overlap @ due
        if self.model.settings.patience:
            supply -= self.waiting.queue * valuation.overlap[:, :1] * queue[:, None]
        return supply

    def dispatch(
        self, state: State, valuation: Valuation, supply: np.ndarray, weighting: GainWeights
    ) -> tuple[np.ndarray, np.ndarray]:
        """The count action [B, R, J + M], and the supply that it leaves [B, H, M]."""
        model, requests, prices = self.model, state.major["requests"], state.major["prices"]
        gains = job_gains(model, valuation.values(supply), prices, state.step, weighting)
        actions = serve_best(state.counts, requests, self.waiting.ranked(model, gains))
        roads, overlap = (model.travel, state.step, model.may_serve), valuation.overlap
        queue, due = availability_after(state.counts, requests, actions, roads, len(overlap))
        supply = self.supply(valuation, queue, due)
        gains = job_gains(model, valuation.base, prices, state.step, weighting)
        curve = valuation.height, np.ascontiguousarray(valuation.target), valuation.width, overlap
        _relocate(actions, supply, gains, curve, roads, float(model.settings.discount))
        return actions, supply


@kernel(fastmath=True)
def _relocate(
    actions: np.ndarray,
    supply: np.ndarray,
    gains: np.ndarray,
    curve: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    roads: Roads,
    discount: float,
) -> None:
    """Rows take turns to send waiting taxis where they gain most. Updates `supply`."""
    (heights, target, widths, overlap), (travel, steps, may_serve) = curve, roads
    episodes, spans, zones = target.shape
    jobs, decay = actions.shape[2] - zones, discount ** np.arange(1, MAX_DURATION + 2)
    corrections, last = np.empty((spans, zones)), spans - 1

    def correction(episode: int, span: int, zone: int, more: float) -> float:
        excess = supply[episode, span, zone] + more - target[episode, span, zone]
        return heights[episode, zone] / (1 + math.exp(min(excess / widths[episode, zone], 30.0)))

    for episode, step in enumerate(steps):
        durations = travel[min(step, len(travel) - 1)]
        for span in range(spans):
            for j in range(zones):
                corrections[span, j] = correction(episode, span, j, 0.5)
        for _ in range(MAX_RELOCATION_ROUNDS):
            moved = False
            for row in range(len(may_serve)):
                i, empty = row % zones, actions[episode, row, jobs:]
                if not empty[i]:
                    continue
                serves = may_serve[row - i : row - i + zones]
                best, destination = discount * correction(episode, 0, i, -0.5) * serves[i], i
                for j in range(zones):
                    away = durations[i, j]
                    gain = gains[episode, row, jobs + j]
                    gain += decay[away] * corrections[min(away, last), j] * serves[j]
                    if gain > best and j != i and step + away + 1 < len(travel):
                        best, destination = gain, j
                if destination != i:
                    # In large fleets, as many at once as barely move the correction.
                    sent = min(max(int(widths[episode, destination] / 4), 1), empty[i])
                    for zone, change in ((i, -sent), (destination, sent)):
                        empty[zone] += change
                        arrival = min(durations[i, zone], last)
                        for span in range(spans if serves[zone] else 0):
                            supply[episode, span, zone] += overlap[span, arrival] * change
                            corrections[span, zone] = correction(episode, span, zone, 0.5)
                    moved = True
            if not moved:
                break
