"""Traces, Gymnasium, `check` and the report, with every setting of real days switched on."""

import json

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import rl_platform
from envs.core.model import Noise
from envs.taxi.traces import TaxiTrace
from policies.registry import untrained_policy
from rl_platform.gym import BoxActions, VectorBoxActions
from tests.support.rich_city import rich_city
from tests.support.tiny_sweeps import sweep, text_of


@pytest.fixture
def file(tmp_path):
    (tmp_path / "rich.json").write_text(json.dumps(rich_city(horizon=24).to_json()))
    return str(tmp_path / "rich.json")


def test_each_rider_of_the_busiest_pair_is_served_or_gives_up_once():
    scenario, noise = rich_city(demand_scale=4, max_price=2), Noise.from_seed(0)
    model, policy = scenario.model, untrained_policy("random", scenario)
    state, trace = model.reset(np.array([12]), noise), TaxiTrace(model)
    came, admitted, relocated = np.zeros((4, 4)), 0, 0
    for _ in range(40):
        action = policy.act(state.visible(), noise.minor)
        trace.record(state, action)
        came += state.major["requests"][0, :, :4]
        admitted += model.operations(state, action)["admitted_orders"][0]
        relocated += model.operations(state, action)["relocations"][0]
        state = model.step(state, action, noise).state
    drawn = trace.to_json()
    pair = drawn["busiest_pair"]
    ends = tuple(drawn["zones"].index(pair[end]) for end in ("origin", "destination"))
    assert sum(pair["matched"]) == np.array(drawn["served"])[ends] > 0
    assert sum(pair["abandoned"]) == came[ends] - sum(pair["matched"]) > 0
    assert (np.sum(drawn["served"]), np.sum(drawn["empty"])) == (admitted, relocated)


@pytest.mark.filterwarnings("ignore:.*(Box action|unwrapped version|infinity).*")
def test_gymnasium_shows_recent_demand_and_not_the_level(file):
    env = gymnasium.make("rl_platform/Taxi-v0", scenario=file).unwrapped
    check_env(env)
    assert set(env.reset(seed=0)[0]) == {"counts", "step", "requests", "prices", "demand"}
    assert not env.state.hidden
    check_env(BoxActions(gymnasium.make("rl_platform/Taxi-v0", scenario=file)))
    for mode in ("vector_entry_point", "sync"):
        batch = VectorBoxActions(gymnasium.make_vec("rl_platform/Taxi-v0", 2, mode, scenario=file))
        batch.reset(seed=0)
        steps = [batch.step(batch.action_space.sample()) for _ in range(26)]
        assert all(step[0] in batch.observation_space for step in steps)
        assert [step[2].all() for step in steps].index(True) == 23


def test_the_model_keeps_the_contract(file):
    assert rl_platform.check(file)["failures"] == []


@pytest.mark.slow
def test_the_report_draws_the_city(file, tmp_path):
    study = {"scenario": file, "methods": ["random"], "evaluation": {"episodes": 4}}
    page = rl_platform.report(sweep(tmp_path, study).path)
    drawn = {figure.stem.split("-")[0] for figure in page.parent.glob("figures/*.svg")}
    assert drawn >= {"map", "pair", "prices", "demand", "traffic"}
    assert "Left out" not in text_of(page)
