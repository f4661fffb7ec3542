"""From a count action to an action for each labelled participant, and back.

A rule orders the participants. Within each state, the action with the highest immediate reward
goes to the first of them, so no rule changes the counts. Types share no state, so a rule compares a
participant only with others of its type.
"""

from dataclasses import dataclass

import numpy as np

from envs.caching.kernels import kernel
from envs.errors import InputError, unknown_name

#: The action of a participant who is not in a deciding state.
NO_ACTION = -1


@dataclass(frozen=True)
class Rule:
    """An order of choosing. by_income: the lowest earners come first.

    discounted: whether that income is discounted.
    random_ties: otherwise the lower index comes first, which favours some labels.
    """

    name: str
    random_ties: bool
    by_income: bool = False
    discounted: bool = False

    def line_up(self, incomes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The labels in the order that they choose, [B, N], from their incomes so far [B, N]."""
        order = np.empty(incomes.shape, dtype=np.int64)
        order[:] = np.arange(incomes.shape[1])
        if self.random_ties:
            rng.permuted(order, axis=1, out=order)
        if not self.by_income:
            return order
        # After a shuffle any sort leaves ties in random order, and the unstable one is faster.
        starts = np.arange(0, order.size, incomes.shape[1])[:, None]
        ranks = incomes.take(starts + order).argsort(stable=not self.random_ties)
        return order.take(starts + ranks)


RANDOM = Rule("random", random_ties=True)
LOWEST_INDEX = Rule("lowest-index", random_ties=False)
LOWEST_INCOME = Rule("lowest-income", random_ties=True, by_income=True)
#: Part of the definition of the method `lif`.
LIF = Rule("lif", random_ties=False, by_income=True, discounted=True)

#: The rules on offer for any policy.
RULES = {rule.name: rule for rule in (RANDOM, LOWEST_INDEX, LOWEST_INCOME)}


def find_rule(name: str) -> Rule:
    if name == LIF.name:
        return LIF
    if name not in RULES:
        raise InputError(unknown_name("disaggregation rule", name, RULES))
    return RULES[name]


@kernel
def disaggregate(
    counts: np.ndarray, rewards: np.ndarray, participants: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Each participant's action [B, N].

    counts, rewards: [B, R, A]; the counts must place exactly the deciding participants.
    participants: their minor states, [B, N]. order: from `Rule.line_up`.
    """
    episodes, n_deciding, n_actions = counts.shape
    actions = np.full(participants.shape, NO_ACTION, dtype=np.int64)
    ranked = np.empty((n_deciding, n_actions), dtype=np.int64)
    for episode in range(episodes):
        for state in range(n_deciding):
            rank_used(counts[episode, state], rewards[episode, state], ranked[state])
        rank = np.zeros(n_deciding, dtype=np.int64)
        given = np.zeros(n_deciding, dtype=np.int64)
        for label in order[episode]:
            state = participants[episode, label]
            if state < n_deciding:
                action = ranked[state, rank[state]]
                actions[episode, label] = action
                given[state] += 1
                if given[state] == counts[episode, state, action]:
                    rank[state] += 1
                    given[state] = 0
    return actions


@kernel
def rank_used(counts: np.ndarray, rewards: np.ndarray, ranked: np.ndarray) -> int:
    """Insert the few actions with a positive count into `ranked`, best first, and say how many."""
    used = 0
    for action in range(len(counts)):
        if counts[action] > 0:
            place = used
            while place > 0 and rewards[ranked[place - 1]] < rewards[action]:
                ranked[place] = ranked[place - 1]
                place -= 1
            ranked[place] = action
            used += 1
    return used


def count_values(values: np.ndarray, size: int) -> np.ndarray:
    """How often each of 0..size - 1 occurs in each row of `values` [B, N], as [B, size]."""
    flat = values + size * np.arange(len(values))[:, None]
    return np.bincount(flat.ravel(), minlength=len(values) * size).reshape(-1, size)


def label_at_random(
    counts: np.ndarray, rng: np.random.Generator, state_types: np.ndarray | None = None
) -> np.ndarray:
    """Minor states [B, N] with the given counts [B, S], in which no label is special.

    With `state_types` [S], the labels run through the types in turn, so each keeps its type.
    """
    states = np.tile(np.arange(counts.shape[1]), len(counts))
    labelled = rng.permuted(np.repeat(states, counts.ravel()).reshape(len(counts), -1), axis=1)
    if state_types is None or not state_types.any():
        return labelled
    return np.take_along_axis(labelled, state_types[labelled].argsort(stable=True), axis=1)
