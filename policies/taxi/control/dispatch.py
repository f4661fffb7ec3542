"""Net gains of jobs, and the taxis that a dispatch leaves available.

`values` [B, L, R] are the zone values 1, 2, ... L steps from now. A job of D steps from i to j has
the net gain fare - driving cost + gamma^(D + 1) v(D + 1, j) - gamma v(1, i).
"""

from typing import NamedTuple

import numpy as np

from envs.caching.kernels import kernel
from envs.core.model import State
from envs.taxi.model import TaxiModel

#: The gain of a ride that a taxi may not take.
NEVER = -1e9
#: For kernels: the model's `travel`, the episodes' steps, and the model's `may_serve`.
Roads = tuple[np.ndarray, np.ndarray, np.ndarray]


class GainWeights(NamedTuple):
    """What a unit of fare and a step of driving count for in each type's net gain, [B, K]."""

    fares: np.ndarray
    driving: np.ndarray


class Availability(NamedTuple):
    """An estimate, as if each zone served all that it can. Taxis count only where they may pick up.

    left: the taxis that stay idle, [B, M]. queue: the riders who go on waiting, [B, M].
    due: the taxis that are idle there in 1, 2, ... H or more steps, [B, H, M].
    """

    left: np.ndarray
    queue: np.ndarray
    due: np.ndarray


class Waiting(NamedTuple):
    """Constants that allow for waiting riders. A cp-direct policy stores these in this order."""

    #: The taxis that a rider left waiting takes from the zone's supply.
    queue: float = 0.85
    #: A job's rank falls by this share for each further step that its rider would wait.
    deferral: float = 0.42
    #: In prices, how much of each further step's taxis and riders a zone pools with the next's.
    pooling: float = 0.55
    #: In prices, the share of the riders that count as rivals for a taxi.
    contest: float = 0.6

    def ranked(self, model: TaxiModel, gains: np.ndarray) -> np.ndarray:
        """The `gains` [B, R, A], lowered in place for the riders who would wait."""
        if patience := model.settings.patience:
            steps_left = np.arange(patience, -1, -1, dtype=np.float32).repeat(model.n_zones)
            gains[:, :, : model.n_jobs] *= (1 - self.deferral) ** steps_left
        return gains


def gain_weights(model: TaxiModel, fleets: np.ndarray, weights: np.ndarray | None) -> GainWeights:
    """In a mean driver's fares, under the welfare's type `weights` [K], if it has any."""
    sizes = fleets[:, None]
    if weights is None:
        driving = model.drive_cost(sizes)
        return GainWeights(np.ones(driving.shape), driving)
    enough = np.maximum(fleets, model.n_types)
    priorities = weights * enough[:, None] / model.settings.type_sizes(enough)
    fares = model.objective_weights(sizes, priorities)[0] / model.objective_weights(sizes)[0]
    return GainWeights(fares, fares * model.drive_cost(sizes, priorities))


def job_gains(
    model: TaxiModel,
    values: np.ndarray,
    prices: np.ndarray,
    steps: np.ndarray,
    weighting: GainWeights,
) -> np.ndarray:
    """The net gain of every action at `steps` [B], float32 [B, R, J + M], at `prices` [B, M, J]."""
    settings = model.settings
    return _job_gains(
        np.ascontiguousarray(values, dtype=np.float32),
        prices,
        weighting,
        (model.travel, steps, model.distances, model.may_serve),
        (settings.fixed_fare, settings.fare_per_step, float(settings.discount)),
    )


@kernel(fastmath=True)
def _job_gains(
    values: np.ndarray,
    prices: np.ndarray,
    weighting: GainWeights,
    roads: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    tariff: tuple[float, float, float],
) -> np.ndarray:
    (travel, steps, distances, may_serve), (fixed_fare, fare_per_step, discount) = roads, tariff
    (episodes, ahead, rows), (_, zones, jobs) = values.shape, prices.shape
    gains, ages = np.empty((episodes, rows, jobs + zones), dtype=np.float32), jobs // zones
    decay, empty = discount ** np.arange(1, ahead + 1), np.empty(zones)
    for episode in range(episodes):
        durations = travel[min(steps[episode], len(travel) - 1)]
        for kind, first in enumerate(range(0, rows, zones)):
            share, cost = weighting.fares[episode, kind], weighting.driving[episode, kind]
            for i in range(zones):
                own, staying = gains[episode, first + i], discount * values[episode, 0, first + i]
                for j in range(zones):
                    away = durations[i, j]
                    gain = decay[away] * values[episode, away, first + j] - cost * distances[i, j]
                    own[jobs + j] = empty[j] = gain - staying if away else 0.0
                for age in range(ages):
                    quoted = prices[episode, i, age * zones :]
                    for j in range(zones):
                        fare = fixed_fare + fare_per_step * distances[i, j] * quoted[j]
                        own[age * zones + j] = empty[j] + share * fare
                if not may_serve[first + i]:
                    own[:jobs] = NEVER
    return gains


def availability(model: TaxiModel, state: State, spans: int) -> Availability:
    roads = model.travel, state.step, model.may_serve
    return Availability(*_availability(state.counts, state.major["requests"], roads, spans))


@kernel
def _availability(
    counts: np.ndarray, requests: np.ndarray, roads: Roads, spans: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (episodes, zones, jobs), (travel, steps, may_serve) = requests.shape, roads
    left, queue, ages = np.zeros((episodes, zones)), np.zeros((episodes, zones)), jobs // zones
    due, rows, wanted = np.zeros((episodes, spans, zones)), len(may_serve), np.empty(zones)
    for episode in range(episodes):
        durations = travel[min(steps[episode], len(travel) - 1)]
        for away in range(1, counts.shape[1] // rows):
            for first in range(0, rows, zones):
                for j in range(zones):
                    coming = counts[episode, away * rows + first + j] * may_serve[first + j]
                    due[episode, min(away, spans) - 1, j] += coming
        for i in range(zones):
            idle, leaving, patient = 0, 0.0, 0.0
            for row in range(i, rows, zones):
                idle += counts[episode, row] * may_serve[row]
            wanted[:] = 0
            for age in range(ages):
                patient = leaving
                for j in range(zones):
                    riders = requests[episode, i, age * zones + j] * (j != i)
                    wanted[j] += riders
                    leaving += riders
            served = min(leaving, idle)
            left[episode, i], queue[episode, i] = idle - served, min(leaving - served, patient)
            due[episode, 0, i] += left[episode, i]
            for row in range(i, rows if served else 0, zones):
                share = counts[episode, row] * may_serve[row] / idle * served / leaving
                for j in range(zones):
                    span = min(durations[i, j], spans - 1)
                    due[episode, span, j] += wanted[j] * share * may_serve[row - i + j]
    return left, queue, due


@kernel
def availability_after(
    counts: np.ndarray, requests: np.ndarray, actions: np.ndarray, roads: Roads, spans: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `queue` and the taxis `due`, as in `Availability`, that the `actions` really leave."""
    (episodes, zones, jobs), (travel, steps, may_serve) = requests.shape, roads
    queue, due = np.zeros((episodes, zones)), np.zeros((episodes, spans, zones))
    rows, last = len(may_serve), spans - 1
    farthest, blocks = counts.shape[1] // rows, jobs // zones + 1
    for episode in range(episodes):
        durations = travel[min(steps[episode], len(travel) - 1)]
        for first in range(0, rows, zones):
            for i in range(zones):
                row, taken = first + i, actions[episode, first + i]
                for away in range(1, farthest if may_serve[row] else 0):
                    due[episode, min(away - 1, last), i] += counts[episode, away * rows + row]
                for job in range(jobs - zones):
                    queue[episode, i] += requests[episode, i, job] * (not first) - taken[job]
                for block in range(blocks if counts[episode, row] else 0):
                    for j in range(zones):
                        sent = taken[block * zones + j] * may_serve[first + j]
                        due[episode, min(durations[i, j], last), j] += sent
    return queue, due
