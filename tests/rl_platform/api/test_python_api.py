"""The commands as functions: in a notebook, in a script, and on a Ray that the user started."""

import os
import signal
import subprocess
import sys
import threading

import nbformat
import pytest
from nbclient import NotebookClient

import rl_platform
from tests.support.tabular_problems import EXAMPLES

SCRIPT = """
import os, signal
import ray
import rl_platform

class Idle(rl_platform.Policy):
    def __init__(self, scenario):
        self.model = scenario.model

    def act(self, state, rng):
        return rl_platform.allocate(self.model, state, SCORES)

SCORES = [1, 0]
ray.init(num_cpus=1, include_dashboard=False)
kept, before = ray.put("kept"), (dict(os.environ), signal.getsignal(signal.SIGINT))
study = {"scenario": "mrp-quadratic", "methods": [Idle], "evaluation": {"episodes": 2}}
assert [*rl_platform.sweep(study, out="sweep").method] == ["script.py:Idle"]
assert ray.get(kept) == "kept"
assert (dict(os.environ), signal.getsignal(signal.SIGINT)) == before
"""
TINY = {"steps": 64, "settings": {"environments": 4, "rollout_steps": 4, "horizon": 8}}


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(EXAMPLES / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    scores = (
        rl_platform.load_results(tmp_path / "runs/tour/sweep").set_index("trial").objective_mean
    )
    assert scores["ReplaceWorn_level=2_n5_s0"] == scores["whittle_n5_s0"]
    assert "ReplaceWorn" in (tmp_path / "runs/tour/sweep/report/index.html").read_text()


@pytest.mark.slow
def test_a_script_sweeps_its_own_class_and_keeps_its_ray(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = {**os.environ, "RAY_USAGE_STATS_ENABLED": "0", "RAY_AUTH_MODE": "disabled"}
    result = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


def test_train_returns_what_the_command_prints_from_any_thread(tmp_path, cli):
    results = []
    call = {"out": tmp_path / "run", **TINY}
    thread = threading.Thread(
        target=lambda: results.append(rl_platform.train("mrp-quadratic", **call))
    )
    thread.start()
    thread.join()
    settings = [f"--set={key}={value}" for key, value in TINY["settings"].items()]
    printed = cli("train", "mrp-quadratic", "--out", call["out"], "--steps=64", *settings, "--json")
    assert [printed.json] == results


def test_an_interrupt_reaches_the_caller_after_a_checkpoint(tmp_path, monkeypatch):
    from tuning.trainer.run import Run

    step = Run.step
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="resumes"):
        patch.setattr(Run, "step", lambda run: signal.raise_signal(signal.SIGINT) or step(run))
        rl_platform.train("mrp-quadratic", out=tmp_path / "broken", **TINY)
    assert any((tmp_path / "broken" / "checkpoints").iterdir())
    for name in ("broken", "whole"):
        rl_platform.train("mrp-quadratic", out=tmp_path / name, **TINY)
    assert len({file.read_bytes() for file in tmp_path.glob("*/policy.safetensors")}) == 1


def test_a_minibatch_larger_than_the_batch_gets_a_warning(cli):
    sweep = "sweep", "quickstart", "--dry-run", "--set", "methods=cp-direct", "--set"
    assert "minibatch is 99,999, but an iteration has" in cli(*sweep, "minibatch=99999").err
    assert "warning" not in cli(*sweep, "minibatch=64").err


def test_calibrate_takes_python_values(tmp_path):
    trips = tmp_path / "trips.csv"
    rows = [f"2025-07-01 08:{minute:02}:00,161,{162 + minute % 2}" for minute in range(60)]
    trips.write_text("\n".join(["began,PULocationID,DOLocationID", *rows]))
    options = {"zones": [161, 162], "hours": "8-9", "columns": {"pickup_time": "began"}}
    result = rl_platform.calibrate(trips, out=tmp_path / "city.json", fleet=3, **options)
    assert (result["trips_used"], result["zones"], result["steps"]) == (30, [161, 162], 20)
    assert rl_platform.solve(tmp_path / "city.json")["fleet"] == 3
