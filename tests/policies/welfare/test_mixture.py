"""Members that each name a major action, so that a mixture's draws can be read off."""

import numpy as np
import pytest

from envs.core.model import Action, State
from envs.fairness.welfare import Welfare
from policies.core.policy import DeterministicPolicy
from policies.welfare.mixture import StepMixture
from policies.welfare.selection import best_probabilities


class Naming(DeterministicPolicy):
    def __init__(self, name):
        self.name = name

    def decide(self, state):
        return Action(np.full(len(state), self.name), state.counts[:, :, None])


def states(size):
    return State(np.arange(size)[:, None], {}, np.zeros(size, dtype=np.int64))


def test_each_episode_gets_its_own_action_from_a_member_drawn_with_its_chance():
    mixture = StepMixture([Naming(name) for name in range(3)], np.array([0.2, 0.5, 0.3]))
    action = mixture.act(states(20_000), np.random.default_rng(0))
    assert (action.counts.ravel() == np.arange(20_000)).all()
    assert np.bincount(action.major) / 20_000 == pytest.approx([0.2, 0.5, 0.3], abs=0.01)


def test_the_probabilities_are_those_at_which_the_mixture_itself_is_level():
    def measure(probabilities):
        return np.array([0, 1 + probabilities[0] ** 0.7, 3 - 2 * probabilities[0]])

    welfare, members = Welfare("maxmin", np.array([1, 1])), np.array([*map(measure, np.eye(2))])
    first, _ = best_probabilities(welfare, 1.0, members, measure)
    # The straight line between the members would give 2/3.
    assert first**0.7 + 2 * first == pytest.approx(2, abs=1e-3)
