"""Members that each name a major action, so that a mixture's draws can be read off."""

import numpy as np
import pytest

from envs.core.model import Action, State
from envs.fairness.welfare import Welfare
from policies.core.deterministic import DeterministicPolicy
from policies.welfare.mixture import StepMixture, best_chances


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


def test_the_chances_are_those_at_which_the_mixture_itself_is_level():
    def measure(policy):
        first = sum(p[0] for p, action in policy.action_law(states(1)) if action.major[0] == 0)
        return 0.0, np.array([1 + first**0.7, 3 - 2 * first])

    welfare = Welfare("maxmin", np.array([1, 1]))
    chances = best_chances(welfare, 1.0, [Naming(0), Naming(1)], measure)
    # The straight line between the members would give 2/3.
    assert chances[0] ** 0.7 + 2 * chances[0] == pytest.approx(2, abs=1e-3)
