"""What reports draw from an evaluation on taxis."""

from collections import defaultdict
from typing import Any

import numpy as np

from envs.core.model import Action, State
from envs.core.traces import PERCENTS, Trace, rounded
from envs.taxi.model import TaxiModel
from envs.taxi.operations import by_pair

#: Price percentiles come from as many of the first episodes as hold about this many prices.
PRICE_SAMPLE = 1_000_000


class TaxiTrace(Trace):
    """Adds these keys. Matrices are [M][M], from origin to destination in the order of `zones`.

    zones: their ids.
    price_percentiles, adjusted_price_percentiles: percentiles 0..100 of the quoted multipliers p,
        and of the paper's adjusted ones, p - ln(base rate) / eta, which would attract the same
        requests from a base rate of 1. Both cover the pairs of different zones that have demand,
        and are empty where there are none.
    busiest_pair: the pair of different zones with the most demand, over the first day. It has
        `origin` and `destination`, and for each step `price` (quoted to that step's new riders),
        `adjusted_price` (null without demand), `matched`, `abandoned` (the riders who gave up), and
        `relocated`: the taxis that left the origin empty for any other zone.
    mean_prices: the mean multiplier of each pair.
    served, empty: each pair's trips with and without a passenger in a mean day; staying is no trip.
    """

    def __init__(self, model: TaxiModel) -> None:
        self._model = model
        self._between_zones = model.distances > 0
        demand = np.where(self._between_zones, model.base_rates.sum(axis=0), -1)
        self._origin, self._destination = divmod(int(demand.argmax()), model.n_zones)
        self._pair: dict[str, list[Any]] = defaultdict(list)
        self._prices: list[np.ndarray] = []
        self._adjusted: list[np.ndarray] = []
        self._price_sums = np.zeros(model.durations.shape)
        self._action_sums = np.zeros(model.rules.shape)
        self._episode_steps = 0

    def record(self, state: State, action: Action) -> None:
        self._price_sums += action.major.sum(axis=0)
        self._action_sums += action.counts.sum(axis=0)
        self._episode_steps += len(state)
        if len(self._pair["price"]) < self._model.settings.horizon:
            self._record_first_batch(state, action)

    def _record_first_batch(self, state: State, action: Action) -> None:
        model, zones, step = self._model, self._model.n_zones, state.step[0]
        rates = model.base_rates[step]
        prices = state.major["prices"][: max(1, PRICE_SAMPLE // model.base_rates.size), :, :zones]
        adjusted = prices - np.log(np.where(rates > 0, rates, 1)) / model.settings.elasticity
        if step > 0:  # The first requests of a day were not priced by the policy.
            counted = self._between_zones & (rates > 0)
            self._prices.append(prices[:, counted].ravel())
            self._adjusted.append(adjusted[:, counted].ravel())
        pair = self._origin, self._destination
        jobs, empty = np.split(action.counts[0, self._origin :: zones].sum(axis=0), [model.n_jobs])
        # One entry for each age. Only the oldest leave, until the day ends.
        served = jobs[self._destination :: zones]
        left = state.major["requests"][0, self._origin, self._destination :: zones] - served
        figures = {
            "price": rounded(prices[0][pair]),
            "adjusted_price": rounded(adjusted[0][pair]) if rates[pair] > 0 else None,
            "matched": int(served.sum()),
            "abandoned": int(left[-1] if step + 1 < model.settings.horizon else left.sum()),
            "relocated": int(empty.sum() - empty[self._origin]),
        }
        for name, figure in figures.items():
            self._pair[name].append(figure)

    def to_json(self) -> dict[str, Any]:
        zones = self._model.city.zones
        days = self._episode_steps / self._model.settings.horizon
        parts = np.split(self._action_sums[None] / days, [self._model.n_jobs], axis=2)
        served, empty = (by_pair(part, len(zones))[0] for part in parts)
        ends = {"origin": zones[self._origin], "destination": zones[self._destination]}
        return {
            "zones": list(zones),
            "price_percentiles": _percentiles(self._prices),
            "adjusted_price_percentiles": _percentiles(self._adjusted),
            "busiest_pair": {**ends, **self._pair},
            "mean_prices": rounded(self._price_sums / self._episode_steps),
            "served": rounded(served),
            "empty": rounded(empty * self._between_zones),
        }


def _percentiles(parts: list[np.ndarray]) -> list[float]:
    sample = np.concatenate([np.empty(0), *parts])
    return rounded(np.percentile(sample, PERCENTS)) if sample.size else []
