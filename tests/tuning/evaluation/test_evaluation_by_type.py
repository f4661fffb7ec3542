import numpy as np
import pytest
from scipy.stats import gmean

from envs.fairness.disaggregation import RULES
from policies.core.rollout import episode_values, labelled_episodes
from policies.registry import untrained_policy
from tests.support.rich_city import rich_city
from tuning.evaluation import evaluate_policy

SEED = np.random.SeedSequence(3)


def taxis(**changes):
    scenario = rich_city(horizon=12, static_price=2, **changes)
    return scenario, untrained_policy("static", scenario)


def episodes_under(rule):
    scenario, policy = taxis()
    [batch] = labelled_episodes(scenario.model, policy, RULES[rule], 100, SEED, lambda *_: None)
    return batch


def test_a_types_value_is_the_mean_of_its_own_members():
    batch = episodes_under("random")
    own = np.column_stack([batch.values[:, :8].mean(axis=1), batch.values[:, 8:].mean(axis=1)])
    assert batch.types == pytest.approx(own)
    scenario, policy = taxis()
    assert episode_values(scenario.model, policy, 100, SEED).types == pytest.approx(own)


def test_lowest_income_evens_out_each_type_and_moves_nothing_between_them():
    random, evened = episodes_under("random"), episodes_under("lowest-income")
    for members in (slice(8), slice(8, None)):
        before, after = (batch.earnings[:, members] for batch in (random, evened))
        assert after.sum(axis=1) == pytest.approx(before.sum(axis=1))
        assert after.std(axis=1).mean() < before.std(axis=1).mean()


@pytest.mark.parametrize("equity", [0.25, 1])
def test_the_value_is_the_platforms_plus_the_welfare_of_the_expected_values(equity):
    scenario, policy = taxis(welfare="maxmin", equity=equity, fairness_weight=3)
    result = evaluate_policy(scenario, policy, episodes=40)
    assert list(result["types"]) == ["any", "outer"]
    everyone = np.repeat([*result["types"].values()], [8, 4])
    welfare = equity * everyone.min() + (1 - equity) * everyone.mean()
    assert result["value"] == pytest.approx(result["platform_value"] + 3 * welfare)
    assert result["welfare"]["nash"] == pytest.approx(gmean(everyone))
    assert result["share_of_bound"] == pytest.approx(result["value"] / result["bound"])
    assert np.mean(result["trace"]["objectives"]) == pytest.approx(result["value"])
    for name, value in result["types"].items():
        low, high = result["intervals"]["types"][name]
        assert low < value < high
