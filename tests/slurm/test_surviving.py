"""One sweep meets every mishap in turn, and is then compared with the same sweep as an array."""

import json

import pytest

from tests.slurm.gate import BATCH, ITERATIONS, Gate
from tests.slurm.harness import NODES, results
from tuning.sweeps.store.folder import State

pytestmark = pytest.mark.slurm

NAME = """it's a "sweep" $(touch expanded) `touch expanded` 100%j"""
LABEL = "<b> $(touch expanded) 'x'"
#: The first trial runs freely. The other two then hold one node each, and wait at the gate.
FREE, GATED = 3, (4, 5)
SWEEP = {
    "methods": [{"method": "cp-direct", "label": LABEL}],
    "fleets": [FREE, *GATED],
    "checkpoint_seconds": 0,  # After every iteration.
}


def resumed_at(job, fleet):
    """The iteration that each start of a trial went on from."""
    return [start["steps"] / BATCH for start in job.trial(fleet).progress.starts]


def result_file(status):
    file = status.run.path / "evaluations.json"
    return file.stat().st_mtime_ns, file.read_bytes()


def warn(slurm, job, gate, seen):
    gate.hold(job, 2, GATED)
    seen["first result"] = result_file(job.trial(FREE))
    seen["hosts"] = {job.trial(fleet).progress.host for fleet in GATED}
    slurm.run("scancel", "-b", "-s", "USR1", job.id)
    job.wait_until(lambda: "Going back into the queue" in job.log, "the requeue")
    gate.move(job, 6, GATED)  # `submit` tries the problem too, and would wait.
    seen["while queued"] = job.ask("status")
    seen["second submit"] = slurm.run(*job.command, code=2)


def kill_the_driver(slurm, job, gate):
    gate.hold(job, 6, GATED)
    newest = max((job.trial(GATED[0]).run.path / "checkpoints").iterdir())
    newest.write_bytes(newest.read_bytes()[: newest.stat().st_size // 2])
    old = {host: slurm.processes(host, "ray").keys() for host in NODES}
    slurm.kill("n1", "-m rl_platform.sweeps")
    job.wait_until(
        lambda: not any(old[host] & slurm.processes(host).keys() for host in NODES),
        "the end of the killed driver's Ray",
    )


def kill_the_head(slurm, job, gate):
    gate.hold(job, 8, GATED)
    slurm.kill("n1", "/gcs_server ")
    job.wait_until(lambda: "Ray's head died" in job.log, "the restart of Ray")


def lose_a_node(slurm, job, gate, seen):
    gate.hold(job, 9, GATED)
    (seen["lost"],) = [fleet for fleet in GATED if job.trial(fleet).progress.host == "n2"]
    slurm.lose("n2")
    try:
        gate.open()
        seen["end"] = job.wait()
    finally:
        slurm.bring_back("n2")


@pytest.fixture(scope="module")
def gate(slurm):
    return Gate(slurm.work / "story gate")


@pytest.fixture(scope="module")
def story(slurm, gate):
    """The job, and what was seen along the way."""
    long_tmpdir = slurm.work / ("long folder " * 10)
    long_tmpdir.mkdir()
    site = "--slurm", "cpus=1", "--slurm", "memory=3G", "--nodes", "2"
    job = slurm.submit(NAME, gate.sweep | SWEEP, *site, environment=[f"TMPDIR={long_tmpdir}"])
    seen = {"job": job}
    gate.move(job, 2, GATED)
    job.release()
    try:
        warn(slurm, job, gate, seen)
        kill_the_driver(slurm, job, gate)
        kill_the_head(slurm, job, gate)
        lose_a_node(slurm, job, gate, seen)
    finally:
        slurm.run("scancel", "--quiet", job.id)
    seen["leftovers"] = slurm.leftovers() + slurm.ray_files("n1") + list(long_tmpdir.glob("ray*"))
    return seen


@pytest.fixture(scope="module")
def array(slurm, gate, story):
    job = slurm.submit(f"array {NAME}", gate.sweep | SWEEP, "--array")
    job.release()
    assert job.wait() == {"COMPLETED"}, job.log
    return job


def test_the_sweep_completes_and_leaves_nothing_running(story):
    job = story["job"]
    assert story["end"] == {"COMPLETED"}, job.log
    status = job.ask("status")
    assert status["job"]["states"] == {"COMPLETED": 1}
    assert [trial["state"] for trial in status["trials"]] == ["finished"] * 3
    assert story["leftovers"] == []
    assert "Traceback" not in job.log
    assert (job.path / "report/index.html").exists()


def test_trials_ran_on_both_nodes(story):
    assert story["hosts"] == set(NODES)


def test_a_requeued_job_keeps_its_log_and_its_folder(story):
    assert story["job"].log.count("trials to run") == 3
    assert story["while queued"]["job"]["active"]
    assert f"Slurm job {story['job'].id} is running this sweep" in story["second submit"]


def test_the_warning_loses_nothing(story):
    assert [resumed_at(story["job"], fleet)[:2] for fleet in GATED] == [[0, 3], [0, 3]]


def test_a_killed_driver_loses_nothing_but_a_half_written_checkpoint(story):
    assert [resumed_at(story["job"], fleet)[2] for fleet in GATED] == [5, 6]


def test_the_death_of_rays_head_loses_nothing(story):
    assert [resumed_at(story["job"], fleet)[3] for fleet in GATED] == [8, 8]


def test_a_lost_nodes_trial_goes_on_elsewhere_and_the_other_is_undisturbed(story):
    job = story["job"]
    for fleet in GATED:
        assert resumed_at(job, fleet)[4:] == ([9] if fleet == story["lost"] else [])
        assert job.trial(fleet).progress.host == "n1"


def test_no_finished_trial_runs_again(story):
    assert resumed_at(story["job"], FREE) == [0]
    assert result_file(story["job"].trial(FREE)) == story["first result"]


def test_no_result_is_doubled(story):
    for status in story["job"].folder.statuses():
        curve, scores, _ = results(status)
        assert [steps / BATCH for steps, *_ in curve] == list(range(1, ITERATIONS + 1))
        assert len(scores) == 1


def test_an_array_gives_the_same_results(slurm, story, array):
    assert "Dashboard" not in array.log
    assert (array.path / "report/index.html").exists()
    assert array.log.count("Peak memory") == 3
    assert {status.state for status in array.folder.statuses()} == {State.FINISHED}
    unbroken = [results(status) for status in array.folder.statuses()]
    assert [results(status) for status in story["job"].folder.statuses()] == unbroken
    assert len({json.dumps(scores) for _, scores, _ in unbroken}) == 3
    assert slurm.leftovers() == []


def test_names_stay_text(slurm, story, array):
    assert not list(slurm.work.rglob("expanded"))
    assert story["job"].ask("status")["name"] == NAME
    assert LABEL in story["job"].log
