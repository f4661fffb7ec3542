"""Labelled problems by plain enumeration: the oracle for everything that works on counts."""

from collections import defaultdict
from itertools import product
from math import prod

import numpy as np


class BruteForce:
    """A state is (major, each one's state), and an action is (major action, each one's action)."""

    def __init__(self, model):
        self.model, self.tables, self.fleet = model, model.tables, model.settings.fleet
        majors, self.n_major_actions, self.n_states, self.n_actions = self.tables.rewards.shape
        self.states = list(product(range(majors), product(range(self.n_states), repeat=self.fleet)))
        self.initial = np.array(
            [
                self.tables.major_initial[major] * prod(self.tables.initial[s] for s in minors)
                for major, minors in self.states
            ]
        )

    def feasible(self, state):
        (major, minors), tables = state, self.tables
        budgets = tables.budgets[major] + self.fleet * tables.budgets_per_participant[major]
        for actions in product(range(self.n_actions), repeat=self.fleet):
            if tables.forbidden[minors, actions].any():
                continue
            if (tables.consumption[:, minors, actions].sum(axis=1) <= budgets + 1e-9).all():
                yield from ((choice, actions) for choice in range(self.n_major_actions))

    def counts(self, state, action):
        counts = np.zeros((self.n_states, self.n_actions), dtype=np.int64)
        np.add.at(counts, (state[1], action[1]), 1)
        return counts

    def step(self, state, action):
        """The step's objective, and the chance of each next state."""
        tables, major = self.tables, (state[0], action[0])
        pairs = *major, state[1], action[1]
        platform = tables.platform_rewards[major] + tables.platform_pair_rewards[pairs].sum()
        chances = tables.major_transitions[major]
        if hasattr(self.model, "problem"):
            batch = self.counts(state, action)[None], np.array(major[:1]), np.array(major[1:])
            platform += self.model.problem.count_reward(*batch)[0]
            if self.model.counts_drive_major:
                chances = self.model.problem.count_major_transitions(*batch)[0]
        for law in tables.transitions[pairs]:
            chances = np.outer(chances, law).ravel()
        welfare = tables.rewards[pairs].mean()
        return platform + self.model.settings.fairness_weight * welfare, chances

    def optimum(self):
        """By value iteration."""
        rewards, laws, starts = [], [], []
        for state in self.states:
            starts.append(len(rewards))
            for action in self.feasible(state):
                reward, law = self.step(state, action)
                rewards.append(reward)
                laws.append(law)
        rewards, laws, values = np.array(rewards), np.array(laws), np.zeros(len(self.states))
        discount = self.model.settings.discount
        for _ in range(int(np.log(1e-12) / np.log(discount))):
            values = np.maximum.reduceat(rewards + discount * (laws @ values), starts)
        return self.initial @ values

    def value(self, rule):
        """The objective of `rule`, which maps a state to an action."""
        rewards, laws = zip(*(self.step(state, rule(state)) for state in self.states), strict=True)
        system = np.eye(len(self.states)) - self.model.settings.discount * np.array(laws)
        return self.initial @ np.linalg.solve(system, np.array(rewards))

    def next_counts(self, state, action):
        """The chance of each next count vector."""
        chances = defaultdict(float)
        for (_, minors), chance in zip(self.states, self.step(state, action)[1], strict=True):
            chances[tuple(np.bincount(minors, minlength=self.n_states))] += chance
        return chances
