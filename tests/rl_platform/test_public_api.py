import subprocess
import sys

import pytest

import rl_platform


def python(*arguments, cwd):
    return subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)


def test_every_exported_name_is_documented():
    assert all(getattr(rl_platform, name).__doc__ for name in rl_platform.__all__)
    assert not hasattr(rl_platform, "load_polcy")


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
