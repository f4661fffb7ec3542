"""One unit of effort is divided between two types, so the best division has a closed form."""

import numpy as np
import pytest

from envs.scenarios.scenario import load_scenario
from policies.registry import untrained_policy
from policies.tabular.bounds import TabularBounds
from policies.welfare.dual_ascent import Schedule
from policies.welfare.measurement import Evaluator
from policies.welfare.search import WeightSearch

CLINIC = load_scenario("clinic-two-groups", {"fleet": 5, "discount": 0.7})
GAINS = np.array([3.0, 1.0])


class Efforts(Evaluator):
    """A policy is its weights. V = GAINS * sqrt(effort), at the efforts that maximise w @ V."""

    def samples(self, policy, draw=0):
        return np.append(0, policy * GAINS**2 / np.linalg.norm(policy * GAINS))[None]


def test_the_search_stops_at_the_weights_that_level_the_types():
    search = WeightSearch(Efforts(CLINIC), Schedule(0.5, 0.004), np.full(2, 0.5))
    assert search.run(lambda weights: weights, 100) == pytest.approx([0.1, 0.9], abs=0.002)
    assert len(search.history) < 30


def test_the_search_leaves_a_start_next_to_the_least_weight():
    evaluator = Efforts(CLINIC.with_settings({"equity": 0.3}))
    floor = 0.7 * evaluator.welfare.shares
    search = WeightSearch(evaluator, Schedule(0.02, 0.004), floor + np.array([0.292, 0.008]))
    # The second type is behind at any weights, so it should get all that is free.
    assert search.run(lambda weights: weights, 100)[0] == pytest.approx(floor[0], abs=0.02)


@pytest.mark.parametrize("resample", [False, True])
def test_simulation_agrees_with_exact_values_and_repeats_unless_resampled(resample, monkeypatch):
    policy, evaluator = untrained_policy("myp", CLINIC), Evaluator(CLINIC, episodes=2000)
    (exact,) = evaluator.samples(policy)
    monkeypatch.delattr(TabularBounds, "type_values")
    search = WeightSearch(evaluator, Schedule(0.5, 0.004), np.full(2, 0.5), resample)
    first, second = search.measure(policy), search.measure(policy)
    assert (first != second).any() == resample
    assert search.history[1] == pytest.approx(exact, rel=0.03)
