"""The tests' side of `gated_problem.py`: small real trials, held after a chosen iteration."""

import json
import time
from pathlib import Path

from envs.files.atomic import write_json

ITERATIONS, BATCH = 12, 64


class Gate:
    """Trials are told apart by their fleet. sweep: the keys of a sweep whose trials obey it."""

    def __init__(self, folder):
        folder.mkdir()
        self._file = folder / "gate.json"
        self.open()
        scenario = {
            "problem": "python",
            "module": str(Path(__file__).with_name("gated_problem.py")),
            "parameters": {"gate": str(self._file)},
            "horizon": 20,
        }
        write_json(folder / "pumps.json", scenario)
        self.sweep = {
            "scenario": str(folder / "pumps.json"),
            "methods": ["cp-direct"],
            "steps": ITERATIONS * BATCH,
            "settings": {"environments": 8, "rollout_steps": 8, "minibatch": 32},
            "evaluation": {"episodes": 10},
        }

    def open(self):
        write_json(self._file, {})

    def limit(self, runs):
        """runs: for each fleet, its run folder and the iteration to wait after."""
        limits = json.loads(self._file.read_text())
        for fleet, (run, iteration) in runs.items():
            limits[str(fleet)] = {"run": str(run), "iteration": iteration}
        write_json(self._file, limits)

    def held(self):
        """The fleets whose trials are waiting at the gate now."""
        for mark in self._file.parent.glob("held-*"):
            mark.unlink()
        time.sleep(0.6)
        return {int(mark.name.split("-")[1]) for mark in self._file.parent.glob("held-*")}

    def move(self, job, iteration, fleets):
        self.limit({fleet: (job.trial(fleet).run.path, iteration) for fleet in fleets})

    def hold(self, job, iteration, fleets):
        """Let the trials train up to the iteration, and wait until they have."""
        self.move(job, iteration, fleets)
        marks = [self._file.with_name(f"held-{fleet}-{iteration}") for fleet in fleets]
        job.wait_until(lambda: all(map(Path.exists, marks)), f"iteration {iteration}")
