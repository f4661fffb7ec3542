import numpy as np
import pytest

from envs.scenarios.scenario import load_scenario, stored_scenario
from policies.agents.storage import build_agent, load_agent, save_agent
from policies.taxi.agent import stored_planner
from policies.taxi.planners.plan_table import solve_plans
from tests.support.paths import ROOT
from tuning.runs.folder import RunFolder
from tuning.runs.spec import plan_run

STORED = ROOT / "tests" / "stored"


def closed(*zones):
    return {"pickup_zones": [z for z in load_scenario("nyc-15").model.city.zones if z not in zones]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    changes = {"fleet": 40, "train_fleets": [40, 50], "horizon": 6, "hidden": 4} | closed(43, 141)
    spec = plan_run(load_scenario("nyc-15"), "cp-direct", steps=1, changes=changes)
    RunFolder(folder).open_for(spec)
    agent = build_agent(spec.scenario, "cp-direct", spec.agent)
    agent.planner.policy()
    save_agent(agent, "cp-direct", spec.agent, folder)
    return folder


def plans(run, changes):
    scenario = RunFolder(run).spec().scenario.with_settings(changes)
    agent = load_agent(run, scenario)
    agent.planner.policy()
    return agent.planner.steps[0, :6].numpy(), scenario


def test_it_plans_again_when_other_zones_are_closed(run):
    """These are zones 1, 4 and 9 of the city, and sqrt(1) + sqrt(4) = sqrt(9)."""
    held, scenario = plans(run, closed(163))
    assert held == pytest.approx(solve_plans(scenario.model).steps[0])
    assert not np.allclose(held, plans(run, {})[0], rtol=0.01)


def test_it_keeps_its_plans_for_a_fleet_that_they_cover(run, monkeypatch):
    monkeypatch.setattr(stored_planner, "solve_plans", lambda *_, **__: pytest.fail("it planned"))
    for changes in ({}, {"fleet": 45}, {"pricing": "origin"}):
        assert plans(run, changes)[0].any()


@pytest.mark.parametrize("run", ["run-2", "sweep-3/trials/cp-direct_n12_s0"])
def test_earlier_releases_keep_their_plans_where_the_market_is_the_same(run, monkeypatch):
    monkeypatch.setattr(stored_planner, "solve_plans", lambda *_, **__: pytest.fail("it planned"))
    own = stored_scenario(STORED / run / "scenario.json.gz")
    for changes in ({}, {"drift_minutes": 7}):
        load_agent(STORED / run, own.with_settings(changes)).planner.policy()
