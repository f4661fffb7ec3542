"""A real Prometheus scrapes a real sweep, from the configuration that `dashboard` names."""

import json
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, suppress

import pytest
import yaml

from tuning.sweeps.store.folder import SweepFolder

OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))
STUDY = {
    "name": "watched",
    "scenario": "mrp-exponential",
    "methods": "cp-drl",
    "fleets": 3,
    "steps": 10**9,
    "settings": {"horizon": 10, "environments": 256, "rollout_steps": 64, "minibatch": 8192},
}


def wait_for(answer, sweep):
    deadline = time.monotonic() + 600
    while sweep.poll() is None and time.monotonic() < deadline:
        with suppress(OSError):
            if found := answer():
                return found
        time.sleep(1)
    pytest.fail(f"no {answer.__name__}")


@pytest.mark.slow
def test_prometheus_scrapes_a_running_sweep(tmp_path, cli):
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(STUDY))
    out = tmp_path / "it's: out"
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def dashboard():
        result = cli("dashboard", out, "--json")
        return result.code == 0 and result.json

    def objective():
        with OPENER.open(f"http://{address}/api/v1/query?query=ray_rl_platform_objective") as page:
            return json.load(page)["data"]["result"]

    with ExitStack() as stack:

        def start(*command):
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path))
            stack.callback(process.terminate)
            return process

        arguments = "sweep", "study.yaml", "--out", out, "--cpus=1"
        sweep = start(sys.executable, "-m", "rl_platform", *arguments)
        config = wait_for(dashboard, sweep)["prometheus_config"]
        start("prometheus", f"--config.file={config}", f"--web.listen-address={address}")
        (series,) = wait_for(objective, sweep)

    (status,) = SweepFolder(out).statuses()
    assert (series["metric"]["sweep"], series["metric"]["trial"]) == ("watched", status.trial.name)
    curve = [row["objective"] for row in status.run.metrics()]
    assert any(float(series["value"][1]) == pytest.approx(point) for point in curve)
