import re
import subprocess

import pytest

import rl_platform
from tests.support.paths import ROOT
from tests.support.tutorial import script


@pytest.mark.slow
def test_the_tutorial_leads_from_the_install_to_a_report(tmp_path):
    for name in ("Makefile", "requirements.txt", "setup.cfg", ".venv"):
        (tmp_path / name).symlink_to(ROOT / name)
    command = ["bash", "-c", script(on_slurm=False)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr

    # What the text says of the output.
    planner = re.search(r"share of the upper bound +([\d.]+)%", done.stdout)
    assert float(planner[1]) == pytest.approx(91, abs=1)
    _, at_random, by_income = map(float, re.findall(r"earnings: Gini +([\d.]+)", done.stdout))
    assert by_income < at_random / 3
    methods = rl_platform.load_results(tmp_path / "runs/quick")["method"]
    assert set(methods) == {"cp-drl", "cp-direct", "planner", "static"}
    assert "cp-drl" in (tmp_path / "runs/quick/report/index.html").read_text()
