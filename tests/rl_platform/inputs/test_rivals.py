"""The one lookup of policies behind `evaluate`, `decide` and `backtest`."""

import pytest

import rl_platform
from envs.errors import InputError
from rl_platform.deciding.decider import Decider
from rl_platform.inputs.rivals import find_policy, find_rivals
from tests.policies.core.test_own_methods import WORN
from tests.support.tiny_sweeps import machines

SCENARIO = "mrp-exponential"


@pytest.fixture
def rule(tmp_path):
    def write(name="level"):
        (tmp_path / "rules.py").write_text(WORN.replace("level", name))
        return f"{tmp_path}/rules.py:ReplaceWorn"

    return write


@pytest.fixture
def run(tmp_path, rule):
    """An untrained run with 3 machines and 30 steps, whose rule has `level` 1."""
    folder = machines(tmp_path, methods=[{"method": rule(), "settings": {"level": 1}}])
    return folder.run_path(*folder.trials)


def replaced_level(scenario, build):
    counts = Decider(scenario, build(), 0).decide({"counts": [1, 1, 1]})["counts"]
    return counts.index([0, 1])


@pytest.mark.parametrize("name", ["horizon", "seed"])
def test_only_a_backtest_takes_a_setting_whose_name_is_taken(rule, name):
    scenario, rivals = find_rivals(SCENARIO, [rule(name)], {name: 1})
    assert scenario.settings == rl_platform.load_scenario(SCENARIO).settings
    assert replaced_level(scenario, rivals["rules.py:ReplaceWorn"]) == 1
    for function in (rl_platform.evaluate, rl_platform.load_policy):
        with pytest.raises(InputError, match=f"'{name}' is taken"):
            function(SCENARIO, rule(name))


def test_only_a_backtest_takes_a_run_as_a_method(run):
    assert list(find_rivals(SCENARIO, ["myp", str(run)], {})[1]) == ["myp", "rules.py:ReplaceWorn"]
    for function in (rl_platform.evaluate, rl_platform.load_policy):
        with pytest.raises(InputError, match="give a run in place of the scenario"):
            function(SCENARIO, str(run))


@pytest.mark.parametrize(
    ("changes", "level", "fleet"), [({}, 1, 3), ({"level": 2, "fleet": 5}, 2, 5)]
)
def test_a_run_keeps_its_settings_unless_they_are_changed(run, changes, level, fleet):
    scenario, _, build = find_policy(run, None, changes)
    assert (scenario.settings.horizon, scenario.settings.fleet) == (30, fleet)
    assert replaced_level(scenario, build) == level


def test_a_name_means_the_scenario_or_method_even_beside_such_a_folder(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in (SCENARIO, "myp"):
        (tmp_path / name).symlink_to(run)
    scenario, name, _ = find_policy(SCENARIO, "myp", {})
    assert name == "myp" and scenario.settings == rl_platform.load_scenario(SCENARIO).settings
    assert find_policy(SCENARIO, None, {})[1] == "rules.py:ReplaceWorn"
