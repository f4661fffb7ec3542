"""A user's problem whose trials wait at a gate, so that a mishap meets them at a known step."""

import json
import time
from pathlib import Path

import numpy as np

from rl_platform import Problem


class GatedPumps(Problem):
    """gate: a file that maps fleets to their run folder and the iteration to wait after.

    A trial whose sweep is asked to stop may go on, to finish its iteration.
    """

    states = ["good", "worn", "broken"]
    actions = ["run", "repair"]
    initial = "good"
    transitions = {
        "run": {
            "good": {"good": 0.7, "worn": 0.3},
            "worn": {"worn": 0.7, "broken": 0.3},
            "broken": "broken",
        },
        "repair": "good",
    }
    rewards = {"run": {"good": 1, "worn": 0.6, "broken": 0}, "repair": 0}
    resources = {"mechanics": {"use": {"repair": 1}, "budget": 1}}

    def __init__(self, gate):
        self._gate = Path(gate)

    def count_reward(self, counts, major_state, major_action):
        fleet = str(counts[0].sum())
        while limit := json.loads(self._gate.read_text()).get(fleet):
            run = Path(limit["run"])
            metrics = run / "metrics.jsonl"
            done = metrics.read_text().count("\n") if metrics.exists() else 0
            if done < limit["iteration"] or (run.parents[1] / ".stop").exists():
                break
            self._gate.with_name(f"held-{fleet}-{limit['iteration']}").touch()
            time.sleep(0.2)
        return np.zeros(len(counts))
