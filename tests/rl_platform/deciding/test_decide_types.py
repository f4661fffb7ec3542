"""`decide` on tabular problems with types."""

from collections import Counter

import numpy as np
import pytest

import rl_platform
from envs.core.model import Noise
from envs.scenarios.scenario import load_scenario
from policies.welfare.mixture import StepMixture

MACHINES = [
    {"name": "sturdy", "count": 2, "stay_probability": 0.9},
    {"name": "fragile", "count": 2, "stay_probability": 0.6},
]


def test_counts_by_type_are_the_flat_counts():
    decider = rl_platform.load_policy("mrp-exponential", "myp", settings={"types": MACHINES})
    flat = decider.decide({"counts": [2, 0, 0, 1, 0, 1]})["counts"]
    named = decider.decide({"counts": {"Fragile": [1, 0, 1], "sturdy": [2, 0, 0]}})["counts"]
    assert named == {"sturdy": flat[:3], "fragile": flat[3:]}


def test_the_lowest_earner_within_a_type_gets_its_better_action():
    scenario = load_scenario("mrp-exponential", {"types": MACHINES, "budget": 2})
    rewards = scenario.model.participant_rewards(
        scenario.model.reset(np.array([4]), Noise.from_seed(0)), np.zeros(1, dtype=np.int64)
    )[0]
    better = int(rewards[1].argmax())

    class OneOfEach(rl_platform.Policy):
        def act(self, state, rng):
            counts = np.zeros((1, 6, 2), dtype=np.int64)
            counts[0, [1, 4]] = 1
            return rl_platform.Action(np.zeros(1, dtype=np.int64), counts)

    people = [("fragile", 2), ("sturdy", 50), ("fragile", 1), ("sturdy", 60)]
    participants = [
        {"id": f"m{n}", "type": kind, "state": 1, "earned": earned}
        for n, (kind, earned) in enumerate(people)
    ]
    decider, luck = rl_platform.Decider(scenario, OneOfEach(), 0), Counter()
    for _ in range(10):
        answer = decider.decide({"participants": participants})
        luck.update(order["id"] for order in answer["assignments"] if order["action"] == better)
    assert luck == {"m1": 10, "m2": 10}
    with pytest.raises(rl_platform.InputError, match=r"participants\[3\].state: .* from 0 to 2"):
        decider.decide({"participants": [*participants[:3], participants[3] | {"state": 3}]})


def test_a_mixture_is_served_with_its_chances():
    class ReplaceIn(rl_platform.Policy):
        def __init__(self, row):
            self.row = row

        def act(self, state, rng):
            counts = np.stack([state.counts, 0 * state.counts], axis=2)
            counts[:, self.row] += [-1, 1]
            return rl_platform.Action(np.zeros(len(state), dtype=np.int64), counts)

    scenario = load_scenario("mrp-exponential", {"types": MACHINES})
    mixture = StepMixture([ReplaceIn(2), ReplaceIn(5)], np.array([0.25, 0.75]))
    decider = rl_platform.Decider(scenario, mixture, 0)
    state = {"counts": {"sturdy": [1, 0, 1], "fragile": [1, 0, 1]}}
    replaced = [decider.decide(state)["counts"]["fragile"][2][1] for _ in range(400)]
    assert np.mean(replaced) == pytest.approx(0.75, abs=0.07)
