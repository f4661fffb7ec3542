import subprocess
import sys
from importlib import metadata

import numpy as np
import pytest

import rl_platform


def python(*arguments, cwd):
    return subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)


def test_a_misspelt_name_is_an_attribute_error():
    assert not hasattr(rl_platform, "load_polcy")


def test_the_command_and_the_package_give_the_installed_version(cli):
    assert rl_platform.__version__ == metadata.version("rl-platform")
    result = cli("--version")
    assert (result.code, result.out) == (0, f"rl-platform {rl_platform.__version__}\n")


def test_a_method_can_be_tried_by_hand():
    scenario = rl_platform.load_scenario("mrp-exponential", fleet=7, settings={"budget": 2})
    assert isinstance(scenario, rl_platform.Scenario)
    model, noise = scenario.model, rl_platform.Noise.from_seed(0)
    state = model.reset(np.array([scenario.settings.fleet]), noise)
    replace_all = rl_platform.allocate(model, state, scores=[0, 1])
    assert replace_all.counts.sum(axis=1).tolist() == [[5, 2]]
    following, platform, participant = model.step(state, replace_all, noise)
    assert (following.fleet.tolist(), following.step.tolist()) == ([7], [1])


@pytest.mark.parametrize("own", ["envs/__init__.py", "policies.py", "cluster/__init__.py"])
def test_a_script_is_told_which_of_its_modules_hides_ours(tmp_path, own):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).touch()
    (tmp_path / "script.py").write_text("from rl_platform import load_policy")
    error = python("script.py", cwd=tmp_path).stderr
    assert f"{tmp_path / own.split('/')[0]} hides rl-platform's own package" in error


def test_the_command_works_from_such_a_folder(tmp_path):
    for name in ("envs", "policies", "tuning", "cluster"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit('imported the wrong one')")
    result = python("-m", "rl_platform", "describe", "mrp-quadratic", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "stay_probability" in result.stdout
