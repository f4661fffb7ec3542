"""Greedy matching of each zone's idle taxis to its requests."""

import numpy as np

from envs.caching.kernels import kernel
from envs.fairness.disaggregation import rank_used


@kernel(inline="always")
def rank_requests(requests: np.ndarray, scores: np.ndarray, ranked: np.ndarray) -> int:
    """Put the jobs with requests and a positive score in `ranked`, best first."""
    size = rank_used(requests, scores, ranked)
    while size and scores[ranked[size - 1]] <= 0:
        size -= 1
    return size


@kernel
def serve_best(counts: np.ndarray, requests: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Each zone matches its types and jobs by falling positive score, and the rest stay."""
    (episodes, zones, jobs), rows = requests.shape, scores.shape[1]
    actions = np.zeros((episodes, rows, jobs + zones), dtype=np.int64)
    size = rows // zones * jobs
    offered, ranking, ranked = np.empty(size, np.int64), np.empty(size), np.empty(size, np.int64)
    for episode in range(episodes):
        for i in range(zones):
            for kind, row in enumerate(range(i, rows, zones)):
                idle = actions[episode, row, jobs + i] = counts[episode, row]
                for job in range(jobs):
                    offered[kind * jobs + job] = requests[episode, i, job] if idle else 0
                    ranking[kind * jobs + job] = scores[episode, row, job]
            for choice in ranked[: rank_requests(offered, ranking, ranked)]:
                kind, job = divmod(choice, jobs)
                own = actions[episode, kind * zones + i]
                own[job] = min(own[jobs + i], offered[choice])
                own[jobs + i] -= own[job]
                for rival in range(job, size, jobs):
                    offered[rival] = max(offered[rival] - own[job], 0)
    return actions
