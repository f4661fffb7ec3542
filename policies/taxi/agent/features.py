"""What `cp-direct` sees of each zone."""

import math

import numpy as np
from numba import njit

from envs.model import State
from envs.taxi.model import TaxiModel

#: Taxis that are this many steps away or fewer are counted step by step.
NEAR_STEPS = 3
#: The first steps of a day are unlike the rest, because every taxi starts idle.
OPENING_STEPS = 4


class ZoneFeatures:
    """Each zone's inputs, [B, M, F]. Counts enter by logarithms, so that any fleet size fits."""

    def __init__(self, model: TaxiModel) -> None:
        rates, settings = model.base_rates, model.settings
        demand = np.log1p(np.stack([rates.sum(axis=2), rates.sum(axis=1)], axis=2))
        self._demand = np.concatenate([demand[1:], demand[-1:], demand[-1:]]).astype(np.float32)
        steps = np.arange(settings.horizon + 1)
        times = [
            2 * steps / settings.horizon - 1,
            np.exp(-steps / OPENING_STEPS),
            settings.discount ** (settings.horizon - steps),
        ]
        self._times = np.stack(times, axis=1).astype(np.float32)
        self._usual_log_demand = float(self._demand.mean())
        self._mean_demand = rates.sum(axis=(1, 2)).mean() + 1e-9
        #: F, without the guidance.
        self.size = min(NEAR_STEPS + 1, model.n_states // model.n_zones) + 7 + len(times)

    def __call__(
        self, state: State, left: np.ndarray, stock: np.ndarray, guidance: np.ndarray
    ) -> np.ndarray:
        """left, stock: taxis, as `stocks` counts them. guidance: further inputs, [B, G, M]."""
        return _features(
            (state.counts, state.major["requests"], state.step),
            (left, stock, np.ascontiguousarray(guidance)),
            (self._demand, self._times),
            self._usual_log_demand,
            self._mean_demand,
        )


@njit(cache=True, fastmath=True)
def _features(
    state: tuple[np.ndarray, np.ndarray, np.ndarray],
    given: tuple[np.ndarray, np.ndarray, np.ndarray],
    by_step: tuple[np.ndarray, np.ndarray],
    usual_log_demand: float,
    mean_demand: float,
) -> np.ndarray:
    """In order: the zone's counts, its demand, the time, the fleet's size and the guidance."""
    (counts, requests, steps), (left, stock, guidance), (demand, times) = state, given, by_step
    episodes, zones = stock.shape
    near = min(NEAR_STEPS + 1, counts.shape[1] // zones)
    logs, city = near + 4, near + 6
    own = city + times.shape[1] + 1
    features = np.empty((episodes, zones, own + guidance.shape[1]), dtype=np.float32)
    for episode, step in enumerate(steps):
        size = math.log(counts[episode].sum() / mean_demand)
        for i in range(zones):
            row = features[episode, i]
            for away in range(near):
                row[away] = counts[episode, away * zones + i]
            row[near], row[near + 1] = requests[episode, i].sum(), left[episode, i]
            row[near + 2], row[near + 3] = stock[episode, i], requests[episode, i, i]
            for column in range(logs):
                row[column] = math.log(np.float32(1) + row[column]) - demand[step, i, 0] / 2
            for column in range(logs, city):
                row[column] = demand[step, i, column - logs] - usual_log_demand
            for column in range(city, own - 1):
                row[column] = times[step, column - city]
            row[own - 1] = size
            for column in range(own, len(row)):
                row[column] = guidance[episode, column - own, i]
    return features
