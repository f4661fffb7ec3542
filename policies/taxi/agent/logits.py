"""From gains to the logits of a dispatch, and from logits to a dispatch without chance."""

import math

import numpy as np
from numba import njit

from policies.sampler.kernels import category_budgets
from policies.taxi.dispatch import serve_best

#: Beyond this a pair is as good as certain, and float32 still holds its weight.
LOGIT_RANGE = 60.0


@njit(cache=True, fastmath=True)
def first_logits(
    gains: np.ndarray, unit: float, reluctance: float, empty: np.ndarray, prior: bool
) -> np.ndarray:
    """The gains [B, M, 2M] in `unit`s, less `reluctance` for empty drives.

    A `prior` favours its own `empty` moves [B, M, M], in proportion. Otherwise staying leads.
    """
    episodes, zones, _ = empty.shape
    logits = np.empty_like(gains)
    for episode in range(episodes):
        for i in range(zones):
            row, waiting = logits[episode, i], empty[episode, i].sum()
            for action in range(2 * zones):
                row[action] = min(max(gains[episode, i, action] / unit, -LOGIT_RANGE), LOGIT_RANGE)
            for j in range(zones):
                logit = min(row[zones + j] - reluctance, 0.0)
                share = empty[episode, i, j] / waiting if waiting else 1.0 * (i == j)
                if share:
                    logit = math.log(math.exp(logit) + share) if prior else 0.0
                row[zones + j] = logit
    return logits


def follow_logits(counts: np.ndarray, requests: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """Serve by falling logit while that beats waiting, and spread the rest in proportion."""
    scores, weights = _against_waiting(logits)
    actions = serve_best(counts, requests, scores)
    empty = actions[:, :, requests.shape[1] :]
    empty[:] = category_budgets(empty.diagonal(axis1=1, axis2=2).copy(), weights)
    return actions


@njit(cache=True, fastmath=True)
def _against_waiting(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each trip's logit less that of all empty moves together, and those moves' weights."""
    episodes, zones, _ = logits.shape
    scores = np.empty((episodes, zones, zones), dtype=np.float32)
    weights = np.empty((episodes, zones, zones))
    for episode in range(episodes):
        for i in range(zones):
            row = logits[episode, i]
            highest = row[zones:].max()
            for j in range(zones):
                weights[episode, i, j] = math.exp(row[zones + j] - highest)
            waiting = highest + math.log(weights[episode, i].sum())
            for j in range(zones):
                scores[episode, i, j] = row[j] - waiting
    return scores, weights
