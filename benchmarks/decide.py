"""Time `decide` for 300 taxis on nyc-15: python -m benchmarks.decide

Each method answers a day of states from a real `decide` process, a line at a time through pipes.
The floor is a process that only parses each line and prints an answer of the same size.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from envs.core.model import Action, State
from envs.fairness.disaggregation import RANDOM
from envs.scenarios.scenario import Scenario, load_scenario
from policies.core.rollout import labelled_episodes
from policies.registry import find_method, untrained_policy
from tuning.runs.spec import plan_run
from tuning.trainer.run import Run

SCENARIO, FLEET = "nyc-15", 300
TIMED_METHODS = ("lif", "static", "fluid", "cp-alp", "cp-direct", "cp-drl")
TIMED_DAYS = 3
FLOOR = """
import json, sys
answer = json.loads(sys.argv[1])
for line in sys.stdin:
    json.loads(line)
    print(json.dumps(answer), flush=True)
"""


def day_of_lines(scenario: Scenario) -> list[str]:
    """The states that `fluid` meets in one day."""
    zones, rng, lines = scenario.data["city"]["zones"], np.random.default_rng(0), []

    def write(state: State, participants: np.ndarray, action: Action) -> None:
        waiting = state.major["requests"][0]
        places = (divmod(minor_state, len(zones)) for minor_state in participants[0].tolist())
        taxis = [
            {"id": f"cab-{n}", "zone": zones[i], "steps_left": away, "earned": rng.uniform(0, 500)}
            for n, (away, i) in enumerate(places)
        ]
        requests = [
            {"origin": zones[i], "destination": zones[j], "count": int(waiting[i, j])}
            for i, j in np.argwhere(waiting)
        ]
        line = {"step": int(state.step[0]), "taxis": taxis, "requests": requests}
        lines.append(json.dumps({**line, "prices": state.major["prices"][0].tolist()}))

    policy = untrained_policy("fluid", scenario)
    list(labelled_episodes(scenario.model, policy, RANDOM, 1, np.random.SeedSequence(0), write))
    return lines


def decide_command(scenario: Scenario, method: str, folder: Path) -> list[str]:
    command = [sys.executable, "-m", "rl_platform", "decide"]
    if not find_method(method, scenario).trained:
        return [*command, SCENARIO, "--method", method, "--fleet", str(FLEET)]
    # A network takes as long after one iteration as after many.
    run = Run(plan_run(scenario, method, steps=1, evaluation={"episodes": 1}), folder / method)
    while not run.trained:
        run.step()
    run.finish()
    run.close()
    return [*command, str(folder / method)]


def round_trips(command: list[str], lines: list[str]) -> tuple[np.ndarray, str]:
    """The milliseconds that each line takes after a day of warming up, and the last answer."""
    seconds = []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdin and process.stdout
        for line in [f"{line}\n".encode() for line in lines] * (1 + TIMED_DAYS):
            started = time.perf_counter()
            process.stdin.write(line)
            process.stdin.flush()
            answer = process.stdout.readline()
            seconds.append(time.perf_counter() - started)
            assert b"assignments" in answer, answer
    return 1e3 * np.array(seconds[len(lines) :]), answer.decode()


def main() -> None:
    scenario = load_scenario(SCENARIO, {"fleet": FLEET})
    lines = day_of_lines(scenario)
    print(f"{'method':10} {'median ms':>10} {'p99 ms':>8} {'floor ms':>9} {'x floor':>8}")
    with tempfile.TemporaryDirectory() as folder:
        for method in TIMED_METHODS:
            times, answer = round_trips(decide_command(scenario, method, Path(folder)), lines)
            floor = np.median(round_trips([sys.executable, "-c", FLOOR, answer], lines)[0])
            median, slow = np.percentile(times, [50, 99])
            print(f"{method:10} {median:10.2f} {slow:8.2f} {floor:9.2f} {median / floor:8.1f}")


if __name__ == "__main__":
    main()
