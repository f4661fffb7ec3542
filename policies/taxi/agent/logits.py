"""From net gains to the logits of a dispatch, and from logits to a deterministic dispatch."""

import math

import numpy as np

from envs.caching.kernels import kernel
from policies.sampler.kernels import category_budgets
from policies.taxi.matching import serve_best

#: Beyond this a pair is as good as certain, and float32 still holds its weight.
LOGIT_RANGE = 60.0


@kernel(fastmath=True)
def first_logits(
    gains: np.ndarray, unit: float, reluctance: float, empty: np.ndarray, prior: bool
) -> np.ndarray:
    """The logits before the actor's part: `gains` [B, R, A] / `unit`, less `reluctance` if empty.

    With a `prior`, each of its `empty` moves [B, R, M] adds its share of the row to that move's
    weight exp(logit). Without one, staying has the logit 0, and no empty move has more.
    """
    episodes, rows, zones = empty.shape
    logits, jobs = np.empty_like(gains), gains.shape[2] - zones
    for episode in range(episodes):
        for i in range(rows):
            row, waiting = logits[episode, i], empty[episode, i].sum()
            for action in range(jobs + zones):
                row[action] = min(max(gains[episode, i, action] / unit, -LOGIT_RANGE), LOGIT_RANGE)
            for j in range(zones):
                logit = min(row[jobs + j] - reluctance, 0.0)
                share = empty[episode, i, j] / waiting if waiting else 1.0 * (i % zones == j)
                if share:
                    logit = math.log(math.exp(logit) + share) if prior else 0.0
                row[jobs + j] = logit
    return logits


def follow_logits(
    counts: np.ndarray, requests: np.ndarray, logits: np.ndarray, may_serve: np.ndarray
) -> np.ndarray:
    """Serve by falling logit while that beats waiting, and spread the rest in proportion."""
    _, zones, jobs = requests.shape
    scores, weights = _against_waiting(logits, zones)
    scores[:, ~may_serve] = 0
    actions = serve_best(counts, requests, scores)
    empty = actions[:, :, jobs:]
    empty[:] = category_budgets(empty.sum(axis=2), weights)
    return actions


@kernel(fastmath=True)
def _against_waiting(logits: np.ndarray, zones: int) -> tuple[np.ndarray, np.ndarray]:
    """Each job's logit less that of all empty moves together, and those moves' weights."""
    (episodes, rows, _), jobs = logits.shape, logits.shape[2] - zones
    scores = np.empty((episodes, rows, jobs), dtype=np.float32)
    weights = np.empty((episodes, rows, zones))
    for episode in range(episodes):
        for i in range(rows):
            row = logits[episode, i]
            highest = row[jobs:].max()
            for j in range(zones):
                weights[episode, i, j] = math.exp(row[jobs + j] - highest)
            waiting = highest + math.log(weights[episode, i].sum())
            for job in range(jobs):
                scores[episode, i, job] = row[job] - waiting
    return scores, weights
