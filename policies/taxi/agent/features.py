"""The inputs of the `cp-direct` network for taxis."""

import math

import numpy as np

from envs.caching.kernels import kernel
from envs.core.model import State
from envs.taxi.levels import DAY_VARIANCE
from envs.taxi.model import TaxiModel
from policies.taxi.control.dispatch import Availability, GainWeights
from policies.taxi.control.feedback import by_row

#: Taxis that are this many steps away or fewer are counted step by step.
NEAR_STEPS = 3
#: The first steps of a day are unlike the rest, because every taxi starts idle.
FIRST_STEPS = 4
#: The level of demand is forecast for the next step and for this one, and scaled to about 1.
FAR_STEPS, LEVEL_GAIN = 10, 3.0


class ZoneFeatures:
    """Each row's inputs, [B, R, F]. Counts enter by logarithms, so that any fleet size fits."""

    def __init__(self, model: TaxiModel) -> None:
        rates, settings = model.base_rates, model.settings
        demand = np.log1p(np.stack([rates.sum(axis=2), rates.sum(axis=1)], axis=2))
        self._demand = np.concatenate([demand[1:], demand[-1:], demand[-1:]]).astype(np.float32)
        steps = np.arange(settings.horizon + 1)
        times = [
            2 * steps / settings.horizon - 1,
            np.exp(-steps / FIRST_STEPS),
            settings.discount ** (settings.horizon - steps),
        ]
        self._times = np.stack(times, axis=1).astype(np.float32)
        self._usual_log_demand = float(self._demand.mean())
        self._model, self._mean_demand = model, rates.sum(axis=(1, 2)).mean() + 1e-9
        #: F, without the guidance.
        self.size = min(NEAR_STEPS + 1, model.longest + 1) + 7 + len(times)
        self.size += 2 * bool(settings.patience) + 3 * bool(model.levels) + 2 * (model.n_types > 1)

    def __call__(
        self, state: State, available: Availability, weighting: GainWeights, guidance: np.ndarray
    ) -> np.ndarray:
        """guidance: G further inputs from the prior, [B, G, R]."""
        model, requests, parts = self._model, state.major["requests"], [guidance]
        episodes, rows = len(state), model.n_rows
        if model.settings.patience:
            oldest = requests[:, :, -model.n_zones :].sum(axis=2)
            parts.append(by_row(np.log1p(np.stack([available.queue, oldest], axis=1)), rows))
        if model.levels is not None:
            demand, steps = state.major["demand"], np.array([1, FAR_STEPS])
            variance = demand[:, DAY_VARIANCE] / (model.levels.prior[DAY_VARIANCE] + 1e-9)
            levels = LEVEL_GAIN * np.log(model.expected_levels(state, steps))
            city = np.column_stack([levels, variance])
            parts.append(np.broadcast_to(city[:, :, None], (episodes, 3, rows)))
        if model.n_types > 1:
            parts.append(np.log(weighting.fares).repeat(model.n_zones, axis=1)[:, None])
            parts.append(np.broadcast_to(model.may_serve, (episodes, 1, rows)))
        return _features(
            (state.counts, requests, state.step),
            (available.left, available.due.sum(axis=1), np.concatenate(parts, axis=1)),
            (self._demand, self._times),
            self._usual_log_demand,
            self._mean_demand,
        )


@kernel(fastmath=True)
def _features(
    state: tuple[np.ndarray, np.ndarray, np.ndarray],
    given: tuple[np.ndarray, np.ndarray, np.ndarray],
    by_step: tuple[np.ndarray, np.ndarray],
    usual_log_demand: float,
    mean_demand: float,
) -> np.ndarray:
    """In order: the zone's counts, its demand, the time, the fleet's size and the guidance."""
    (counts, requests, steps), (left, supply, guidance), (demand, times) = state, given, by_step
    (episodes, zones), rows = supply.shape, guidance.shape[2]
    near = min(NEAR_STEPS + 1, counts.shape[1] // rows)
    logs, city = near + 4, near + 6
    own = city + times.shape[1] + 1
    features = np.empty((episodes, rows, own + guidance.shape[1]), dtype=np.float32)
    for episode, step in enumerate(steps):
        size = math.log(counts[episode].sum() / mean_demand)
        for node in range(rows):
            row, i = features[episode, node], node % zones
            for away in range(near):
                row[away] = counts[episode, away * rows + node]
            row[near], row[near + 1] = requests[episode, i].sum(), left[episode, i]
            row[near + 2], row[near + 3] = supply[episode, i], requests[episode, i, i]
            for column in range(logs):
                row[column] = math.log(np.float32(1) + row[column]) - demand[step, i, 0] / 2
            for column in range(logs, city):
                row[column] = demand[step, i, column - logs] - usual_log_demand
            for column in range(city, own - 1):
                row[column] = times[step, column - city]
            row[own - 1] = size
            for column in range(own, len(row)):
                row[column] = guidance[episode, column - own, node]
    return features
