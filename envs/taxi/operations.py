"""The operational figures of a step: occupancy, orders, relocations and the mean price."""

import numpy as np

from envs.core.model import Action, State


def by_pair(jobs: np.ndarray, zones: int) -> np.ndarray:
    """Rows and jobs [B, R or M, J] added up over types and ages, [B, M, M]."""
    episodes, rows, columns = jobs.shape
    if rows == columns == zones:
        return jobs
    return np.einsum("bkiaj->bij", jobs.reshape(episodes, rows // zones, zones, -1, zones))


def step_figures(state: State, action: Action, travel: np.ndarray) -> dict[str, np.ndarray]:
    """[B] each. travel: the durations of the trips that start in each step, [T, M, M]."""
    (horizon, zones, _), requests = travel.shape, state.major["requests"]
    jobs, empty = np.split(action.counts, [-zones], axis=2)
    served, between_zones = by_pair(jobs, zones), travel[0] > 0
    # A trip occupies its taxi from this step until the taxi is idle again or the day ends.
    steps_left = horizon - state.step
    busy = np.minimum(travel[state.step] + 1, steps_left[:, None, None])
    served_by_age, riders_by_age = (
        np.einsum("braj->ba", part.reshape(*part.shape[:2], -1, zones)) for part in (jobs, requests)
    )
    left = riders_by_age - served_by_age
    figures = {
        "occupancy": (served * busy).sum(axis=(1, 2)) / state.fleet,
        "admitted_orders": served_by_age.sum(axis=1),
        "abandoned_orders": np.where(steps_left > 1, left[:, -1], left.sum(axis=1)),
        "relocations": by_pair(empty, zones)[:, between_zones].sum(axis=1),
    }
    if requests.shape[2] > zones:
        figures["waiting_riders"] = riders_by_age[:, 1:].sum(axis=1)
    if between_zones.any():
        # The multiplier does not change the fare within a zone, so those pairs are left out.
        figures["average_price"] = action.major[:, between_zones].mean(axis=1)
    return figures
