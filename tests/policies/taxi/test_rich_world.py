"""The taxi methods where riders wait, days differ and taxis have types."""

import numpy as np
import pytest
import torch

from envs.core.model import Noise
from envs.errors import InputError
from envs.scenarios.scenario import load_scenario
from policies.agents.storage import build_agent, load_agent, save_agent
from policies.core.rollout import episode_values, mean_objective
from policies.problems import bounds_of
from policies.registry import problem_methods, untrained_policy
from policies.taxi.planners import plan_table, weight_tuning
from policies.taxi.relaxation.chance.zone_values import VALUE
from policies.taxi.settings import ZoneSettings
from tests.support.rich_city import rich_city

SEED = np.random.SeedSequence(3)


def objectives(scenario, name, episodes=300):
    return mean_objective(scenario.model, untrained_policy(name, scenario), episodes, SEED)


def is_ahead(lead):
    return lead.mean() > 3 * lead.std() / np.sqrt(len(lead))


@pytest.mark.parametrize("name", [n for n, m in problem_methods("taxi").items() if not m.trained])
def test_every_method_is_feasible_and_below_the_bound(name):
    scenario = rich_city(horizon=12)
    found = objectives(scenario, name, 3 if name == "mpc" else 50)
    assert found.mean() < min(bounds_of(scenario).upper_bounds().values())


def test_following_the_day_pays_where_days_differ():
    scenario = rich_city(horizon=12, types=[], day_variation=0.6, fleet=600, demand_scale=100)
    fixed = objectives(scenario, "planner")
    assert is_ahead(objectives(scenario, "adaptive") - fixed)
    assert is_ahead(objectives(scenario, "mpc", 30) - objectives(scenario, "planner", 30))
    with pytest.raises(InputError, match="day_variation and drift are 0"):
        untrained_policy("adaptive", load_scenario("nyc-midtown"))


def test_a_decision_of_mpc_depends_on_its_own_state_alone():
    scenario = rich_city(horizon=12)
    model, policy, noise = scenario.model, untrained_policy("mpc", scenario), Noise.from_seed(0)
    states = [model.reset(np.array([12, 30]), noise)]
    actions = []
    for _ in range(3):
        actions.append(policy.act(states[-1].visible(), noise.minor))
        states.append(model.step(states[-1], actions[-1], noise).state)
    again = policy.act(states[1].visible().of(np.array([1])), noise.minor)
    assert (again.counts[0] == actions[1].counts[1]).all()
    assert again.major[0] == pytest.approx(actions[1].major[1])


def test_the_planner_nears_the_bound_in_very_large_zones():
    changes = {"fleet": 24_000, "demand_scale": 1000, "day_variation": 0, "drift": 0}
    scenario = load_scenario("nyc-village", changes | {"horizon": 12, "patience": 0})
    assert (
        objectives(scenario, "planner", 2).mean()
        > 0.97 * bounds_of(scenario).upper_bounds()["fluid"]
    )


@pytest.fixture
def maxmin(monkeypatch):
    monkeypatch.setattr(weight_tuning, "PAIR_STEPS", 15_000)
    return rich_city(horizon=12, fleet=30, welfare="maxmin", fairness_weight=300)


@pytest.mark.parametrize("name", ["planner", "fluid"])
def test_max_min_lifts_the_worse_off_type_at_a_cost_to_the_other(name, maxmin):
    fair, usual = (
        episode_values(maxmin.model, untrained_policy(name, scenario), 300, SEED).types
        for scenario in (maxmin, maxmin.with_settings({"welfare": "mean"}))
    )
    assert is_ahead((fair - usual)[:, 1])
    assert is_ahead((usual - fair)[:, 0])


def test_a_stored_policy_keeps_its_plans_and_weights(maxmin, tmp_path_factory):
    settings = ZoneSettings(hidden=4)
    agent = build_agent(maxmin, "cp-direct", settings)
    agent.calibrate(np.random.default_rng(0))
    assert agent.type_weights.tolist() == pytest.approx(untrained_policy("planner", maxmin).weights)
    torch.nn.init.normal_(agent.network.readout.weight, std=0.05)
    own, other = map(tmp_path_factory.mktemp, ("own", "other"))
    save_agent(agent, "cp-direct", settings, own)
    trained = episode_values(maxmin.model, agent.policy(), 10, SEED).types
    agent.state_dict()["planner.steps"][:, :, VALUE] *= 3  # As if another release had planned.
    save_agent(agent, "cp-direct", settings, other)

    def types(folder, change):
        policy = load_agent(folder, maxmin.with_settings(change)).policy()
        return episode_values(maxmin.model, policy, 10, SEED).types

    # Under another welfare each acts on its stored plans. In another market both plan afresh.
    assert (types(own, {"equity": 0.2}) == trained).all()
    assert (types(other, {"equity": 0.2}) != trained).any()
    for change in ({"day_variation": 0.31}, {"pickup_zones": maxmin.model.city.zones[1:]}):
        assert (types(own, change) == types(other, change)).all()


@pytest.mark.parametrize("name", ["static", "fluid", "adaptive", "mpc"])
def test_a_fleet_may_lack_a_type_or_differ_from_the_counts(name, maxmin):
    types = [{"name": "old", "count": 8, "cost_per_step": 0.9}, {"name": "new", "count": 4}]
    scenario = maxmin.with_settings({"types": types, "horizon": 5})
    model, noise = scenario.model, Noise.from_seed(0)
    state = model.reset(np.array([5, 5]), noise)
    state.counts[0] = np.arange(model.n_states) == 2
    state.major["requests"][0, 2, 1], state.major["prices"][0, 2, 1] = 1, 10
    action = untrained_policy(name, scenario).act(state.visible(), noise.minor)
    model.check(state, action)
    assert action.counts[0, 2, : model.n_jobs].sum() == 1


@pytest.mark.slow
def test_a_plan_stays_finite_late_in_the_day():
    model = load_scenario("nyc-15-restricted").model
    assert plan_table.solve_plans(model, np.array([0.2, 0.8])).steps[:, :, VALUE].max() < 100
