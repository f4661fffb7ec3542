"""Travel times between zones, in whole steps: D [M, M], 0 within a zone and at least 1 between."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import shortest_path

from envs.errors import InputError
from envs.taxi.city import MAX_DURATION

LEAST_TRIPS = 5

log = logging.getLogger("rl_platform")


def graph_durations(km: np.ndarray, km_per_step: float, zones: Sequence[int]) -> np.ndarray:
    """The distances `km` over adjacent zones at one speed, rounded up."""
    hint = "no chain of adjacent zones joins them. Leave one out, or use --durations observed"
    return _whole_steps(np.ceil(km / km_per_step - 1e-9), zones, hint)


def observed_durations(counts: np.ndarray, km: np.ndarray, zones: Sequence[int]) -> np.ndarray:
    """Each pair's median, from its trips by duration in `counts`, where 0 steps means unknown.

    A pair with few trips gets its distance at the other pairs' median pace or, across water, the
    quickest chain of pairs that have a duration.
    """
    so_far = counts[..., 1:].cumsum(axis=-1)
    trips = so_far[..., -1]
    between = ~np.eye(len(zones), dtype=bool)
    seen = between & (trips >= LEAST_TRIPS)
    steps = np.where(seen, (2 * so_far >= trips[..., None]).argmax(axis=-1) + 1, np.inf)
    if between.any() and not seen.any():
        raise InputError(
            f"--durations observed: no pair of zones has {LEAST_TRIPS} trips with a usable "
            "drop-off time; add files, or use --durations graph"
        )
    if (paced := seen & np.isfinite(km)).any():
        # Rounding up added half a step on average.
        pace = np.median((steps[paced] - 0.5) / km[paced])
        steps = np.where(seen, steps, np.maximum(np.ceil(km * pace), 1))
    steps = np.where(np.isfinite(steps), steps, shortest_path(steps, directed=False))
    if unseen := np.count_nonzero(between & ~seen):
        log.info(
            f"{unseen:,} of {between.sum():,} pairs of zones have under {LEAST_TRIPS} trips; "
            "their durations are estimated from the other pairs'"
        )
    return _whole_steps(steps, zones, "neither adjacent zones nor trips join them. Leave one out")


def _whole_steps(steps: np.ndarray, zones: Sequence[int], hint: str) -> np.ndarray:
    steps = np.maximum(steps, 1)
    np.fill_diagonal(steps, 0)
    if (cut := np.isinf(steps)).any():
        lonely = cut.sum(axis=1).argmax()
        other = zones[cut[lonely].argmax()]
        raise InputError(f"zone {zones[lonely]} is unreachable from zone {other}: {hint}")
    for origin, destination in np.argwhere(steps > MAX_DURATION):
        raise InputError(
            f"zone {zones[origin]} to {zones[destination]} takes {steps[origin, destination]:,.0f} "
            f"steps, over the limit of {MAX_DURATION}; raise --step-minutes or --speed"
        )
    return steps.astype(np.int64)
