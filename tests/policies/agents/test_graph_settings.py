import pytest

from envs.errors import InputError
from envs.scenarios.scenario import load_scenario
from tuning.runs.spec import RunSpec, plan_run


@pytest.fixture
def encoder(tmp_path):
    (tmp_path / "nets.py").write_text("raise SystemExit('planning must not run this')")
    return f"{tmp_path}/nets.py:Mine"


@pytest.mark.parametrize("method", ["cp-drl", "cp-alp", "cp-direct"])
def test_a_run_keeps_its_layer_or_the_source_of_its_encoder(method, encoder):
    scenario = load_scenario("nyc-midtown")
    assert plan_run(scenario, method, changes={"conv": " gatv2"}).agent.conv == "GATv2Conv"
    body = plan_run(scenario, method, changes={"encoder": encoder}).to_json()
    assert "planning must not" in RunSpec.from_json(body, scenario, "run").agent.encoder.source


def test_networks_that_cannot_be_built_are_refused_in_planning(encoder):
    for scenario, changes, message in [
        ("nyc-midtown", {"conv": "Fancy"}, "conv: unknown layer 'Fancy'; choose from SAGEConv"),
        ("nyc-midtown", {"conv": "GCNConv", "encoder": encoder}, "conv or encoder, not both"),
        ("nyc-midtown", {"encoder": "absent.py:Mine"}, "encoder: absent.py: no such file"),
        ("mrp-exponential", {"conv": "GCNConv"}, "conv: this problem has no graph"),
        ("mrp-exponential", {"encoder": encoder}, "encoder: this problem has no graph"),
    ]:
        with pytest.raises(InputError, match=message):
            plan_run(load_scenario(scenario), "cp-drl", changes=changes)
