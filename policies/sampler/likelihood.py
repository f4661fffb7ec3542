"""The exact log-likelihood of the sampler's draws under given logits."""

import math

import numpy as np

from envs.caching.kernels import kernel
from policies.sampler.layout import Layout

# Logits are kept within this of zero, so that float64 holds every weight and every sum.
LOGIT_LIMIT = 300.0


@kernel(fastmath=True)
def score_draws(
    layout: Layout, logits: np.ndarray, drawn: np.ndarray, closed_at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's log-likelihood [B, G], and its gradient in the logits [B, R * A].

    It is the sum over pairs of drawn * logit, minus the sum over draws of the log of the open
    pairs' total weight. Between two closings that total is constant, so draws are scored in runs.
    """
    episodes, n_groups = len(logits), len(layout.capped)
    n_actions = logits.shape[1] // len(layout.states)
    scores = np.zeros((episodes, n_groups), dtype=logits.dtype)
    gradients = np.zeros_like(logits)
    widest = np.diff(layout.group_start).max() * n_actions
    pairs, weights, totals = np.empty(widest, np.int64), np.empty(widest), np.empty(widest)
    for episode in range(episodes):
        for group in range(n_groups):
            n_open = 0
            for member in range(layout.group_start[group], layout.group_start[group + 1]):
                start = layout.states[member] * n_actions
                for pair in range(start + n_actions - 1, start - 1, -1):
                    closing = closed_at[episode, pair]
                    if closing:  # An insertion sort, the last to close first.
                        slot = n_open
                        while slot and closed_at[episode, pairs[slot - 1]] < closing:
                            pairs[slot] = pairs[slot - 1]
                            slot -= 1
                        pairs[slot] = pair
                        n_open += 1
            score = total = 0.0
            for slot in range(n_open):
                logit = min(max(logits[episode, pairs[slot]], -LOGIT_LIMIT), LOGIT_LIMIT)
                weights[slot] = math.exp(logit)
                total += weights[slot]
                totals[slot] = total
                score += drawn[episode, pairs[slot]] * logit
            scored, exposure = 0, 0.0
            for slot in range(n_open - 1, -1, -1):
                pair = pairs[slot]
                run = closed_at[episode, pair] - scored
                if run:
                    score -= run * math.log(totals[slot])
                    exposure += run / totals[slot]
                    scored += run
                gradients[episode, pair] = drawn[episode, pair] - exposure * weights[slot]
            scores[episode, group] = score
    return scores, gradients
