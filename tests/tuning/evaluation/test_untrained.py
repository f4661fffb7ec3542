import pytest

from envs.scenarios.scenario import load_scenario
from policies.registry import untrained_policy
from tuning.evaluation import evaluate_policy, untrained


def test_the_rival_of_an_evaluation_is_found_once(monkeypatch):
    scenario = load_scenario("mrp-exponential", {"fleet": 3, "discount": 0.7, "horizon": 30})
    weak, other = (
        evaluate_policy(scenario, untrained_policy(name, scenario), episodes=4, seed=0)
        for name in ("random", "myp")
    )
    rival = untrained.best_untrained(scenario, weak)
    assert rival["lead"] < 0
    monkeypatch.delattr(untrained, "validate")
    assert untrained.best_untrained(scenario, weak) == rival
    with pytest.raises(NameError, match="validate"):
        untrained.best_untrained(scenario, other)


@pytest.mark.parametrize(
    ("settings", "options"), [({"budget": 2}, {}), ({}, {"seed": 1}), ({}, {"episodes": 5})]
)
def test_another_scenario_seed_or_number_of_episodes_is_not_answered_from_the_cache(
    settings, options, monkeypatch
):
    scenario = load_scenario("mrp-exponential", {"fleet": 3, "discount": 0.7, "horizon": 30})
    monkeypatch.setattr(untrained, "_compare", lambda *_: "first")
    evaluation = {"episodes": 4, "seed": 0}
    assert untrained.best_untrained(scenario, evaluation) == "first"
    monkeypatch.setattr(untrained, "_compare", lambda *_: "second")
    other = scenario.with_settings(settings)
    assert untrained.best_untrained(other, evaluation | options) == "second"
