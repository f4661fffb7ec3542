"""Two jobs on the same nodes: their dashboards, and cancelling one."""

import stat
from pathlib import Path

import pytest

from tests.slurm.harness import NODES
from tuning.sweeps.folder import State

pytestmark = pytest.mark.slurm

ENDLESS = {"scenario": "mrp-exponential", "methods": ["cp-direct"], "steps": 100_000_000}
SMALL = "--slurm", "cpus=1", "--slurm", "memory=3G"


def steps(job):
    return job.folder.statuses()[0].progress.steps


@pytest.fixture(scope="module")
def jobs(slurm):
    wide = slurm.submit("wide", {**ENDLESS, "fleets": [4]}, "--nodes", "2", *SMALL)
    on_n1 = "--slurm", "options=--nodelist=n1"
    narrow = slurm.submit("narrow", {**ENDLESS, "fleets": [5]}, *on_n1, *SMALL)
    try:
        for job in (wide, narrow):
            job.wait_until(lambda job=job: steps(job), "training")
        yield wide, narrow
    finally:
        slurm.run("scancel", "--quiet", wide.id, narrow.id)


@pytest.fixture(scope="module")
def dashboards(jobs):
    return [job.ask("dashboard") for job in jobs]


def test_the_dashboard_lists_both_nodes_with_the_allocations_resources(jobs, dashboards):
    nodes = jobs[0].api(dashboards[0], "/api/v0/nodes?detail=1")["data"]["result"]["result"]
    assert sorted(node["node_name"] for node in nodes) == list(NODES)
    for node in nodes:
        total = node["resources_total"]
        assert (node["state"], total["CPU"]) == ("ALIVE", 1)
        assert total["memory"] + total["object_store_memory"] <= 3 * 2**30


def test_each_job_has_its_own_dashboard_and_token(slurm, jobs, dashboards):
    assert [dashboard["host"] for dashboard in dashboards] == ["n1", "n1"]
    for job, own, other in zip(jobs, dashboards, reversed(dashboards), strict=True):
        tasks = job.api(own, "/api/v0/tasks?limit=1000")["data"]["result"]["result"]
        named = {task["name"] for task in tasks if task["name"].startswith("cp-direct")}
        assert named == {job.folder.trials[0].name}
        url = f"{own['url']}/api/v0/nodes"
        assert slurm.fetch("n1", url)[0] == 401
        assert slurm.fetch("n1", url, other["token_file"])[0] == 403


def test_the_token_is_private_and_the_dashboard_is_on_loopback(slurm, jobs, dashboards):
    file, port = Path(dashboards[0]["token_file"]), dashboards[0]["url"].rpartition(":")[2]
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    lines = [line for host in NODES for line in slurm.processes(host).values()]
    assert file.read_text() not in jobs[0].log + "".join(lines)
    listening = slurm.run("ss", "-Hltn", f"sport = :{port}", host="n1").split()
    assert [word for word in listening if word.endswith(f":{port}")] == [f"127.0.0.1:{port}"]
    assert f"-L {port}:127.0.0.1:{port} -J root@login root@n1" in dashboards[0]["tunnel"]


def test_training_figures_are_ray_metrics(slurm, jobs, dashboards):
    narrow, dashboard = jobs[1], dashboards[1]

    def exported():
        groups = narrow.api(dashboard, "/api/prometheus/sd")
        ports = [target.rpartition(":")[2] for group in groups for target in group["targets"]]
        pages = [slurm.fetch("n1", f"http://127.0.0.1:{port}/metrics")[1] for port in ports]
        return [x for x in "".join(pages).splitlines() if x.startswith("ray_rl_platform_steps{")]

    (line,) = narrow.wait_until(exported, "the metrics")
    assert f'trial="{narrow.folder.trials[0].name}"' in line
    assert float(line.split()[-1]) > 0


def test_status_shows_the_job_and_the_time_remaining(jobs):
    status = jobs[0].ask("status")
    assert (status["job"]["states"], status["job"]["place"]) == ({"RUNNING": 1}, "n[1-2]")
    assert status["trials"][0]["state"] == "running"
    assert status["seconds_remaining"] > 60


def test_cancelling_one_leaves_the_other_running(slurm, jobs, dashboards):
    wide, narrow = jobs
    assert "Stopped" in slurm.run("rl-platform", "cancel", wide.path)
    assert wide.states() == {"CANCELLED"}
    (status,) = wide.folder.statuses()
    assert status.state == State.PAUSED
    assert list((status.run.path / "checkpoints").iterdir())

    reached = steps(narrow)
    narrow.wait_until(lambda: steps(narrow) > reached, "more training")
    assert len(narrow.folder.statuses()[0].progress.starts) == 1
    assert narrow.api(dashboards[1], "/api/version")["ray_version"]

    slurm.run("scancel", narrow.id)
    assert narrow.wait() == {"CANCELLED"}
    assert slurm.leftovers() == []
    assert [slurm.ray_files(host) for host in NODES] == [[], []]
