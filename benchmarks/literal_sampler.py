"""The paper's Algorithm 1, one draw at a time: the reference for distribution and speed."""

import numpy as np

from envs.core.rules import BUDGET_TOLERANCE, ActionRules


class LiteralSampler:
    def __init__(self, rules: ActionRules) -> None:
        self._rules = rules
        self._consumption = rules.consumption.toarray()

    def sample(
        self,
        deciding: np.ndarray,
        budgets: np.ndarray,
        shares: np.ndarray,
        priorities: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """One episode's counts [R, A], from x [R], usable budgets [K], W [R, C] and U [R, A]."""
        rules, left = self._rules, budgets.astype(float)
        n_states, n_actions = rules.shape
        counts = np.zeros(rules.shape, dtype=np.int64)
        for category, waiting in enumerate(largest_remainders(deciding, shares).T):
            is_open = np.outer(waiting > 0, rules.categories == category)
            while is_open.any():
                weights = priorities.ravel() * is_open.ravel()
                sums = (weights if weights.any() else is_open.ravel()).cumsum()
                pair = int(sums.searchsorted(rng.random() * sums[-1], side="right"))
                state, action = divmod(pair, n_actions)
                if (self._consumption[pair] <= left + BUDGET_TOLERANCE).all():
                    left -= self._consumption[pair]
                    counts[state, action] += 1
                    waiting[state] -= 1
                    if not waiting[state]:
                        is_open[state] = False
                else:
                    is_open[state, action] = False
        counts[np.arange(n_states), rules.fallback] += deciding - counts.sum(axis=1)
        return counts


def largest_remainders(deciding: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """B(s, c), [R, C]. A row of zero shares is split evenly."""
    shares = np.where(shares.any(axis=1, keepdims=True), shares, 1.0)
    targets = deciding[:, None] * (shares / shares.sum(axis=1, keepdims=True))
    whole = np.floor(targets).astype(np.int64)
    ranks = np.argsort(whole - targets, axis=1, kind="stable").argsort(axis=1)
    return whole + (ranks < (deciding - whole.sum(axis=1))[:, None])
